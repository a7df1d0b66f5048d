"""The singular vectors of every slice of a lifted array, to be truncated at any lower ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from talgebra_cli.arrays import Shape
from talgebra_cli.engine.lifting import Lifted
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.bases import Bases, Solver, largest_tail
from talgebra_cli.tucker.hosvd import Fit, hosvd_bases
from talgebra_cli.tucker.workspace import truncated_modes

# A slice with less than this share of the first one's energy is *faint*: its rounding hardly shows
# in the total, so its eigenproblems may be in single precision too. Empirical.
_FAINT_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class SliceSVD:
    """A lifted array with each slice's singular vectors."""

    lifted: Lifted
    # The vectors that were asked for, by mode. A matrix has them in its shorter mode alone.
    limits: dict[int, int]
    # If the slices are matrices truncated on both sides, their shorter and their longer mode.
    matrix_modes: list[int]
    bases: Sequence[Bases]
    solver: Solver
    progress: Progress

    def least_error(self) -> float:
        """A lower bound on the squared error at the limits, in working units."""
        return Fit.of(self.lifted.slices, self.bases, self.solver).least_error

    def truncated(self, ranks: Ranks, slice_ranks: Sequence[int] | None = None) -> Fit:
        """The fit at these ranks of the modes or, for matrices, at a rank for each slice."""
        shape = self.lifted.scheme.slice_shape
        if slice_ranks is None:
            common = _on_shorter_mode(shape, self.matrix_modes, truncated_modes(shape, ranks))
            ranks_by_slice = [common] * len(self.bases)
        else:
            ranks_by_slice = [dict.fromkeys(self.limits, rank) for rank in slice_ranks]
        truncated_bases = [
            {mode: bases[mode].truncated(rank) for mode, rank in mode_ranks.items()}
            for bases, mode_ranks in zip(self.bases, ranks_by_slice, strict=True)
        ]
        return Fit.of(self.lifted.slices, truncated_bases, self.solver)


def _matrix_modes(shape: Shape, limits: Mapping[int, int]) -> list[int]:
    modes = [mode for mode, size in enumerate(shape) if size > 1]
    if len(modes) == 2 and all(mode in limits for mode in modes):
        return sorted(modes, key=lambda mode: shape[mode])
    return []


def _on_shorter_mode(
    shape: Shape, matrix_modes: Sequence[int], ranks: Mapping[int, int]
) -> dict[int, int]:
    """A matrix has one set of singular values, so one projection at its lower rank does all."""
    if matrix_modes and ranks:
        shorter = matrix_modes[0]
        return {shorter: min(*ranks.values(), shape[shorter])}
    return dict(ranks)


def projected_ranks(shape: Shape, limits: Mapping[int, int]) -> dict[int, int]:
    """The modes whose vectors must be found for slices of this shape, and how many of each."""
    return _on_shorter_mode(shape, _matrix_modes(shape, limits), limits)


def first_slice_bases(
    lifted: Lifted, limits: Mapping[int, int], solver: Solver, progress: Progress
) -> Bases:
    """The HOSVD of the first slice, which is the low-pass one and has nearly all the energy."""
    ranks = projected_ranks(lifted.scheme.slice_shape, limits)
    return hosvd_bases(lifted.slices[:1], ranks, solver, progress)[0]


def slice_svd(
    lifted: Lifted,
    limits: Mapping[int, int],
    first_bases: Bases,
    solver: Solver,
    progress: Progress,
) -> SliceSVD:
    """The HOSVD of all slices. The first one's tells how much accuracy the others need."""
    shape = lifted.scheme.slice_shape
    ranks = projected_ranks(shape, limits)
    first, *others = lifted.slices
    if lifted.is_single and others:
        solver = replace(solver, faint_energy=_FAINT_SHARE * first.energy)
    error_share = first.weight * largest_tail(first_bases) / len(lifted.slices)
    other_bases = hosvd_bases(others, ranks, replace(solver, error_elsewhere=error_share), progress)
    bases = [first_bases, *other_bases]
    return SliceSVD(lifted, ranks, _matrix_modes(shape, limits), bases, solver, progress)
