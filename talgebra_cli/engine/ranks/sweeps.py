"""One method over a grid of ranks, from one decomposition."""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.approximation import Figures, solver_name
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import SINGLE_CORE_FLOOR, error_table
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import Spectra, analyse, may_use_single
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress

# Above this share of every mode, the whole core is quicker than a part and what it leaves out.
_NEARLY_WHOLE = 0.6


def _working_ranks(spectra: Spectra, grid: Array) -> dict[int, Array]:
    if spectra.matrix_modes:
        return {spectra.matrix_modes[0]: grid[:, spectra.matrix_modes].min(axis=1)}
    return {mode: np.minimum(grid[:, mode], limit) for mode, limit in spectra.limits.items()}


def _least_errors(spectra: Spectra, grid: Array) -> Array:
    ranks = _working_ranks(spectra, grid)
    errors = np.zeros(len(grid))
    for source, bases in zip(spectra.slices, spectra.bases, strict=True):
        errors += source.weight * np.max([bases[m].tails[r] for m, r in ranks.items()], axis=0)
    return errors


def _is_truncated(spectra: Spectra, grid: Array) -> Array:
    ranks = _working_ranks(spectra, grid)
    return np.asarray(np.any([ranks[m] < spectra.scheme.slice_shape[m] for m in ranks], axis=0))


def _finest_error(spectra: Spectra, grid: Array) -> float:
    return float(_least_errors(spectra, grid)[_is_truncated(spectra, grid)].min(initial=np.inf))


def analyse_grid(
    array: Array, settings: Settings, tuples: Sequence[Ranks], progress: Progress
) -> Spectra:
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
    return analyse(
        array, settings, limits, progress, lambda s: _finest_error(s, grid), double=is_whole
    )


def tabulate(spectra: Spectra, tuples: Sequence[Ranks]) -> list[Figures]:
    """The unoptimised figures at every rank tuple."""
    grid = np.array(tuples)
    errors = bounds = np.zeros(len(grid))
    if spectra.limits:
        ranks = _working_ranks(spectra, grid)
        single = may_use_single(spectra.data.size, spectra.settings)
        single &= _finest_error(spectra, grid) > SINGLE_CORE_FLOOR * spectra.energy
        table = error_table(spectra, dict(sorted(spectra.limits.items())), single=single)
        errors = table[tuple(ranks[mode] - 1 for mode in sorted(ranks))]
        errors = errors * _is_truncated(spectra, grid)
        bounds = np.minimum(_least_errors(spectra, grid), errors)
    is_iterative = any(basis.is_iterative for bases in spectra.bases for basis in bases.values())
    entries = spectra.data.size * spectra.scheme.copies
    stored = spectra.scheme.stored_values(list(grid.T))
    return [
        Figures(
            ranks=ranks,
            slice_ranks=None,
            stored_values=int(values),
            sweeps=0,
            solver=solver_name(spectra, is_iterative),
            precision=spectra.data.dtype.name,
            lifted_rmse=spectra.rmse(error, entries),
            lifted_entries=entries,
            least_rmse=None if is_iterative else spectra.rmse(bound, entries),
        )
        for ranks, values, error, bound in zip(tuples, stored, errors, bounds, strict=True)
    ]
