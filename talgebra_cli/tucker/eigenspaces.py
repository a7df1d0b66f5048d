"""The leading left singular vectors of one unfolding of a slice, by the cheapest safe route."""

from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.tucker.krylov import (
    completed,
    expected_dimension,
    leading_eigenpairs,
    orthonormalize,
)
from talgebra_cli.tucker.lapack import eigh_descending
from talgebra_cli.tucker.products import expand, shrink
from talgebra_cli.tucker.slices import Slice

LEAST_ITERATIVE_SIZE = 768
_SMALL_MODE = 64
# In double precision, a Gram matrix cannot resolve a tail below this share of its trace.
GRAM_FLOOR = 1e-12
_TRUSTED_SPREAD = 1e-4


@dataclass(frozen=True)
class Solver:
    may_iterate: bool = False
    deflates: bool = False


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
    return size >= LEAST_ITERATIVE_SIZE and expected_dimension(rank) <= 0.6 * size


def leading_basis(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    find = _by_deflation if solver.deflates else _by_gram
    return find(source, mode, rank, solver.may_iterate)


def _by_gram(source: Slice, mode: int, rank: int, may_iterate: bool) -> Basis:
    length = source.shape[mode]
    size = min(length, source.data.size // length)
    others = tuple(axis for axis in range(len(source.shape)) if axis != mode)
    iterative = may_iterate and iterates(size, rank)
    if iterative and _gram_costs_more(source, mode, size, rank):
        values, vectors = leading_eigenpairs(
            lambda block: source.contract(source.project({mode: block}), mode),
            length,
            rank,
            source.energy,
            source.is_single,
        )
        return Basis(vectors, values, source.energy - values.sum(), rank, True)

    gram = source.gram((mode,) if size == length else others)
    if iterative:
        trace = float(np.trace(gram).real)
        values, vectors = leading_eigenpairs(gram.__matmul__, size, rank, trace, source.is_single)
        beyond = trace - values.sum()
    else:
        # The discarded vectors are the shorter way to the result when a rank is near full.
        count = size if size == length and (2 * rank > size or size <= _SMALL_MODE) else rank
        values, vectors = eigh_descending(gram, count)
        values, beyond = values[:count], values[count:].sum()
    if size < length:
        right = vectors.reshape(*(source.shape[axis] for axis in others), -1)
        vectors = completed(
            orthonormalize(source.contract(np.moveaxis(right, -1, mode), mode)), rank
        )
        values = np.pad(values, (0, rank - len(values)))
    return Basis(vectors, values, float(beyond), rank, iterative)


def _gram_costs_more(source: Slice, mode: int, size: int, rank: int) -> bool:
    """Whether forming and applying the Gram matrix costs more than two passes a step."""
    summed = [
        len(band.taps)
        for axis, band in source.filters.items()
        if (axis != mode) == (size == source.shape[mode])
    ]
    lags = int(np.prod([2 * taps - 1 for taps in summed]))
    vectors = expected_dimension(rank) * (2 if source.filters else 1)
    forming = lags * size * source.data.size / source.grams.sharers
    return bool(forming + 8 * size**2 * vectors > 4 * source.data.size * vectors)


def _by_deflation(source: Slice, mode: int, rank: int, may_iterate: bool) -> Basis:
    """A basis as accurate as the SVD's: take what the Gram matrix resolves, remove it, repeat."""
    remainder = Slice(source.project({}))
    rounding = remainder.energy * float(np.finfo(np.float64).eps) ** 2
    vectors, values, iterative = [], [], False
    missing = rank
    while missing:
        found = _by_gram(remainder, mode, missing, may_iterate)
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
