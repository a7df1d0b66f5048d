"""The leading left singular vectors of one unfolding of a slice, by the cheapest safe route."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker import passes
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.krylov import (
    completed,
    expected_dimension,
    leading_eigenpairs,
    orthonormalize,
)
from talgebra_cli.tucker.lapack import eigh_descending
from talgebra_cli.tucker.products import expand, shrink
from talgebra_cli.tucker.slices import Slice, contract_together

LEAST_ITERATIVE_SIZE = 768
_SMALL_MODE = 64
# In double precision, a Gram matrix cannot resolve a tail below this share of its trace.
GRAM_FLOOR = 1e-12
_TRUSTED_SPREAD = 1e-4
# The vectors that polishing a mode passes over the data, for each one kept.
_POLISHING = 1.5
# The share of the energy from which one component stands for all.
_ONE_COMPONENT = 0.75
# The share of a search's vectors that narrow blocks need.
_NARROW_BLOCKS = 0.7
# Operations for each sample, to take one real vector there and back.
_PASS_COST = 4


@dataclass(frozen=True)
class Solver:
    may_iterate: bool = False
    deflates: bool = False
    # Below this energy, a single-precision slice's eigenproblems are in single precision too.
    faint_energy: float = 0.0
    # Each slice's share of the weighted error in slices that are done. Beside that too, a search's
    # further gains must be worth having.
    error_elsewhere: float = 0.0


@dataclass(frozen=True, eq=False)
class Basis:
    """Singular vectors, of which the first `rank` are in use.

    `values` are their squared singular values, and `beyond` is the sum of all later ones.
    """

    vectors: Array
    values: Array
    beyond: float
    rank: int
    is_iterative: bool = False

    @property
    def kept(self) -> Array:
        return self.vectors[:, : self.rank]

    @property
    def is_complete(self) -> bool:
        return bool(self.vectors.shape[0] == self.vectors.shape[1])

    @property
    def tails(self) -> Array:
        """The energy discarded at rank 0, 1, 2 and so on."""
        tails = np.append(np.cumsum(self.values[::-1])[::-1], 0.0) + self.beyond
        return np.asarray(np.maximum(tails, 0.0))

    @property
    def tail(self) -> float:
        return float(self.tails[self.rank])

    def truncated(self, rank: int) -> "Basis":
        return replace(self, rank=min(rank, len(self.values)))


def iterates(size: int, rank: int) -> bool:
    """Whether block Lanczos beats a dense eigensolver on a Gram matrix of this size."""
    # The larger the matrix, the more the dense solver waits for memory.
    share = min(max(size / 2500, 0.6), 1.0)
    return size >= LEAST_ITERATIVE_SIZE and expected_dimension(rank) <= share * size


def leading_basis(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    find = _by_deflation if solver.deflates else _by_gram
    return find(source, mode, rank, solver)


def _gram_size(source: Slice, mode: int) -> int:
    return min(source.shape[mode], source.data.size // source.shape[mode])


def modes_by_passes(source: Slice, ranks: Mapping[int, int], solver: Solver) -> dict[int, int]:
    """The modes and ranks for which passes over the data are less work than Gram matrices."""
    sizes = {mode: _gram_size(source, mode) for mode in ranks}
    modes = [mode for mode in ranks if solver.may_iterate and iterates(sizes[mode], ranks[mode])]
    planes, samples = 1 + bool(source.filters), source.data.size
    by_grams = by_passes = 0.0
    for mode in _in_search_order(source, {mode: ranks[mode] for mode in modes}):
        is_own = sizes[mode] == source.shape[mode]
        taps = [len(band.taps) for axis, band in source.filters.items() if (axis != mode) == is_own]
        products = math.prod(taps) * len(taps) if taps else 1
        vectors = expected_dimension(ranks[mode])
        by_grams += products * sizes[mode] * samples / source.grams.sharers
        by_grams += (8 if source.filters else 4) * sizes[mode] ** 2 * vectors
        # Later modes start from what the first has seen.
        passed = _POLISHING * ranks[mode] if by_passes else _NARROW_BLOCKS * vectors
        by_passes += _PASS_COST * planes * samples * passed
    return {mode: ranks[mode] for mode in modes if by_passes < by_grams}


def _is_nearly_a_matrix(source: Slice, modes: tuple[int, int]) -> bool:
    """Whether the other modes hold about one component. A matrix's one side fixes its other."""
    others = tuple(mode for mode in range(len(source.shape)) if mode not in modes)
    if math.prod(source.shape[mode] for mode in others) > _SMALL_MODE:
        return False
    values = np.linalg.eigvalsh(source.gram(others))
    return bool(values[-1] >= _ONE_COMPONENT * values.sum())


def _in_search_order(source: Slice, ranks: Mapping[int, int]) -> list[int]:
    """The highest rank first, since its search sees the most of the others; then the shorter."""
    return sorted(ranks, key=lambda mode: (-ranks[mode], source.shape[mode]))


def _following(
    slices: Sequence[Slice],
    seen: Sequence[Slice],
    modes: tuple[int, int],
    rank: int,
    solver: Solver,
) -> list[passes.Pairs]:
    """The second mode's vectors, from what the first one's search has seen of each slice."""
    mode, alone = modes[1], replace(solver, error_elsewhere=0)
    starts = parallel.run(lambda part: _by_gram(part, mode, rank, alone), seen)
    found = {
        index: passes.Pairs(start.values[:rank], start.kept) for index, start in enumerate(starts)
    }
    rough = [
        index
        for index in found
        if slices[index].energy >= solver.faint_energy
        or not _is_nearly_a_matrix(seen[index], modes)
    ]
    sources, vectors = [slices[i] for i in rough], [starts[i].kept for i in rough]
    found.update(
        zip(rough, passes.polish(sources, mode, vectors, solver.error_elsewhere), strict=True)
    )
    return list(found.values())


def bases_by_passes(
    slices: Sequence[Slice], ranks: Mapping[int, int], solver: Solver, progress: Progress = silent
) -> list[dict[int, Basis]]:
    """The bases of slices of the same data, without Gram matrices."""
    first, *later = _in_search_order(slices[0], ranks)
    leading, seen = passes.search(
        slices, first, ranks[first], solver.error_elsewhere, progress, leads=bool(later)
    )
    found = {first: leading}
    for mode in later:
        found[mode] = _following(slices, seen, (first, mode), ranks[mode], solver)
    return [
        {
            mode: Basis(vectors, values, source.energy - values.sum(), ranks[mode], True)
            for mode, (values, vectors) in zip(found, pairs, strict=True)
        }
        for source, *pairs in zip(slices, *found.values(), strict=True)
    ]


def _by_gram(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    if modes_by_passes(source, {mode: rank}, solver):
        return bases_by_passes([source], {mode: rank}, solver)[0][mode]
    length, size = source.shape[mode], _gram_size(source, mode)
    others = tuple(axis for axis in range(len(source.shape)) if axis != mode)
    iterative = solver.may_iterate and iterates(size, rank)
    kept = (mode,) if size == length else others
    is_faint = solver.faint_energy > 0 and source.energy < solver.faint_energy
    if iterative:
        apply, trace = source.grams.operator(kept, source.filters, coarse=is_faint)
        values, vectors = leading_eigenpairs(apply, size, rank, trace, source.is_single)
        beyond = trace - values.sum()
    else:
        gram = source.gram(kept, coarse=is_faint)
        # The discarded vectors are the shorter way to the result when a rank is near full.
        count = size if size == length and (2 * rank > size or size <= _SMALL_MODE) else rank
        values, vectors = eigh_descending(gram, count)
        values, beyond = values[:count], values[count:].sum()
    if size < length:
        right = vectors.reshape(*(source.shape[axis] for axis in others), -1)
        (left,) = contract_together([source], [np.moveaxis(right, -1, mode)], mode)
        # These can rival the data in size, so they have no more digits than it.
        vectors = in_precision_of(completed(orthonormalize(left), rank), source.data)
        values = np.pad(values, (0, rank - len(values)))
    return Basis(vectors, values, float(beyond), rank, iterative)


def _by_deflation(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    """A basis as accurate as the SVD's: take what the Gram matrix resolves, remove it, repeat."""
    remainder = Slice(source.project({}))
    rounding = remainder.energy * float(np.finfo(np.float64).eps) ** 2
    vectors, values, iterative = [], [], False
    missing = rank
    while missing:
        found = _by_gram(remainder, mode, missing, solver)
        iterative |= found.is_iterative
        count = missing
        if found.tail < GRAM_FLOOR * remainder.energy and remainder.energy > rounding:
            count = int(np.sum(found.values[:missing] >= _TRUSTED_SPREAD * found.values[0]))
        vectors.append(found.vectors[:, :count])
        values.append(found.values[:count])
        missing -= count
        factor = {mode: np.linalg.qr(np.hstack(vectors)).Q}
        remainder = Slice(remainder.data - expand(shrink(remainder.data, factor), factor))
    return Basis(factor[mode], np.concatenate(values), remainder.energy, rank, iterative)
