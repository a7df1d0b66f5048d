"""The array type and the block arithmetic that every layer shares."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

CACHED_VALUES = 2**17
_FEW_BANDS = 4


def spans(length: int, step: int) -> list[slice]:
    """Cut range(length) into consecutive pieces of `step` items; the last may be shorter."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def row_spans(shape: Shape, values: int = CACHED_VALUES) -> list[slice]:
    """Cut the first axis into pieces of about `values` entries."""
    return spans(shape[0], values // max(math.prod(shape[1:]), 1))


def along(axis: int, span: slice) -> tuple[slice, ...]:
    """The index that takes `span` on one axis."""
    return (*[slice(None)] * axis, span)


def copy_bands(target: Array, source: Array) -> None:
    """target[...] = source, quickly even between planes and a few interleaved bands."""
    is_plain = source.flags.c_contiguous and target.flags.c_contiguous
    if source.ndim > 2 and source.shape[-1] <= _FEW_BANDS and not is_plain:
        # Else numpy's inner loop would be that short.
        for band in range(source.shape[-1]):
            target[..., band] = source[..., band]
    else:
        target[...] = source


def in_any_band(flags: Array) -> Array:
    """Whether each pixel has a flag set."""
    return np.asarray(flags.any(axis=2))


def by_pixel(flags: Array) -> Array | None:
    """Each pixel's flag, if all of its bands agree."""
    flat, bands = flags.reshape(-1), math.prod(flags.shape[2:])
    changes = flat[1:] != flat[:-1]
    changes[bands - 1 :: bands] = False
    return None if changes.any() else flat[::bands].reshape(flags.shape[:2]).copy()


def column_counts(flags: Array) -> Array:
    """The flags set in each column. numpy's own sum is slow where the columns are few."""
    return np.asarray(np.ones(len(flags)) @ flags.astype(np.float64), np.int64)


def picked(image: Array, side: int) -> Array:
    """The middle sample of each square of this side."""
    rows, columns = (np.minimum(np.arange(0, n, side) + side // 2, n - 1) for n in image.shape[:2])
    return image if side == 1 else image[np.ix_(rows, columns)]


def exponent_of(*extremes: float) -> int:
    """The power of two that brings these values near 1, so that their squares stay in range."""
    return max(math.frexp(max(abs(float(value)) for value in extremes))[1], -1000)


def scale_of(largest: float) -> float:
    """A power of two near this value, to divide by before squaring."""
    return 2.0 ** min(exponent_of(largest), 1023)


def squared_norm(array: Array) -> float:
    """The sum of squared moduli, in double precision."""
    flat = array.ravel(order="K")
    wide = np.result_type(flat, np.float64)
    pieces = (flat[span].astype(wide, copy=False) for span in row_spans(flat.shape))
    return sum(float(np.vdot(piece, piece).real) for piece in pieces)
