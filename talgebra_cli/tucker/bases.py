"""One mode's singular vectors, and what a solver may do to find them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array


@dataclass(frozen=True)
class Solver:
    """The routes to a basis that are allowed. The default is a dense eigensolver in double."""

    may_iterate: bool = False
    # Whether to reach an SVD's accuracy, beyond what one Gram matrix resolves.
    deflates: bool = False
    # Below this energy, a single-precision slice's eigenproblems are in single precision too.
    # Such a slice is *faint*, and may also skip subspace iteration (see `eigenspaces`).
    faint_energy: float = 0.0
    # Each slice's share of the weighted squared error in slices that are already solved.
    error_elsewhere: float = 0.0


@dataclass(frozen=True, eq=False)
class Basis:
    """The leading left singular vectors of one unfolding, of which the first `rank` are in use."""

    # (mode size, count), with orthonormal columns.
    vectors: Array
    # Their squared singular values, descending.
    values: Array
    # The sum of all later squared singular values.
    beyond: float
    rank: int
    # Whether they come from an iterative solver, and so are only nearly the best.
    is_iterative: bool = False

    @property
    def factor(self) -> Array:
        return self.vectors[:, : self.rank]

    @property
    def is_complete(self) -> bool:
        """Whether the vectors span the whole mode."""
        return bool(self.vectors.shape[0] == self.vectors.shape[1])

    @property
    def tails(self) -> Array:
        """The energy that truncating this mode alone discards, at rank 0, 1, 2 and so on."""
        tails = np.append(np.cumsum(self.values[::-1])[::-1], 0.0) + self.beyond
        return np.asarray(np.maximum(tails, 0.0))

    @property
    def tail(self) -> float:
        """The energy discarded at the rank in use."""
        return float(self.tails[self.rank])

    def truncated(self, rank: int) -> "Basis":
        return replace(self, rank=min(rank, len(self.values)))


# One slice's bases, by mode.
Bases = dict[int, Basis]


def factors_of(bases: Mapping[int, Basis]) -> dict[int, Array]:
    return {mode: basis.factor for mode, basis in bases.items()}


def largest_tail(bases: Mapping[int, Basis]) -> float:
    """A lower bound on the squared error of any approximation of a slice at these ranks."""
    return max((basis.tail for basis in bases.values()), default=0.0)
