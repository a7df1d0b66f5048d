"""HOSVD and HOOI of a set of slices that make up one problem."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from talgebra_cli.arrays import Array, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.eigenspaces import (
    Basis,
    Solver,
    bases_by_passes,
    leading_basis,
    modes_by_passes,
)
from talgebra_cli.tucker.residuals import error_by_difference, error_by_subtraction
from talgebra_cli.tucker.slices import Slice

Bases = dict[int, Basis]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SLICES_AT_ONCE = 4
_CANCELLATION_FLOOR = 1e-9


def run_stage(
    stage: str,
    work: Callable[[Item], Outcome],
    items: Sequence[Item],
    progress: Progress,
    at_once: int = SLICES_AT_ONCE,
) -> list[Outcome]:
    finished = itertools.count(1)

    def step(item: Item) -> Outcome:
        outcome = work(item)
        progress(stage, next(finished), len(items))
        return outcome

    progress(stage, 0, len(items))
    return parallel.run(step, items, at_once)


def factors_of(bases: Mapping[int, Basis]) -> dict[int, Array]:
    return {mode: basis.kept for mode, basis in bases.items()}


def hosvd_bases(
    slices: Sequence[Slice], ranks: Mapping[int, int], solver: Solver, progress: Progress = silent
) -> list[Bases]:
    """Each slice's leading singular vectors in the modes that `ranks` names."""
    if not slices:
        return []
    by_passes = {} if solver.deflates else modes_by_passes(slices[0], ranks, solver)
    by_grams = sorted(ranks.keys() - by_passes, key=lambda mode: (-ranks[mode], mode))
    found: list[Bases] = [{} for _ in slices]
    groups = _groups(slices) if by_passes else []
    told = progress if len(groups) == 1 else silent

    def by_gram(index: int, mode: int) -> None:
        found[index][mode] = leading_basis(slices[index], mode, ranks[mode], solver)

    def in_step(group: Sequence[int]) -> None:
        each = bases_by_passes([slices[index] for index in group], by_passes, solver, told)
        for index, bases in zip(group, each, strict=True):
            found[index].update(bases)

    tasks = [functools.partial(in_step, group) for group in groups]
    # Slices share a mode's products, so threads that start on different modes do not wait.
    tasks += [functools.partial(by_gram, i, mode) for i in range(len(slices)) for mode in by_grams]
    # Deflation forms the slice, so it goes one at a time.
    at_once = 1 if solver.deflates else 2 if by_passes and slices[0].filters else 2 * SLICES_AT_ONCE
    run_stage("singular vectors", operator.call, tasks, progress, at_once)
    return [dict(sorted(bases.items())) for bases in found]


def _groups(slices: Sequence[Slice]) -> list[list[int]]:
    """The slices that can share passes over their data, a few at a time."""
    alike = defaultdict(list)
    for index, source in enumerate(slices):
        alike[id(source.data), source.is_complex].append(index)
    return [each[span] for each in alike.values() for span in spans(len(each), SLICES_AT_ONCE)]


@dataclass(frozen=True, eq=False)
class Fit:
    """Slices with their bases. Every total is weighted over the slices."""

    slices: Sequence[Slice]
    bases: Sequence[Bases]
    solver: Solver
    # No approximation at these ranks has a smaller squared error.
    least_error: float
    sweeps: int = 0
    # Each slice's squared error, where sweeps have measured it already.
    errors: Sequence[float] | None = None

    @classmethod
    def of(cls, slices: Sequence[Slice], bases: Sequence[Bases], solver: Solver) -> "Fit":
        tails = [max((basis.tail for basis in found.values()), default=0.0) for found in bases]
        return cls(slices, bases, solver, weighted(slices, tails))

    @property
    def energy(self) -> float:
        return weighted(self.slices, [source.energy for source in self.slices])

    @property
    def is_iterative(self) -> bool:
        return any(basis.is_iterative for found in self.bases for basis in found.values())

    def error(self, index: int, factors: Mapping[int, Array], core: Array) -> float:
        """One slice's squared error."""
        cancels = self.least_error < _CANCELLATION_FLOOR * self.energy
        measure = error_by_subtraction if cancels else error_by_difference
        return measure(self.slices[index], factors, core)

    def optimized(self, iterations: int, tolerance: float, progress: Progress = silent) -> "Fit":
        """Refine by HOOI, the paper's Algorithm 1. All slices sweep in step."""
        fit = self
        while fit.sweeps < iterations and any(fit.bases):
            stage = f"sweep {fit.sweeps + 1} of {iterations}"
            # The real slices come first and are the quickest, so they fill the gaps at the end.
            indices = range(len(fit.slices))[::-1]
            swept = run_stage(stage, fit._sweep, indices, progress)[::-1]
            bases, before, after = zip(*swept, strict=True)
            fit = replace(fit, bases=bases, errors=after, sweeps=fit.sweeps + 1)
            old, new = weighted(fit.slices, before), weighted(fit.slices, after)
            if tolerance and old - new <= tolerance * old:
                break
        return fit

    def _sweep(self, index: int) -> tuple[Bases, float, float]:
        old = self.bases[index]
        factors = factors_of(old)
        before = self.errors[index] if self.errors else None
        new: Bases = {}
        done = self.slices[index]
        for mode, basis in old.items():
            later = {other: factor for other, factor in factors.items() if other > mode}
            partial = Slice(done.project(later)) if later else done
            if before is None:
                before = self.error(index, factors, partial.project({mode: basis.kept}))
            found = leading_basis(partial, mode, basis.rank, self.solver)
            new[mode] = replace(found, is_iterative=found.is_iterative or basis.is_iterative)
            done = Slice(done.project({mode: found.kept}))
        assert before is not None
        after = self.error(index, factors_of(new), done.data)
        # Only rounding can raise the error; the sweep is then of no use.
        return (new, before, after) if after <= before else (old, before, before)


def weighted(slices: Sequence[Slice], amounts: Iterable[float]) -> float:
    return sum(source.weight * amount for source, amount in zip(slices, amounts, strict=True))
