"""TSVD, THOSVD and THOOI of a TArray: an ordinary decomposition of each distinct slice."""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.algebra.tarray import TArray, require_tarrays
from talgebra_cli.arrays import Array, scale_of
from talgebra_cli.errors import UsageError
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.eigenspaces import GRAM_FLOOR, Solver
from talgebra_cli.tucker.hosvd import Fit, factors_of, hosvd_bases
from talgebra_cli.tucker.slices import Slice


class _Distinct:
    """One slice of each conjugate pair. Conjugating its result for the other keeps factors real."""

    def __init__(self, array: TArray) -> None:
        self._array = array
        count = len(array._slices)
        partners = array._transform.partners if array._is_real else None
        self._partners = partners or list(range(count))
        self._places = [place for place in range(count) if place <= self._partners[place]]
        self.counts = [1 + (self._partners[place] != place) for place in self._places]
        self.slices = [
            array._slices[place].real if partners and count == 1 else array._slices[place]
            for place, count in zip(self._places, self.counts, strict=True)
        ]

    def assemble(self, pieces: Sequence[Array]) -> TArray:
        by_place = {
            self._partners[p]: piece.conj() for p, piece in zip(self._places, pieces, strict=True)
        }
        by_place |= dict(zip(self._places, pieces, strict=True))
        return self._array._with_slices(np.array([by_place[place] for place in sorted(by_place)]))


def _require_matrix(matrix: TArray) -> None:
    require_tarrays(matrix)
    if len(matrix.shape) != 2:
        raise UsageError(
            f"an array of shape {matrix.shape} is no t-matrix; use thosvd, or unfold it"
        )


def tsvd(matrix: TArray, *, full_matrices: bool = False) -> tuple[TArray, TArray, TArray]:
    """U, S and V with matrix = U @ S @ V.H. The singular t-scalars descend S's diagonal."""
    _require_matrix(matrix)
    distinct = _Distinct(matrix)
    lefts, diagonals, rights = [], [], []
    for piece in distinct.slices:
        left, values, right = np.linalg.svd(piece, full_matrices)
        diagonal = np.zeros((left.shape[1], len(right)))
        np.fill_diagonal(diagonal, values)
        lefts.append(left)
        diagonals.append(diagonal)
        rights.append(right.conj().T)
    return distinct.assemble(lefts), distinct.assemble(diagonals), distinct.assemble(rights)


def canonical_svd(matrix: TArray) -> tuple[TArray, Array, TArray]:
    """U, values and V with matrix = sum of values[i] * U[:, [i]] @ V[:, [i]].H, values descending.

    Each term has canonical rank and norm one, so these are the singular triplets of the matrix
    representation: the TSVD's, split by the rank-one idempotents.
    """
    left, diagonal, right = tsvd(matrix)
    values = np.abs(np.diagonal(diagonal._slices, axis1=1, axis2=2))
    order = np.argsort(-values.ravel(), kind="stable")
    owners, columns = np.divmod(order, values.shape[1])
    is_own = owners == np.arange(len(values))[:, None, None]
    left, right = (
        f._with_slices(f._slices[..., columns] * is_own, is_real=False) for f in (left, right)
    )
    return left, values.ravel()[order], right


def thosvd(tensor: TArray, ranks: Sequence[int] | None = None) -> tuple[TArray, list[TArray]]:
    """The core, and one factor of orthonormal columns a mode. Ranks left off the end are full."""
    return thooi(tensor, ranks or (), iterations=0)


def thooi(
    tensor: TArray, ranks: Sequence[int], *, iterations: int = 10, tolerance: float = 1e-4
) -> tuple[TArray, list[TArray]]:
    """THOSVD, then at most `iterations` sweeps, until the relative gain is below `tolerance`."""
    require_tarrays(tensor)
    shape = tensor.shape
    whole = (*ranks, *shape[len(ranks) :])
    if (
        len(shape) < 2
        or len(whole) > len(shape)
        or not all(0 < r <= n for r, n in zip(whole, shape, strict=True))
    ):
        raise UsageError(
            f"ranks {tuple(ranks)} do not fit {shape}: "
            "each of two or more modes takes 1 to its size"
        )
    distinct = _Distinct(tensor)
    scale = scale_of(np.abs(tensor._slices).max())
    slices = [
        Slice(piece / scale, count)
        for piece, count in zip(distinct.slices, distinct.counts, strict=True)
    ]
    with parallel.threads():
        for solver in (Solver(), Solver(deflates=True)):
            fit = Fit.of(slices, hosvd_bases(slices, dict(enumerate(whole)), solver), solver)
            if fit.least_error >= GRAM_FLOOR * fit.energy:
                break
        factors = [factors_of(bases) for bases in fit.optimized(iterations, tolerance).bases]
        cores = [source.project(own) * scale for source, own in zip(slices, factors, strict=True)]
    by_mode = [distinct.assemble([own[mode] for own in factors]) for mode in range(len(shape))]
    return distinct.assemble(cores), by_mode
