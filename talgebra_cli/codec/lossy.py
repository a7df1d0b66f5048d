"""The lossy layer: a band factor, and its components' wavelet coefficients at one step.

Its pictures are in units of the block's range, from 0 to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array, Shape, row_spans
from talgebra_cli.codec import wavelet
from talgebra_cli.codec.bands import MOST_FINENESS, divisor
from talgebra_cli.codec.contexts import Predictor, Weights
from talgebra_cli.codec.entropy import Coder, Tables, code_fields, code_small
from talgebra_cli.codec.integers import code_array, code_means
from talgebra_cli.codec.planes import PlaneCoder, Predicted, code_weights
from talgebra_cli.codec.refinement import FEATURES, Refinement
from talgebra_cli.codec.subbands import USUAL_WEIGHTS, Level, context_of
from talgebra_cli.runtime import parallel

# The low-pass part is quantised plainly, in this many steps.
LOW_STEP = 1.5
# Components are mixed as whole numbers in these parts of a step, so that the sums are exact.
_PARTS = 2.0**26


@dataclass
class Layer:
    """All that is coded. The first column of `factor` and entry of `fineness` are the means'."""

    shape: Shape
    step: float
    factor: Array
    fineness: Array
    low: Array
    # Finest first. A reduced picture has only the coarse ones.
    levels: list[Level]
    weights: Weights
    refining: Array


def code_layer(
    coder: Coder,
    shape: Shape,
    layer: Layer | None,
    predictions: dict[tuple[int, int], Predicted] | None = None,
    stop: int = 0,
) -> Layer:
    """Write a layer, with its planes' predictions; or read one, but for `stop` levels."""
    sizes, bands = wavelet.level_sizes((shape[0], shape[1])), shape[2]
    bits = code_fields(coder, 31, 1, np.float32(layer.step).view(np.int32) if layer else None)
    count = int(code_fields(coder, bands.bit_length(), 1, len(layer.low) if layer else None)[0])
    fineness = code_fields(coder, 6, count + 1, layer.fineness if layer else None)
    step = float(bits.astype(np.int32).view(np.float32)[0])
    if count > bands or fineness.max() > MOST_FINENESS or not 0 < step < np.inf:
        raise ValueError("a layer's header is out of range")
    columns = layer.factor.T[:, None] if layer else None
    factor = code_array(coder, (count + 1, 1, bands), columns)[:, 0].T
    low = code_array(coder, (count, *sizes[-1]), layer.low if layer else None)
    weights = code_weights(coder, USUAL_WEIGHTS, layer.weights if layer else None)
    refining = code_small(
        coder, Tables.of_magnitudes(), FEATURES, layer.refining.astype(np.int64) if layer else None
    ).clip(-127, 127)
    means = np.array([level.means for level in layer.levels[::-1]], np.int64) if layer else None
    means = code_means(coder, 3 * count * (len(sizes) - 1), means, 3)
    levels: list[Level] = []
    plane_coder = PlaneCoder(coder)
    for index, own in zip(
        range(len(sizes) - 2, stop - 1, -1), means.reshape(len(sizes) - 1, count, 3), strict=False
    ):
        level = (
            layer.levels[index]
            if layer
            else Level.empty(sizes[index], count, levels[0] if levels else None)
        )
        level.means = own
        states = np.zeros([side // 2 for side in level.values.shape[2:]], np.uint8)
        subbands = wavelet.subband_sizes(level.size)
        for k, orientations in level.coded():
            source = (
                predictions[index, k]
                if predictions
                else Predictor(context_of(level, k, orientations), weights)
            )
            planes = level.values[k, orientations]
            plane_coder.code(source, planes, [subbands[o] for o in orientations], states)
            level.values[k, orientations] = planes
        levels.insert(0, level)
    return Layer(shape, step, factor, fineness, low, levels, weights, refining.astype(np.float32))


def synthesize(
    layer: Layer, deliver: Callable[[slice, Array], None], refinement: Refinement | None = None
) -> None:
    """Hand over a layer's picture in float64, some rows at a time and from several threads."""
    sizes = wavelet.level_sizes((layer.shape[0], layer.shape[1]))
    stop = len(sizes) - 1 - len(layer.levels)
    refinement, scales = refinement or Refinement(layer.levels), _PARTS / divisor(layer.fineness)
    planes = np.empty((len(layer.low), *sizes[stop]))

    def component(index: int) -> None:
        details = [np.zeros(0)] * stop + refinement.applied(index, layer.refining)
        plane = wavelet.synthesize(layer.low[index] * LOW_STEP, details, sizes[0], stop)
        np.rint(plane * scales[index + 1], out=planes[index])

    parallel.run(component, range(len(planes)))
    factor = layer.factor.astype(np.float64)
    means = factor[:, 0] * np.rint(scales[0])

    def mix(span: slice) -> None:
        picture = np.tensordot(planes[:, span], factor[:, 1:], (0, 1))
        picture += means
        picture *= layer.step / _PARTS
        deliver(span, picture.clip(0, 1, out=picture))

    parallel.run(mix, row_spans((*sizes[stop], layer.shape[2])))
