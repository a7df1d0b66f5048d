"""Replace an array's holes, again and again, by what a Tucker model of it predicts."""

import functools
from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.krylov import orthonormalize
from talgebra_cli.tucker.products import (
    cheapest_order,
    expand,
    memory_order,
    shrink,
    unfold,
)

Factors = dict[int, Array]

_FIRST_SWEEPS = 2
_MOST_PASSES = 60
_LANES, _LEAST_FIBRES = 4, 150
# How far the momentum lags behind 1.
_FRICTION = 0.4
# Right after a pass that left less than this share of the error, a stall is not the end.
_QUICK = 0.75


def _improved(partial: Array, factor: Array, mode: int) -> Array:
    """One step of subspace iteration on an unfolding."""
    matrix, factor = unfold(partial, mode), in_precision_of(factor, partial)
    lanes = spans(matrix.shape[1], max(-(-matrix.shape[1] // _LANES), _LEAST_FIBRES))
    images = parallel.run(lambda lane: matrix[:, lane] @ (matrix[:, lane].T @ factor), lanes)
    return orthonormalize(functools.reduce(np.add, images))


def _swept(data: Array, factors: Factors) -> Array:
    """Improve the factors in place, with two passes over the data, and return the core."""
    first, *later = cheapest_order(data, {mode: f.shape[1] for mode, f in factors.items()})
    partial = shrink(data, {first: factors[first]}) if later else data
    for mode in later:
        others = {other: factors[other] for other in later if other != mode}
        factors[mode] = _improved(shrink(partial, others), factors[mode], mode)
    partial = shrink(data, {mode: factors[mode] for mode in later})
    factors[first] = _improved(partial, factors[first], first)
    return shrink(partial, {first: factors[first]})


def _cosines(size: int, count: int) -> Array:
    waves = np.cos(np.outer(np.arange(size) + 0.5, np.arange(count) * np.pi / size))
    return np.asarray(waves / np.linalg.norm(waves, axis=0))


def rough_factors(data: Array, ranks: Mapping[int, int]) -> Factors:
    """Factors to start from, for far less work than an HOSVD. The passes go on improving them."""
    factors = {mode: _cosines(data.shape[mode], rank) for mode, rank in ranks.items()}
    for _ in range(_FIRST_SWEEPS if factors else 0):
        _swept(data, factors)
    return factors


def impute(
    data: Array,
    holes: Array,
    least_gain: float,
    *,
    factors: Factors,
    floor: float,
    progress: Progress,
    elsewhere: float = 0.0,
    step: float = 1.0,
) -> float:
    """Improve the holes and the factors in place, and return the valid samples' squared error.

    That includes an error `elsewhere`, which no pass can lower. Passes end when one removes less
    than the share `least_gain` of it, or leaves less than `floor`. A hole moves `step` times
    the way to its prediction.
    """
    order = memory_order(data)
    samples, holes = data.transpose(order).reshape(-1, copy=False), holes.transpose(order).ravel()
    lead = np.zeros(len(samples), data.dtype)
    before, error, streak = np.inf, np.inf, 0
    for done in range(_MOST_PASSES):
        progress("filling nodata", done, _MOST_PASSES)
        core = _swept(data, factors) if done else shrink(data, factors)
        picture = expand(core, factors).transpose(order).ravel()
        momentum = streak / (streak + _FRICTION)
        work = functools.partial(_move_holes, samples, picture, holes, lead, step, momentum)
        was_quick = error < _QUICK * before < np.inf
        before, error = error, elsewhere + sum(parallel.run(work, row_spans(holes.shape)))
        del picture, work
        has_stalled = error >= (1 - least_gain) * before
        if streak > 1 and (error > before or (has_stalled and was_quick)):
            streak = 0  # The momentum overshot.
            samples -= lead
            lead[:] = 0
        elif has_stalled or error < floor:
            break
        else:
            streak += 1
    return error


def _move_holes(
    samples: Array,
    picture: Array,
    holes: Array,
    lead: Array,
    step: float,
    momentum: float,
    span: slice,
) -> float:
    """Move some holes to the picture and by `lead` beyond. Returns the others' squared error."""
    error, own, ahead = picture[span], samples[span], lead[span]
    error -= own
    move = error * holes[span]
    error -= move
    move *= step
    ahead += move
    ahead *= momentum
    own += move
    own += ahead
    return float(error @ error)
