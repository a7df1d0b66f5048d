"""The higher-order SVD (Section II-B of the paper) of a set of slices that make up one problem."""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from talgebra_cli.arrays import Array, spans
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.bases import Bases, Solver, largest_tail
from talgebra_cli.tucker.eigenspaces import bases_by_passes, leading_basis
from talgebra_cli.tucker.residuals import error_by_difference, error_by_subtraction
from talgebra_cli.tucker.routes import modes_by_passes
from talgebra_cli.tucker.slices import Slice
from talgebra_cli.tucker.stages import SLICES_AT_ONCE, run_stage

# Below this share of the energy, |slice|^2 - |core|^2 keeps too few of float64's 16 digits.
_CANCELLATION_FLOOR = 1e-9
# The most tasks at once where filtered slices make passes over the data. It bounds the memory of
# their sketches. `passes` defines both terms.
_GROUPS_AT_ONCE = 2


def hosvd_bases(
    slices: Sequence[Slice], ranks: Mapping[int, int], solver: Solver, progress: Progress = silent
) -> list[Bases]:
    """Each slice's leading left singular vectors, in the modes that `ranks` names."""
    if not slices:
        return []
    pass_ranks = {} if solver.deflates else modes_by_passes(slices[0], ranks, solver)
    gram_modes = sorted(ranks.keys() - pass_ranks, key=lambda mode: (-ranks[mode], mode))
    groups = _groups_that_share_passes(slices) if pass_ranks else []
    all_bases: list[Bases] = [{} for _ in slices]

    def solve_mode(index: int, mode: int) -> None:
        all_bases[index][mode] = leading_basis(slices[index], mode, ranks[mode], solver)

    def solve_group(group: Sequence[int]) -> None:
        members = [slices[index] for index in group]
        # Several groups would fight over one progress bar.
        group_progress = progress if len(groups) == 1 else silent
        group_bases = bases_by_passes(members, pass_ranks, solver, group_progress)
        for index, bases in zip(group, group_bases, strict=True):
            all_bases[index].update(bases)

    tasks = [functools.partial(solve_group, group) for group in groups]
    # Slices share a mode's products, so threads that start on different modes do not wait.
    for index in range(len(slices)):
        tasks += [functools.partial(solve_mode, index, mode) for mode in gram_modes]
    if solver.deflates:
        at_once = 1  # Deflation forms the slice.
    elif pass_ranks and slices[0].filters:
        at_once = _GROUPS_AT_ONCE
    else:
        at_once = 2 * SLICES_AT_ONCE
    run_stage("singular vectors", operator.call, tasks, progress, at_once)
    return [dict(sorted(bases.items())) for bases in all_bases]


def _groups_that_share_passes(slices: Sequence[Slice]) -> list[list[int]]:
    """The indices of slices that have the same data and are all real or all complex, in groups."""
    alike = defaultdict(list)
    for index, source in enumerate(slices):
        alike[id(source.data), source.is_complex].append(index)
    return [
        indices[span] for indices in alike.values() for span in spans(len(indices), SLICES_AT_ONCE)
    ]


def weighted_sum(slices: Sequence[Slice], amounts: Iterable[float]) -> float:
    """The whole problem's energy or squared error, from each slice's."""
    return sum(source.weight * amount for source, amount in zip(slices, amounts, strict=True))


@dataclass(frozen=True, eq=False)
class Fit:
    """Slices with their truncated bases. Every total is weighted over the slices."""

    slices: Sequence[Slice]
    bases: Sequence[Bases]
    solver: Solver
    # No approximation at these ranks has a smaller squared error.
    least_error: float
    # The HOOI sweeps that were made.
    sweeps: int = 0
    # Each slice's squared error, where sweeps have measured it already.
    errors: Sequence[float] | None = None

    @classmethod
    def of(cls, slices: Sequence[Slice], bases: Sequence[Bases], solver: Solver) -> "Fit":
        """The fit of HOSVD's own bases, whose tails bound the error."""
        return cls(slices, bases, solver, weighted_sum(slices, map(largest_tail, bases)))

    @property
    def energy(self) -> float:
        return weighted_sum(self.slices, [source.energy for source in self.slices])

    @property
    def is_iterative(self) -> bool:
        return any(basis.is_iterative for bases in self.bases for basis in bases.values())

    def error(self, index: int, factors: Mapping[int, Array], core: Array) -> float:
        """One slice's squared error, by the cheapest measure that is accurate."""
        if self.least_error < _CANCELLATION_FLOOR * self.energy:
            return error_by_subtraction(self.slices[index], factors, core)
        return error_by_difference(self.slices[index], factors, core)
