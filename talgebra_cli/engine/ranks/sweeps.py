"""One method over a grid of ranks, from one decomposition."""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.approximation import Statistics, solver_name
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import SINGLE_CORE_FLOOR, error_table
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import SliceSVD, may_use_single, slice_svd
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress

# Above this share of every mode, the whole core is quicker than a part and what it leaves out.
_NEARLY_WHOLE = 0.6


def _working_ranks(svd: SliceSVD, grid: Array) -> dict[int, Array]:
    if svd.matrix_modes:
        return {svd.matrix_modes[0]: grid[:, svd.matrix_modes].min(axis=1)}
    return {mode: np.minimum(grid[:, mode], limit) for mode, limit in svd.limits.items()}


def _least_errors(svd: SliceSVD, grid: Array) -> Array:
    ranks = _working_ranks(svd, grid)
    errors = np.zeros(len(grid))
    for source, bases in zip(svd.slices, svd.bases, strict=True):
        errors += source.weight * np.max([bases[m].tails[r] for m, r in ranks.items()], axis=0)
    return errors


def _is_truncated(svd: SliceSVD, grid: Array) -> Array:
    ranks = _working_ranks(svd, grid)
    return np.asarray(np.any([ranks[m] < svd.scheme.slice_shape[m] for m in ranks], axis=0))


def _finest_error(svd: SliceSVD, grid: Array) -> float:
    return float(_least_errors(svd, grid)[_is_truncated(svd, grid)].min(initial=np.inf))


def svd_for_grid(
    array: Array, settings: Settings, tuples: Sequence[Ranks], progress: Progress
) -> SliceSVD:
    grid = np.array(tuples)
    shape = scheme_for(array.shape, settings).slice_shape
    sizes = {
        mode: min(size, math.prod(shape) // size)
        for mode, size in enumerate(shape)
        if grid[:, mode].min() < size
    }
    # A rank above what the other modes allow still needs its vectors, unless it is full.
    limits = {
        mode: max(int(rank) if rank < shape[mode] else size for rank in grid[:, mode])
        for mode, size in sizes.items()
    }
    is_whole = all(limit > _NEARLY_WHOLE * shape[mode] for mode, limit in limits.items())
    limits = {mode: shape[mode] for mode in limits} if is_whole else limits
    return slice_svd(
        array, settings, limits, progress, lambda s: _finest_error(s, grid), double=is_whole
    )


def tabulate(svd: SliceSVD, tuples: Sequence[Ranks]) -> list[Statistics]:
    """The unoptimised statistics at every rank tuple."""
    grid = np.array(tuples)
    errors = bounds = np.zeros(len(grid))
    if svd.limits:
        ranks = _working_ranks(svd, grid)
        single = may_use_single(svd.data.size, svd.settings)
        single &= _finest_error(svd, grid) > SINGLE_CORE_FLOOR * svd.energy
        table = error_table(svd, dict(sorted(svd.limits.items())), single=single)
        errors = table[tuple(ranks[mode] - 1 for mode in sorted(ranks))]
        errors = errors * _is_truncated(svd, grid)
        bounds = np.minimum(_least_errors(svd, grid), errors)
    is_iterative = any(basis.is_iterative for bases in svd.bases for basis in bases.values())
    entries = svd.data.size * svd.scheme.copies
    stored = svd.scheme.stored_values(list(grid.T))
    return [
        Statistics(
            ranks=ranks,
            slice_ranks=None,
            stored_values=int(values),
            sweeps=0,
            solver=solver_name(svd, is_iterative),
            precision=svd.data.dtype.name,
            lifted_rmse=svd.rmse(error, entries),
            lifted_entries=entries,
            least_rmse=None if is_iterative else svd.rmse(bound, entries),
        )
        for ranks, values, error, bound in zip(tuples, stored, errors, bounds, strict=True)
    ]
