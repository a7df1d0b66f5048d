"""The engine's own copy of an array: near unit scale, and laid out for matrix products."""

from collections.abc import Collection

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import CACHED_VALUES, Array, Shape, along, copy_bands, spans
from talgebra_cli.engine.centred import Centred, Samples
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.kinds import SAMPLE_AXIS
from talgebra_cli.engine.neighbourhoods import Neighbourhoods
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.products import zeros_in_order

_LEAST_IMAGES = 16
_SAFE_EXPONENT = 64


def scheme_for(shape: Shape, settings: Settings, learned: Array | None = None) -> Scheme:
    if settings.is_horizontal and len(shape) > BAND_AXIS:
        return Horizontal(shape, settings.transform, learned)
    return Neighbourhoods(shape, settings)


def working_zeros(shape: Shape, dtype: DTypeLike, truncated: Collection[int]) -> Array:
    """Zeros with the longest truncated modes at the ends, where a mode product is one gemm."""
    by_need = sorted(range(len(shape)), key=lambda mode: (mode not in truncated, -shape[mode]))
    first, last = sorted(by_need[:2])
    if last != 1:
        first, last = last, first
    middle = sorted(by_need[2:], key=lambda mode: shape[mode])
    return zeros_in_order(shape, np.dtype(dtype), [first, *middle, last])


def copy_scaled(source: Samples, target: Array, exponent: int) -> Array:
    """target = source * 2**exponent, which changes no digit."""
    # A set of images is cut between images, each of which lies together in the source.
    axis = SAMPLE_AXIS if isinstance(source, Centred) else 0

    def copy(block: tuple[slice, ...]) -> None:
        piece, out = source[block], target[block]
        if abs(exponent) > _SAFE_EXPONENT:
            # The factor, or the samples in the target's type, might overflow.
            copy_bands(out, np.ldexp(piece, exponent, dtype=np.float64))
        else:
            copy_bands(out, piece)
            if exponent:
                out *= 2.0**exponent

    step = max(CACHED_VALUES * source.shape[axis] // source.size, _LEAST_IMAGES * bool(axis))
    parallel.run(copy, [along(axis, span) for span in spans(source.shape[axis], step)])
    return target
