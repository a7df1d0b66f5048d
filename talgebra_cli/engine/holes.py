"""Values for missing samples that cost the valid ones as little as possible.

The fill depends on valid samples alone, so whatever marks a hole cannot reach the result.
"""

import functools

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import Settings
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

_MOST_PASSES = 60
_LEAST_GAIN = 0.01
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
    if not (limits := truncated_modes(values.shape, ranks)):
        return
    svd = slice_svd(values, Settings(solver=solver), limits, silent)
    data, exponent, factors = svd.data, svd.exponent, factors_of(svd.fit(ranks).bases[0])
    del svd
    order = memory_order(data)
    holes = np.ascontiguousarray(~valid.transpose(order))
    error, predicted, streak = np.inf, None, 0
    for done in range(_MOST_PASSES):
        progress("filling nodata", done, _MOST_PASSES)
        picture = np.zeros_like(data)
        add_real_expansion(
            picture, _swept(data, factors) if done else shrink(data, factors), factors, {}
        )
        momentum = (streak + 1) / (streak + 3) if predicted is not None else 0
        arrays = [
            each.transpose(order)
            for each in (data, picture, picture if predicted is None else predicted)
        ]
        work = functools.partial(_replace_holes, arrays[0], arrays[1], arrays[2], holes, momentum)
        before, error = error, sum(parallel.run(work, row_spans(holes.shape)))
        predicted = picture
        if error > before and streak > 1:
            streak = 0  # The momentum overshot.
            np.copyto(arrays[0], arrays[1], where=holes)
        elif error >= (1 - _LEAST_GAIN) * before:
            break
        elif done:
            streak += 1
        if data.dtype == np.float32 and error < _SINGLE_FLOOR * data.size:
            data = (
                np.where(valid, np.ldexp(values, -exponent), data)
                .transpose(order)
                .copy()
                .transpose(np.argsort(order))
            )
    np.ldexp(picture, exponent, out=values, where=~valid, dtype=np.float64)


def _replace_holes(
    data: Array, picture: Array, earlier: Array, holes: Array, momentum: float, span: slice
) -> float:
    """Move some holes to the picture and on beyond it. Returns the valid samples' squared error."""
    error = picture[span] - data[span]
    move = picture[span] - earlier[span]
    move *= momentum
    move += error
    move *= holes[span]
    data[span] += move
    error *= ~holes[span]
    return float(np.vdot(error, error))
