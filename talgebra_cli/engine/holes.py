"""Values for missing samples that cost the valid ones as little as possible.

The fill depends on valid samples alone, so whatever marks a hole cannot reach the result.
"""

import numpy as np

from talgebra_cli.arrays import Array, exponent_of, squared_norm
from talgebra_cli.engine.approximation import approximate_at
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import slice_svd, truncated_modes
from talgebra_cli.runtime.progress import Progress, silent

_SMOOTHINGS = 3
_MOST_PASSES = 60
_LEAST_GAIN = 0.01


def _halved(array: Array) -> Array:
    for axis in (0, 1):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis)
    return array


def _spread(values: Array, weights: Array, fallback: float) -> None:
    """Fill, in place, the zeros of `values` that have no weight, from coarse to fine."""
    rows, columns, *rest = np.nonzero(weights == 0)
    if not len(rows) or values.shape[:2] == (1, 1):
        values[rows, columns, *rest] = fallback
        return
    coarse_weights = _halved(weights.astype(np.float32))
    coarse = _halved(values * weights) / np.maximum(coarse_weights, 1)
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
    # Band by band, because the holes' indices are several times their size.
    planes, known = np.atleast_3d(values, valid)
    for band in range(planes.shape[2]):
        _spread(planes[:, :, band], known[:, :, band], mean)
    return values


def refine(values: Array, valid: Array, ranks: Ranks, solver: str, progress: Progress) -> None:
    """Replace the fill, in place, by what HOSVD at these ranks predicts, while that pays."""
    holes = ~valid
    limits = truncated_modes(values.shape, ranks)
    scale = 2.0 ** -exponent_of(values.min(), values.max())
    error, predicted, streak = np.inf, None, 0
    for done in range(_MOST_PASSES if limits else 0):
        progress("filling nodata", done, _MOST_PASSES)
        svd = slice_svd(values, Settings(solver=solver), limits, silent)
        picture = approximate_at(svd, ranks).picture
        earlier, predicted = predicted, picture[holes]
        picture -= values
        picture *= valid
        picture *= scale
        before, error = error, squared_norm(picture)
        del svd, picture
        values[holes] = predicted
        if error > before and streak > 1:
            streak = 0  # The momentum overshot.
        elif error >= (1 - _LEAST_GAIN) * before:
            return
        elif earlier is not None:
            streak += 1
            values[holes] += streak / (streak + 2) * (predicted - earlier)
