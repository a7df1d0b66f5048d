"""A quick, smooth fill of each band's holes, from coarse to fine."""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array, along, spans
from talgebra_cli.runtime import parallel

_SMOOTHINGS = 3
_BANDS_AT_ONCE = 8


def _halved(array: Array) -> Array:
    for axis in (0, 1):
        first, second = array[along(axis, slice(0, None, 2))], array[along(axis, slice(1, None, 2))]
        array = first.copy()
        array[along(axis, slice(second.shape[axis]))] += second
    return array


def _spread(values: Array, weights: Array, fallback: float) -> None:
    """Fill, in place, the zeros of `values` that have no weight, from coarse to fine."""
    # Weights with a last axis of one hold for all bands.
    rows, columns, *rest = np.nonzero(
        (weights if weights.shape == values.shape else weights[..., 0]) == 0
    )
    if not len(rows) or values.shape[:2] == (1, 1):
        values[rows, columns, *rest] = fallback
        return
    coarse_weights = _halved(weights.astype(np.float32))
    coarse = _halved(values if weights.dtype == bool else values * weights) / np.maximum(
        coarse_weights, 1
    )
    _spread(coarse, coarse_weights, fallback)
    values[rows, columns, *rest] = coarse[rows // 2, columns // 2, *rest]
    neighbours = [
        (np.maximum(rows - 1, 0), columns),
        (np.minimum(rows + 1, values.shape[0] - 1), columns),
        (rows, np.maximum(columns - 1, 0)),
        (rows, np.minimum(columns + 1, values.shape[1] - 1)),
    ]
    for _ in range(_SMOOTHINGS):
        values[rows, columns, *rest] = sum(values[*place, *rest] / 4 for place in neighbours)


def interpolated(array: Array, valid: Array) -> Array:
    """The array in float64, with each band's holes filled smoothly from around them."""
    values = np.where(valid, array, 0).astype(np.float64, copy=False)
    mean = float(values.sum()) / max(int(valid.sum()), 1)
    planes, known = np.atleast_3d(values, valid)
    is_common = planes.ndim == 3 and (known == known[..., :1]).all()
    gaps = np.flatnonzero(~known.all(axis=(0, 1)).reshape(planes.shape[2], -1).all(axis=1))

    # Band by band, because the holes' indices are several times their size, unless they share them.
    def spread(bands: int | slice) -> None:
        part = planes[:, :, bands].copy()
        _spread(part, (known[..., :1] if is_common else known[:, :, bands]).copy(), mean)
        planes[:, :, bands] = part

    parts: Sequence[int | slice] = spans(len(gaps), _BANDS_AT_ONCE) if is_common else gaps.tolist()
    parallel.run(spread, parts)
    return values
