"""The leading eigenvectors of a large positive semidefinite operator, by block Lanczos."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.lapack import eigh_descending

_SEED = 0
_BLOCK_VALUES = 2**19
# Stop once further vectors capture less than this share of what is left, for each rank's worth.
# Three times this cost 0.03 dB, where two modes were searched apart and their errors multiplied.
LEAST_GAIN = 2e-3
# Double rounding errors that grow by less than this stay far below single precision.
_HARMLESS_GROWTH = 1e6
# Single ones that grow by less than this leave the weakest vectors a thousandth from orthogonal.
_COARSE_GROWTH = 1e4
_EPSILON = float(np.finfo(np.float64).eps)


def block_size(rank: int) -> int:
    return max(24, -(-rank // 2))


def expected_dimension(rank: int) -> int:
    """About how many vectors the search takes on photographs."""
    return rank + 6 * block_size(rank)


def _inverse_root(gram: Array) -> tuple[Array, float]:
    """What orthonormalizes vectors with this Gram matrix, and how far their rounding then grows."""
    inverse = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
    return inverse, gram.diagonal().real @ (abs(inverse) ** 2).sum(1)


def orthonormalize(vectors: Array, *, coarse: bool = False) -> Array:
    """An orthonormal basis whose first k columns span the first k given, for every k.

    It is in double precision, or if `coarse` in single where the vectors allow that.
    """
    is_single = vectors.real.dtype == np.float32
    if coarse and is_single:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            inverse, growth = _inverse_root(vectors.conj().T @ vectors)
            if growth < _COARSE_GROWTH:
                return np.asarray(vectors @ inverse)
    basis = np.array(vectors, np.result_type(vectors, np.float64), order="C")
    blocks = [basis[span] for span in row_spans(basis.shape, _BLOCK_VALUES)]
    # Cholesky runs at the speed of a matrix product, and its second pass shows if it held.
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(2):
            gram = functools.reduce(np.add, (block.conj().T @ block for block in blocks))
            inverse, growth = _inverse_root(gram)
            for block in blocks:
                block[...] = block @ inverse
            if is_single and growth < _HARMLESS_GROWTH:
                return basis
        if np.linalg.norm(gram - np.eye(len(inverse))) < 0.1:
            return basis
    return np.linalg.qr(vectors.astype(basis.dtype, copy=False)).Q


def completed(vectors: Array, count: int) -> Array:
    """Orthonormal columns with seeded ones added, up to `count`."""
    size, present = vectors.shape
    if present >= count:
        return vectors
    filler = np.random.default_rng(_SEED).standard_normal((size, count - present))
    return np.hstack([vectors, np.linalg.qr(np.hstack([vectors, filler])).Q[:, present:]])


class Lanczos:
    """A search for the `rank` leading eigenpairs of an operator with this trace.

    While `block` is not None, the caller applies the operator to it and hands that to `absorb`.
    """

    def __init__(
        self, size: int, rank: int, trace: float, is_single: bool, width: int, least_gain: float
    ) -> None:
        self.rank, self.trace, self.is_single = rank, trace, is_single
        self.width, self.least_gain = width, least_gain
        self._generator = np.random.default_rng(_SEED)
        self.block: Array | None = orthonormalize(self._generator.standard_normal((size, width)))
        # The basis as rows, with room to grow.
        self._rows = np.empty((0, size))
        self._projected = np.zeros((0, 0))
        self._checked, self._captured = 0, -np.inf

    def absorb(self, image: Array) -> None:
        assert self.block is not None
        basis = self._extended(self.block, image)
        image = in_precision_of(image, basis)
        coordinates = (basis @ image.conj()).conj()
        self._projected = np.pad(self._projected, (0, self.width)).astype(
            np.result_type(image, np.float64), copy=False
        )
        self._projected[:, -self.width :] = coordinates
        if self._has_converged() or len(basis) + self.width > len(image):
            self.block = None
            return
        block = image - basis.T @ coordinates
        # Once the range is exhausted, rounding-sized noise supplies fresh directions.
        rounding = np.finfo(basis.dtype).eps * np.abs(image).max() or 1.0
        block += self._generator.standard_normal(block.shape, block.real.dtype) * rounding
        for _ in range(2):
            block -= basis.T @ (basis @ block.conj()).conj()
            block = in_precision_of(orthonormalize(block), basis)
        self.block = block

    def _extended(self, block: Array, image: Array) -> Array:
        count = len(self._projected)
        if count + self.width > len(self._rows):
            kind = np.result_type(image, np.float64)
            if self.is_single:
                kind = np.dtype(np.complex64 if kind.kind == "c" else np.float32)
            rows = np.empty((count + expected_dimension(self.rank), len(block)), kind)
            rows[:count] = self._rows[:count]
            self._rows = rows
        self._rows[count : count + self.width] = block.T
        return self._rows[: count + self.width]

    def _has_converged(self) -> bool:
        count = len(self._projected)
        if count < 1.5 * self.rank or count - self._checked < self.rank / 5:
            return False
        before, added = self._captured, count - self._checked
        self._checked = count
        self._captured = np.linalg.eigvalsh(self._projected, "U")[-self.rank :].sum()
        enough = self.least_gain * added / max(self.rank, 2 * self.width)
        return is_negligible(
            self._captured - before, enough, self.trace, self._captured, self.is_single
        )

    def eigenpairs(self, spare: int = 0) -> tuple[Array, Array, Array]:
        """Values, descending, and vectors that capture nearly as much as the exact ones.

        Last come the vectors, and `spare` further ones, as combinations of the blocks so far.
        """
        values, rotation = eigh_descending(self._projected, self.rank + spare)
        basis = self._rows[: len(self._projected)]
        vectors = basis.T @ in_precision_of(rotation[:, : self.rank], basis)
        return values[: self.rank], orthonormalize(vectors), rotation


def is_negligible(
    gain: float, share: float, trace: float, captured: float, is_single: bool
) -> bool:
    """Whether a gain in captured energy is below this share of what is left, or is rounding."""
    rounding = float(np.finfo(np.float32).eps) / 4 if is_single else 16 * _EPSILON
    return bool(gain <= max(share * (trace - captured), rounding * trace))


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, rank: int, trace: float, is_single: bool
) -> tuple[Array, Array]:
    """The leading values and vectors of an operator that is cheap to apply."""
    search = Lanczos(size, rank, trace, is_single, block_size(rank), LEAST_GAIN)
    while search.block is not None:
        search.absorb(apply(search.block))
    return search.eigenpairs()[:2]
