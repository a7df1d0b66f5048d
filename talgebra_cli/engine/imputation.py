"""Replace an array's holes, again and again, by what a Tucker model of it predicts."""

import functools
from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans, spans
from talgebra_cli.engine.pace import Pace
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

_MOST_PASSES = 60
_LANES, _LEAST_FIBRES = 4, 150


def _improved(partial: Array, factor: Array, mode: int) -> Array:
    """One step of subspace iteration on an unfolding."""
    matrix, factor = unfold(partial, mode), in_precision_of(factor, partial)
    lanes = spans(matrix.shape[1], max(-(-matrix.shape[1] // _LANES), _LEAST_FIBRES))
    images = parallel.run(lambda lane: matrix[:, lane] @ (matrix[:, lane].T @ factor), lanes)
    return orthonormalize(functools.reduce(np.add, images), coarse=True)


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
    if factors:
        _swept(data, factors)
    return factors


def impute(
    data: Array,
    holes: Array,
    least_gain: float,
    *,
    factors: Factors,
    floor: float,
    pace: Pace,
    progress: Progress,
    elsewhere: float = 0.0,
    lead: Array | None = None,
) -> float:
    """Improve the holes and the factors in place, and return the valid samples' squared error.

    That includes an error `elsewhere`, which no pass can lower. Passes end when the next would
    remove less than the share `least_gain` of it, or at `floor`. The holes' `lead`, if given, is
    kept in place, so that a later call can go on with it.
    """
    order = memory_order(data)
    samples, holes = data.transpose(order).reshape(-1, copy=False), holes.transpose(order).ravel()
    lead = (np.zeros_like(data) if lead is None else lead).transpose(order).reshape(-1, copy=False)
    errors: list[float] = []
    streak = 0
    for done in range(_MOST_PASSES):
        progress("filling nodata", done, _MOST_PASSES)
        picture = expand(_swept(data, factors), factors).transpose(order).ravel()
        work = functools.partial(
            _move_holes, samples, picture, holes, lead, pace if streak else None
        )
        errors.append(elsewhere + sum(parallel.run(work, row_spans(holes.shape))))
        del picture, work
        if errors[-1] <= floor:
            break
        if streak > 1 and pace.needs_restart(errors, least_gain):
            streak, pace = 0, pace.steadied()
            samples -= lead
            lead[:] = 0
        elif done and pace.coming_gain(errors) <= least_gain:
            break
        else:
            streak += 1
    return errors[-1]


def _move_holes(
    samples: Array,
    picture: Array,
    holes: Array,
    lead: Array,
    pace: Pace | None,
    span: slice,
) -> float:
    """Move some holes to the picture and by `lead` beyond. Returns the others' squared error.

    Without a `pace` the lead stays as it is: a first move is too large to go on with.
    """
    error, own, ahead = picture[span], samples[span], lead[span]
    error -= own
    move = error * holes[span]
    error -= move
    own += move
    if pace:
        move *= pace.push
        ahead *= pace.momentum
        ahead += move
    own += ahead
    return float(error @ error)
