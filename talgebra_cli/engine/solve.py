"""The engine's front door: an array, settings and a criterion in, an approximation out."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.engine.approximation import Approximation, Unchanged
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.criteria import Budget, Criterion, free_modes, lowest_ranks
from talgebra_cli.engine.lifting import truncated_slice_modes
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.precision import needs_all_digits
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates
from talgebra_cli.engine.ranks.goals import Target, reach_target
from talgebra_cli.engine.ranks.limits import Chooser
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.thosvd import approximate_at, lifted_svd, thosvd
from talgebra_cli.restoration.holes.momentum import FOR_HOSVD, FOR_TSCALARS
from talgebra_cli.restoration.holes.pyramid import interpolate
from talgebra_cli.restoration.holes.tucker_fill import fill_for_tucker
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.exact_rank import is_within
from talgebra_cli.tucker.workspace import truncated_modes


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
    """Normalize an array, fill its holes, choose the ranks, and run `thosvd`.

    `valid` is False at the holes, or None if there are none. Errors count inside `region` alone. A
    goal may lower the ranks of `modes`, by default all. Unless the caller `needs_bases`, an array
    that is within its ranks already comes back as it is.
    """
    if modes is None:
        modes = free_modes(array.shape, settings)
    has_nothing_to_measure = isinstance(criterion, Target) and valid is not None and not valid.any()
    if not isinstance(criterion, tuple) and (not modes or has_nothing_to_measure):
        criterion = lowest_ranks(array.shape, modes)

    original = None
    if normalization:
        original = array[:]
        array = normalization.applied(original, valid)
        if isinstance(criterion, Target):
            criterion = replace(criterion, unit=normalization.typical_deviation)
    if valid is not None:
        array = _without_holes(array[:], valid, settings, criterion, modes, progress)
    in_context = functools.partial(
        replace, valid=valid, region=region, normalization=normalization, original=original
    )

    if isinstance(criterion, tuple):
        at_ranks = thosvd if needs_bases else _thosvd_unless_within
        return in_context(at_ranks(array, settings, criterion, progress))

    def approximate(candidates: Candidates, chosen: Candidate, *, optimize: bool) -> Approximation:
        svd = candidates.svd
        return in_context(approximate_at(svd, chosen.ranks, chosen.slice_ranks, optimize=optimize))

    chooser = Chooser(array, settings, modes, progress)
    if isinstance(criterion, Budget):
        return approximate(*chooser.within_storage(criterion.values), optimize=True)
    return reach_target(criterion, chooser, approximate)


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


def _thosvd_unless_within(
    array: Samples, settings: Settings, ranks: Ranks, progress: Progress
) -> Approximation:
    """`thosvd`, which is put off for an array whose own ranks are within those asked for."""
    limits = truncated_slice_modes(array.shape, settings, ranks)
    solved = functools.partial(thosvd, array, settings, ranks, progress)
    # Filtering and mixing bands raise no mode's rank, so the slices are within the ranks too.
    if not limits or settings.solver == "exact" or not is_within(array[:], limits):
        return solved()
    svd = lifted_svd(array, settings, {}, progress)
    return Unchanged(svd, svd.truncated(svd.lifted.scheme.slice_shape), ranks, solved=solved)


def _likely_ranks(
    array: Array, settings: Settings, goal: Target | Budget, modes: Sequence[int]
) -> Ranks:
    """The ranks at which a plain HOSVD of an array without holes would meet a goal."""
    chooser = Chooser(array, Settings(solver=settings.solver), modes)
    if isinstance(goal, Budget):
        return chooser.within_storage(goal.values)[1].ranks
    rmse = min(goal.first_guess, float(np.abs(array).max()))
    return chooser.within_error(rmse)[1].ranks


def _without_holes(
    array: Array,
    valid: Array,
    settings: Settings,
    criterion: Criterion,
    modes: Sequence[int],
    progress: Progress,
) -> Array:
    """A copy in floats, whose holes cost the valid samples as little as possible at these ranks."""
    if not valid.any():
        return np.zeros(array.shape)
    interpolated = None
    if isinstance(criterion, tuple):
        ranks = criterion
    else:
        interpolated = interpolate(array, valid)
        ranks = _likely_ranks(interpolated, settings, criterion, modes)
    if not truncated_modes(array.shape, ranks):
        return interpolate(array, valid) if interpolated is None else interpolated

    has_matrix_slices = settings.is_horizontal and array.ndim == 3 and array.shape[BAND_AXIS] > 1
    if has_matrix_slices and ranks[0] < array.shape[0]:
        # Each slice has its own factors, and a model that shares one side comes nearest to that.
        ranks = (min(ranks[:BAND_AXIS]), *array.shape[1:])
    return fill_for_tucker(
        array,
        valid,
        ranks,
        FOR_TSCALARS if settings.nbhd or has_matrix_slices else FOR_HOSVD,
        progress,
        tries_single=settings.solver != "exact",
        deflates=needs_all_digits(array.dtype, settings),
        interpolated=interpolated,
    )
