"""Values for missing samples that cost the valid ones as little as possible.

The fill depends on valid samples alone, so whatever marks a hole cannot reach the result.
"""

import functools
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.svd import slice_svd, truncated_modes
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.hosvd import factors_of
from talgebra_cli.tucker.krylov import orthonormalize
from talgebra_cli.tucker.products import (
    add_real_expansion,
    cheapest_order,
    cross_product,
    memory_order,
    mode_dot,
    shrink,
)


class _Pace(NamedTuple):
    """When passes end, and how far the momentum lags behind 1."""

    passes: int
    least_gain: float
    friction: float


_ALL_BANDS = _Pace(60, 0.01, 1.0)
_STRONG_BANDS, _AFTER_STRONG = _Pace(13, 0.01, 0.4), _Pace(60, 0.02, 1.0)
_STRONG_SHARE, _LEAST_BAND_RANK = 0.3, 5
# Below this mean squared error, at a scale near 1, float32 would round away what is left.
_SINGLE_FLOOR = 1e-10


def _improved(partial: Array, factor: Array, mode: int) -> Array:
    """One step of subspace iteration on an unfolding."""
    return orthonormalize(cross_product(partial, mode_dot(partial, factor.T, mode), mode))


def _swept(data: Array, factors: dict[int, Array]) -> Array:
    """Improve the factors in place, with two passes over the data, and return the core."""
    first, *later = cheapest_order(data, {mode: f.shape[1] for mode, f in factors.items()})
    partial = shrink(data, {first: factors[first]}) if later else data
    for mode in later:
        others = {other: factors[other] for other in later if other != mode}
        factors[mode] = _improved(shrink(partial, others), factors[mode], mode)
    partial = shrink(data, {mode: factors[mode] for mode in later})
    factors[first] = _improved(partial, factors[first], first)
    return shrink(partial, {first: factors[first]})


def refine(values: Array, valid: Array, ranks: Ranks, solver: str, progress: Progress) -> None:
    """Replace the fill, in place, by what a Tucker model predicts, while that pays."""
    settings, limits = Settings(solver=solver), truncated_modes(values.shape, ranks)
    spatial = {mode: rank for mode, rank in limits.items() if mode < BAND_AXIS}
    has_many_bands = values.ndim == 3 and ranks[BAND_AXIS] >= _LEAST_BAND_RANK
    pace = _ALL_BANDS
    if spatial and has_many_bands and (valid == valid[..., :1]).all():
        count, pace = round(ranks[BAND_AXIS] * _STRONG_SHARE), _AFTER_STRONG
        _refine_strongest(values, valid[..., 0], spatial, count, settings, progress)
    if limits:
        _refine(values, valid, limits, settings, pace, progress)


def _refine_strongest(
    values: Array,
    valid: Array,
    limits: dict[int, int],
    count: int,
    settings: Settings,
    progress: Progress,
) -> None:
    """Refine the leading band components alone.

    Where whole pixels are missing, they take many passes, and these few decide most of the gain.
    """
    svd = slice_svd(values, settings, {BAND_AXIS: count}, silent, lambda _: np.inf)
    axes, exponent = svd.bases[0][BAND_AXIS].kept, svd.exponent
    strong = svd.slices[0].project({BAND_AXIS: axes}).astype(np.float64)
    del svd
    before = strong[~valid]
    known = np.broadcast_to(valid[..., None], strong.shape)
    _refine(strong, known, limits, settings, _STRONG_BANDS, progress)
    values[~valid] += np.ldexp((strong[~valid] - before) @ axes.T, exponent)


def _refine(
    values: Array,
    valid: Array,
    limits: dict[int, int],
    settings: Settings,
    pace: _Pace,
    progress: Progress,
) -> None:
    svd = slice_svd(values, settings, limits, silent)
    data, exponent, factors = svd.data, svd.exponent, factors_of(svd.bases[0])
    del svd
    order = memory_order(data)
    holes = np.ascontiguousarray(~valid.transpose(order))
    error, earlier, streak = np.inf, None, 0
    for done in range(pace.passes):
        progress("filling nodata", done, pace.passes)
        picture = np.zeros_like(data)
        core = _swept(data, factors) if done else shrink(data, factors)
        add_real_expansion(picture, core, factors, {})
        stored, predicted = data.transpose(order), picture.transpose(order)
        momentum = (streak + 1) / (streak + 1 + pace.friction)
        work = functools.partial(_replace_holes, stored, predicted, earlier, holes, momentum)
        before, error = error, sum(parallel.run(work, row_spans(holes.shape)))
        earlier = predicted
        if error > before and streak > 1:
            streak = 0  # The momentum overshot.
            np.copyto(stored, predicted, where=holes)
        elif error >= (1 - pace.least_gain) * before:
            break
        elif done:
            streak += 1
        if data.dtype == np.float32 and error < _SINGLE_FLOOR * data.size:
            data = data.astype(np.float64, order="K")
            np.ldexp(values, -exponent, out=data, where=valid)
    np.ldexp(picture, exponent, out=values, where=~valid, dtype=np.float64)


def _replace_holes(
    data: Array, picture: Array, earlier: Array | None, holes: Array, momentum: float, span: slice
) -> float:
    """Move some holes to the picture and on beyond it. Returns the valid samples' squared error."""
    error = picture[span] - data[span]
    move = error if earlier is None else error + momentum * (picture[span] - earlier[span])
    data[span] += move * holes[span]
    error *= ~holes[span]
    return float(np.vdot(error, error))
