"""The engine's front door: an array, settings and a request in, an approximation out."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine import holes
from talgebra_cli.engine.approximation import Approximation, Unchanged, approximate_at
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates
from talgebra_cli.engine.ranks.goals import Target, search
from talgebra_cli.engine.ranks.limits import Chooser
from talgebra_cli.engine.ranks.request import RankRequest, Ranks, resolve_ranks
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.svd import slice_svd, truncated_modes
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.errors import UnreachableGoalError
from talgebra_cli.restoration.pyramid import interpolated
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.ranks import is_within

_TRIES = 5
_OPTIMIZED_TRIES = 2
# Averaging a pixel's estimates leaves about this share of the lifted RMSE, and more at ranks
# that are a small share of a large image.
_MEAN_READOUT_GAIN, _LOW_RANK_READOUT_GAIN = 0.8, 0.94


@dataclass(frozen=True)
class Budget:
    """At most this many stored values."""

    values: float


Criterion = Ranks | Target | Budget


def free_modes(shape: Sequence[int], settings: Settings) -> list[int]:
    """The modes whose rank can be lowered."""
    return [
        mode
        for mode, size in enumerate(shape)
        if size > 1 and not (settings.is_horizontal and mode == BAND_AXIS)
    ]


def least_storage(shape: Sequence[int], settings: Settings, modes: Sequence[int]) -> int:
    scheme = scheme_for(tuple(shape), settings)
    if settings.is_horizontal and len(shape) == 3 and list(modes) == [0, 1]:
        return max(map(scheme.term_values, range(len(scheme.is_complex)))) + scheme.transform_values
    lowest = [1 if mode in modes else size for mode, size in enumerate(shape)]
    # A factor of one column is never smaller than the core that leaving it out would need.
    choices = [lowest, *([*lowest[:mode], shape[mode], *lowest[mode + 1 :]] for mode in modes)]
    return min(int(scheme.stored_values(ranks)) for ranks in choices)


def budget_for(
    ratio: float, shape: Sequence[int], settings: Settings, modes: Sequence[int], extra: int = 0
) -> Budget:
    """The storage that a compression ratio allows, beside `extra` values stored elsewhere."""
    samples, least = math.prod(shape), least_storage(shape, settings, modes) + extra
    if samples / ratio < least:
        raise UnreachableGoalError(
            f"ratio {ratio:g} cannot be reached: the lowest ranks store {least:,} values, a ratio "
            f"of {math.floor(100 * samples / least) / 100:g}; ask for that or less"
        )
    return Budget(samples / ratio - extra)


def criterion_for(
    request: RankRequest,
    shape: Sequence[int],
    settings: Settings,
    whose: str = "",
    *,
    normalize: bool = False,
) -> Criterion | None:
    """The ranks or storage budget asked for. A target PSNR needs the pixels, and gives None."""
    if request.ranks:
        return resolve_ranks(request.ranks, shape, settings, whose)
    if request.ratio:
        extra = 2 * math.prod(shape[BAND_AXIS:]) * normalize
        return budget_for(request.ratio, shape, settings, free_modes(shape, settings), extra)
    return None


def solve(
    array: Samples,
    settings: Settings,
    criterion: Criterion,
    *,
    valid: Array | None = None,
    region: tuple[slice, ...] | None = None,
    modes: Sequence[int] | None = None,
    normalization: Normalization | None = None,
    progress: Progress = silent,
    needs_bases: bool = True,
) -> Approximation:
    """Approximate an array. A goal lowers the ranks of `modes`; `valid` is None if all are.

    Unless the caller `needs_bases`, an array within its ranks comes back as it is.
    """
    modes = free_modes(array.shape, settings) if modes is None else modes
    has_nothing_to_measure = isinstance(criterion, Target) and valid is not None and not valid.any()
    if not isinstance(criterion, tuple) and (not modes or has_nothing_to_measure):
        criterion = tuple(1 if mode in modes else size for mode, size in enumerate(array.shape))
    original = array[:] if normalization else None
    if normalization:
        array = normalization.applied(array[:], valid)
        if isinstance(criterion, Target):
            criterion = replace(criterion, unit=normalization.typical_deviation)
    if valid is not None:
        array = _filled(array[:], valid, settings, criterion, modes, progress)

    def placed(approximation: Approximation) -> Approximation:
        return replace(
            approximation,
            valid=valid,
            region=region,
            normalization=normalization,
            original=original,
        )

    if isinstance(criterion, tuple):
        at_ranks = _at_ranks if needs_bases else _unless_within
        return placed(at_ranks(array, settings, criterion, progress))

    def draw(candidates: Candidates, candidate: Candidate, optimize: bool = True) -> Approximation:
        svd, ranks = candidates.svd, candidate.ranks
        return placed(approximate_at(svd, ranks, candidate.slice_ranks, optimize=optimize))

    chooser = Chooser(array, settings, modes, progress)
    if isinstance(criterion, Budget):
        return draw(*chooser.within_storage(criterion.values))
    return _at_target(chooser, criterion, draw)


def solve_budgets(
    array: Array,
    settings: Settings,
    budgets: Sequence[Budget],
    valid: Array | None,
    modes: Sequence[int],
) -> Iterator[Approximation]:
    """What `solve` gives for each of some descending budgets, from one decomposition."""
    chooser = Chooser(array, settings, modes)
    for budget in budgets:
        if valid is None and modes:
            candidates, best = chooser.within_storage(budget.values)
            yield approximate_at(candidates.svd, best.ranks, best.slice_ranks)
        else:
            # The fill of nodata depends on the ranks.
            yield solve(array, settings, budget, valid=valid, modes=modes)


def _limits(array: Samples, settings: Settings, ranks: Ranks) -> dict[int, int]:
    return truncated_modes(scheme_for(array.shape, settings).slice_shape, ranks)


def _at_ranks(
    array: Samples, settings: Settings, ranks: Ranks, progress: Progress
) -> Approximation:
    return approximate_at(
        slice_svd(array, settings, _limits(array, settings, ranks), progress), ranks
    )


def _unless_within(
    array: Samples, settings: Settings, ranks: Ranks, progress: Progress
) -> Approximation:
    limits = _limits(array, settings, ranks)
    solved = functools.partial(_at_ranks, array, settings, ranks, progress)
    # Filtering and mixing bands raise no mode's rank, so the slices are within the ranks too.
    if not limits or settings.solver == "exact" or not is_within(array[:], limits):
        return solved()
    svd = slice_svd(array, settings, {}, progress)
    return Unchanged(svd, svd.fit(svd.scheme.slice_shape), ranks, solved=solved)


def _at_target(
    chooser: Chooser, target: Target, draw: Callable[..., Approximation]
) -> Approximation:
    array, settings, gain = chooser.array, chooser.settings, 1.0
    if settings.nbhd and settings.readout == "mean":
        gain = _LOW_RANK_READOUT_GAIN if chooser.is_partial else _MEAN_READOUT_GAIN
    # No error exceeds the largest sample, and a far larger one could not be squared.
    largest = max(abs(float(array.min())), abs(float(array.max())))
    rmse = min(target.first_guess / gain, largest)
    candidates = chooser.within_error(rmse)[0]
    first = candidates.svd.in_working_units(rmse)

    def candidates_at(error: float) -> Candidates:
        nonlocal candidates
        if error > 0 and first > 0:
            candidates = chooser.within_error(rmse * math.sqrt(error / first))[0]
        return candidates

    unoptimized = functools.partial(draw, optimize=False)
    found, error = search(target, candidates_at, unoptimized, first, _TRIES)
    if settings.iterations and found.slice_ranks is None:
        found, _ = search(target, candidates_at, draw, error, _OPTIMIZED_TRIES)
    return found


def _filled(
    array: Array,
    valid: Array,
    settings: Settings,
    criterion: Criterion,
    modes: Sequence[int],
    progress: Progress,
) -> Array:
    if not valid.any():
        return np.zeros(array.shape)
    if not isinstance(criterion, tuple):
        values = interpolated(array, valid)
        chooser = Chooser(values, Settings(solver=settings.solver), modes)
        if isinstance(criterion, Target):
            rmse = min(criterion.first_guess, float(np.abs(values).max()))
            criterion = chooser.within_error(rmse)[1].ranks
        else:
            criterion = chooser.within_storage(criterion.values)[1].ranks
        del values, chooser
    return holes.filled(array, valid, criterion, settings, progress)
