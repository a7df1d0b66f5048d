"""Stacks of integer planes, coded exactly: the residual, the band factor and the low-pass parts.

A plane is split into its *tops*, which are coded under a context from the planes before it, and
low bits, which are as good as noise and go raw. A `mean` here is always a plane's mean magnitude as
its half-octave code (see `means`). `contexts` explains the size and sign features. The letters are
those of docs/thz.md, "Stacks of integers".
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.codec.contexts import (
    CAP,
    INTERCEPT,
    PHASES,
    UNIT,
    Context,
    Predictor,
    Weights,
    cropped_or_padded,
    pooled,
    smoothed,
)
from talgebra_cli.codec.entropy import Coder, code_fields
from talgebra_cli.codec.fitting import example_stride, fitted_weights
from talgebra_cli.codec.means import code_means, mean_code, mean_features
from talgebra_cli.codec.planes import PlaneCoder, code_weights, predict_known

# Side information that the reader has too: from a plane's index to a (rows, columns) image of
# integers from 0 to below 2**20. For a residual, that is the lossy layer's band.
Guide = Callable[[int], Array]

# --- Fixed by the format: a change breaks stored files. ---

# The number of size features: the predictor's own, and those of `_context`.
_SIZE_FEATURES = 18
# The number of sign features, likewise.
_SIGN_FEATURES = 8
# Which size feature is the plane's own mean.
_OWN_MEAN_FEATURE = 15
# Low bits go raw until the tops' mean has at most this code, which is that of 256.
_MAX_TOPS_MEAN = 41
# The share of the running magnitudes that is kept from one plane to the next.
_HISTORY_DECAY = np.float32(0.75)

# --- The encoder's choices: any value gives a valid file. ---

# Weights are fitted to at most this many planes, evenly spread. Empirical.
_FITTED_PLANES = 12


def _usual_weights() -> Weights:
    """The weights under which a plane's own mean is all that predicts it."""
    sizes = np.zeros((len(PHASES), _SIZE_FEATURES), np.float32)
    sizes[:, _OWN_MEAN_FEATURE] = UNIT
    return Weights(sizes, np.zeros((len(PHASES), _SIGN_FEATURES), np.float32))


_USUAL_WEIGHTS = _usual_weights()


class _History(NamedTuple):
    """What is remembered of the tops coded so far. The arrays are float32, with even sides."""

    last: Array
    before_last: Array
    # H: an exponential moving average of all their magnitudes, in eighths.
    magnitudes: Array
    last_mean: int

    @classmethod
    def empty(cls, rows: int, columns: int) -> "_History":
        zeros = np.zeros((rows + rows % 2, columns + columns % 2), np.float32)
        return cls(last=zeros, before_last=zeros, magnitudes=zeros, last_mean=0)

    def after(self, tops: Array, mean: int) -> "_History":
        values = tops.clip(-CAP, CAP).astype(np.float32)
        magnitudes = np.floor(self.magnitudes * _HISTORY_DECAY) + 2 * np.abs(values)
        return _History(values, self.last, magnitudes, mean)


def _guide_planes(guide: Array, padded_size: Shape) -> tuple[Array, Array, Array]:
    """G, X and Y: a guide and its second differences across and down, padded with zeros."""
    extended = np.pad(guide.astype(np.float32), 1, "edge")
    centre = extended[1:-1, 1:-1]
    across = extended[1:-1, :-2] + extended[1:-1, 2:] - 2 * centre
    down = extended[:-2, 1:-1] + extended[2:, 1:-1] - 2 * centre
    return (
        cropped_or_padded(centre, padded_size),
        cropped_or_padded(across.clip(-CAP, CAP), padded_size),
        cropped_or_padded(down.clip(-CAP, CAP), padded_size),
    )


def _context(history: _History, mean: int, guide: Guide | None, index: int) -> Context:
    """The context of plane `index`, from its mean, its guide and the planes before it."""
    rows, columns = history.last.shape
    if guide is None:
        picture = across = down = np.zeros_like(history.last)
    else:
        picture, across, down = _guide_planes(guide(index), (rows, columns))
    curvature = np.abs(across) + np.abs(down)
    wide_magnitudes = smoothed(history.magnitudes)
    is_above_black = np.minimum(picture, 1)

    means = mean_features([min(mean, _MAX_TOPS_MEAN), min(history.last_mean, _MAX_TOPS_MEAN)])
    constants = np.array([*means, INTERCEPT], np.float32)
    cell_sizes = smoothed(pooled(np.stack([history.magnitudes, curvature])))
    place_sizes = np.stack(
        [history.magnitudes, wide_magnitudes, picture, smoothed(curvature), 16 * is_above_black]
    )
    place_signs = np.stack([history.last, history.before_last, across, down])
    # Each array gains the axis of planes, of which there is one.
    return Context(
        constants=constants[:, None],
        cell_sizes=cell_sizes[:, None],
        place_sizes=place_sizes[:, None],
        place_signs=place_signs[:, None],
        blend=np.floor(wide_magnitudes * np.float32(1 / 16))[None],
        references=history.last[None, None],
        reference_sums=np.zeros((2, 1, rows // 2, columns // 2), np.float32),
    )


def _raw_bits(mean: int) -> int:
    """d: how many low bits go raw in a plane with this mean. Each takes two half-octaves off."""
    return max(mean - _MAX_TOPS_MEAN + 1, 0) // 2


def _tops(plane: Array, mean: int) -> Array:
    """An int64 plane without its raw bits, rounded to the nearest, and padded to even sides."""
    raw_bits = _raw_bits(mean)
    if raw_bits:
        half = 1 << (raw_bits - 1)
        plane = (plane + half) >> raw_bits
    return np.pad(plane, [(0, side % 2) for side in plane.shape])


def _code_raw_bits(coder: Coder, tops: Array, mean: int, plane: Array | None) -> Array:
    """Code the low bits that a plane's (unpadded) tops leave out. Returns the whole plane."""
    raw_bits = _raw_bits(mean)
    if not raw_bits:
        return tops
    half = 1 << (raw_bits - 1)
    given = None if plane is None else plane + half
    low_bits = code_fields(coder, given, width=raw_bits, count=tops.size).reshape(tops.shape)
    return np.asarray((tops << raw_bits) + low_bits - half)


def _fit_weights(planes: Array, means: Array, guide: Guide | None) -> Weights:
    """Fit the context weights to some of a stack's planes. The others only update the history."""
    _, rows, columns = planes.shape
    coded = np.flatnonzero(means).tolist()
    first = len(coded) // _FITTED_PLANES // 2
    spacing = max(math.ceil(len(coded) / _FITTED_PLANES), 1)
    chosen = coded[first::spacing]
    stride = example_stride(len(chosen) * rows * columns)

    history = _History.empty(rows, columns)
    predictions = []
    for index in coded:
        mean = int(means[index])
        tops = _tops(planes[index].astype(np.int64), mean)
        if index in chosen:
            context = _context(history, mean, guide, index)
            predictions.append(predict_known(context, _USUAL_WEIGHTS, tops[None], stride))
        history = history.after(tops, mean)
    return fitted_weights(predictions, _USUAL_WEIGHTS, index_size=1)


def code_planes(
    coder: Coder, shape: Shape, planes: Array | None, guide: Guide | None = None
) -> Iterator[Array]:
    """Write signed integers of `shape` (planes, rows, columns) or, given None, read them.

    Yields each plane as int64. A plane is coded only when it is asked for, so even a writer must
    exhaust the iterator before the coder is used for anything else.
    """
    count, rows, columns = shape
    means = None
    if planes is not None:
        means = np.array([mean_code(plane, plane.size) for plane in planes], np.int64)
    means = code_means(coder, count, means, lag=1)
    weights = None if planes is None else _fit_weights(planes, means, guide)
    weights = code_weights(coder, _USUAL_WEIGHTS, weights)

    history = _History.empty(rows, columns)
    plane_coder = PlaneCoder(coder)
    for index, mean in enumerate(means.tolist()):
        if not mean:
            yield np.zeros((rows, columns), np.int64)
            continue
        context = _context(history, mean, guide, index)
        if planes is None:
            plane = None
            tops = np.zeros(history.last.shape, np.int64)
            plane_coder.read(Predictor(context, weights), tops[None], [(rows, columns)])
        else:
            plane = planes[index].astype(np.int64)
            tops = _tops(plane, mean)
            predicted = predict_known(context, weights, tops[None])
            plane_coder.write(predicted, tops[None], [(rows, columns)])
        history = history.after(tops, mean)
        yield _code_raw_bits(coder, tops[:rows, :columns], mean, plane)


def code_differenced(coder: Coder, shape: Shape, planes: Array | None) -> Array:
    """Code a small, smooth stack as differences: along each row, and down the first column."""
    given = None
    if planes is not None:
        planes = planes.astype(np.int64)
        first_column = np.diff(planes[..., :1], axis=1, prepend=0)
        given = np.dstack([first_column, np.diff(planes, axis=2)])
    differences = np.array(list(code_planes(coder, shape, given)), np.int64).reshape(shape)
    differences[..., 0] = differences[..., 0].cumsum(axis=1)
    return differences.cumsum(axis=2)
