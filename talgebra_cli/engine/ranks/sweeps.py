"""One method over a grid of ranks, from one decomposition.

A grid is an integer array with a row for each tuple of ranks, and a column for each mode.
"""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.lifting import scheme_for
from talgebra_cli.engine.precision import may_use_single
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import SINGLE_CORE_FLOOR, error_table
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.statistics import Statistics, solver_name
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.engine.thosvd import lifted_svd
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.routes import gram_size

# Above this share of every mode, the whole core is quicker than a part and what it leaves out.
# Empirical.
_NEARLY_WHOLE = 0.6


def _projected_ranks(svd: SliceSVD, grid: Array) -> dict[int, Array]:
    """Each row's rank in each mode that the SVD has vectors for."""
    if svd.matrix_modes:
        return {svd.matrix_modes[0]: grid[:, svd.matrix_modes].min(axis=1)}
    return {mode: np.minimum(grid[:, mode], limit) for mode, limit in svd.limits.items()}


def _least_errors(svd: SliceSVD, grid: Array) -> Array:
    """Each row's lower bound on the squared error, in working units."""
    ranks_by_mode = _projected_ranks(svd, grid)
    errors = np.zeros(len(grid))
    for source, bases in zip(svd.lifted.slices, svd.bases, strict=True):
        tails = [bases[mode].tails[ranks] for mode, ranks in ranks_by_mode.items()]
        errors += source.weight * np.max(tails, axis=0)
    return errors


def _is_truncated(svd: SliceSVD, grid: Array) -> Array:
    shape = svd.lifted.scheme.slice_shape
    by_mode = [ranks < shape[mode] for mode, ranks in _projected_ranks(svd, grid).items()]
    return np.asarray(np.any(by_mode, axis=0))


def _finest_error(svd: SliceSVD, grid: Array) -> float:
    return float(_least_errors(svd, grid)[_is_truncated(svd, grid)].min(initial=np.inf))


def svd_for_grid(
    array: Array, settings: Settings, tuples: Sequence[Ranks], progress: Progress
) -> SliceSVD:
    """One SVD with enough vectors, and enough precision, for all these tuples of ranks."""
    grid = np.array(tuples)
    shape = scheme_for(array.shape, settings).slice_shape
    limits = {}
    for mode, size in enumerate(shape):
        if grid[:, mode].min() < size:
            # A rank above what the other modes allow still needs its vectors, unless it is full.
            needed = np.where(grid[:, mode] < size, grid[:, mode], gram_size(shape, mode))
            limits[mode] = int(needed.max())
    is_whole = all(limit > _NEARLY_WHOLE * shape[mode] for mode, limit in limits.items())
    if is_whole:
        limits = {mode: shape[mode] for mode in limits}
    return lifted_svd(
        array, settings, limits, progress, lambda svd: _finest_error(svd, grid), double=is_whole
    )


def tabulate(svd: SliceSVD, tuples: Sequence[Ranks]) -> list[Statistics]:
    """The statistics at every tuple of ranks, without THOOI's sweeps."""
    lifted = svd.lifted
    grid = np.array(tuples)
    errors = bounds = np.zeros(len(grid))
    if svd.limits:
        is_coarse = _finest_error(svd, grid) > SINGLE_CORE_FLOOR * lifted.energy
        single = is_coarse and may_use_single(lifted.data.size, lifted.settings)
        table = error_table(svd, dict(sorted(svd.limits.items())), single=single)
        ranks_by_mode = _projected_ranks(svd, grid)
        errors = table[tuple(ranks_by_mode[mode] - 1 for mode in sorted(ranks_by_mode))]
        errors = np.where(_is_truncated(svd, grid), errors, 0.0)
        bounds = np.minimum(_least_errors(svd, grid), errors)
    is_iterative = any(basis.is_iterative for bases in svd.bases for basis in bases.values())
    stored = lifted.scheme.stored_values(list(grid.T))
    return [
        Statistics(
            ranks=ranks,
            slice_ranks=None,
            stored_values=int(values),
            sweeps=0,
            solver=solver_name(lifted, is_iterative=is_iterative),
            precision=lifted.data.dtype.name,
            lifted_rmse=lifted.rmse(error, lifted.size),
            lifted_entries=lifted.size,
            least_rmse=None if is_iterative else lifted.rmse(bound, lifted.size),
        )
        for ranks, values, error, bound in zip(tuples, stored, errors, bounds, strict=True)
    ]
