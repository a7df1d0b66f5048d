"""The leading eigenvectors of a large positive semidefinite operator, by block Lanczos.

The search space grows by one block of vectors at a time, with full reorthogonalization. It stops
by the energy that its leading Ritz vectors capture, and not by their residuals, because that
energy alone decides an approximation's error.

The *captured* energy is the sum of the `rank` largest Ritz values, and what is *left* is the trace
less that. A *gain* is a rise in the captured energy. `size` is the length of a vector, `width` the
number of vectors in a block, and `dimension` the number in the search space.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, ceil_div
from talgebra_cli.tucker.lapack import eigh_descending
from talgebra_cli.tucker.orthonormal import orthonormalize
from talgebra_cli.tucker.precision import in_precision_of

# Any fixed seed would do. It makes results repeat.
_SEED = 0
# Stop once the gain is below this share of the energy left, for each `rank` vectors added, or for
# each two blocks if that is more. Lower is more accurate and slower. Empirical: three times this
# cost 0.03 dB, where two modes were searched separately.
LEAST_GAIN = 2e-3
# A block has half the rank in vectors, but at least this many. `passes` may take narrower ones.
# Empirical.
_LEAST_BLOCK_SIZE = 24
# The blocks beyond the rank that a search takes on photographs. It is no limit: `routes` estimates
# costs from it, and the basis is allocated by it. Empirical.
_USUAL_EXTRA_BLOCKS = 6
# The captured energy is first measured at a dimension of this many times the rank. A gain takes two
# measurements, so no search converges before the next. Empirical.
_FIRST_CHECK_RANKS = 1.5
# A check costs an eigenproblem, so there are at most this many for each `rank` vectors. More
# of them stop a search sooner after it has converged. Empirical.
_CHECKS_A_RANK = 5
# Gains below this share of the trace are rounding, in single precision. Empirical.
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps) / 4
# The same in double precision. Empirical.
_DOUBLE_ROUNDING = 16 * float(np.finfo(np.float64).eps)


class Eigenpairs(NamedTuple):
    """Eigenvalues of a Gram matrix, descending, and their vectors as (size, count)."""

    values: Array
    vectors: Array


def block_size(rank: int) -> int:
    """The width of a block for an operator that is cheap to apply."""
    return max(_LEAST_BLOCK_SIZE, ceil_div(rank, 2))


def expected_dimension(rank: int) -> int:
    """About how many vectors the search takes on photographs."""
    return rank + _USUAL_EXTRA_BLOCKS * block_size(rank)


def is_negligible(
    gain: float, share: float, trace: float, captured: float, *, is_single: bool
) -> bool:
    """Whether a gain in captured energy is below this share of what is left, or is rounding."""
    rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
    return bool(gain <= max(share * (trace - captured), rounding * trace))


class Lanczos:
    """A search for the `rank` leading eigenpairs of a (size, size) operator with this trace.

    While `block` is not None, the caller applies the operator to those (size, width) vectors and
    hands the product to `absorb`. So one pass over the data can serve several searches.

    The operator is Hermitian and positive semidefinite. `size` must be well above `rank` and
    `width`: a search also ends, converged or not, when another block would not fit in the space.
    `trace` enters only the stopping rule, with `least_gain` (see `LEAST_GAIN`), so a larger one
    ends the search sooner. `is_single` keeps the basis in single precision.
    """

    def __init__(
        self, size: int, rank: int, trace: float, *, is_single: bool, width: int, least_gain: float
    ) -> None:
        self._rank = rank
        self._trace = trace
        self._is_single = is_single
        self._width = width
        self._least_gain = least_gain
        self._generator = np.random.default_rng(_SEED)
        self.block: Array | None = orthonormalize(self._generator.standard_normal((size, width)))
        # The search space's basis as rows, with room to grow.
        self._basis_rows = np.empty((0, size))
        # The operator in that basis. Only its upper triangle is filled.
        self._projected = np.zeros((0, 0))
        # The dimension and the captured energy at the last check for convergence.
        self._checked_dimension = 0
        self._captured = -np.inf

    def absorb(self, product: Array) -> None:
        """Add `block` to the search space, given the operator's product with it, and go on."""
        basis = self._extend_basis(product)
        product = in_precision_of(product, basis)
        # With Q the basis as columns, Q^H @ product is the new (dimension, width) columns of
        # Q^H A Q. Conjugating twice spares a conjugated copy of Q.
        coordinates = (basis @ product.conj()).conj()
        grown = np.pad(self._projected, (0, self._width))
        self._projected = grown.astype(np.result_type(product, np.float64), copy=False)
        self._projected[:, -self._width :] = coordinates
        has_room = len(basis) + self._width <= len(product)
        if self._has_converged() or not has_room:
            self.block = None
            return

        block = product - basis.T @ coordinates
        # The next block is the product's part outside the search space. At a breakdown that is
        # zero, so noise of the size of rounding is added to give new directions.
        rounding = np.finfo(basis.dtype).eps * np.abs(product).max() or 1.0
        block += self._generator.standard_normal(block.shape, block.real.dtype) * rounding
        for _ in range(2):  # A second Gram-Schmidt pass removes the first one's rounding.
            block -= basis.T @ (basis @ block.conj()).conj()
            block = in_precision_of(orthonormalize(block), basis)
        self.block = block

    def _extend_basis(self, product: Array) -> Array:
        """Append `block` to the basis, and return that as (dimension, size)."""
        assert self.block is not None
        dimension = len(self._projected)
        if dimension + self._width > len(self._basis_rows):
            dtype = np.dtype(np.float32 if self._is_single else np.float64)
            if np.iscomplexobj(product):
                dtype = np.result_type(dtype, np.complex64)
            rows = np.empty((dimension + expected_dimension(self._rank), len(product)), dtype)
            rows[:dimension] = self._basis_rows[:dimension]
            self._basis_rows = rows
        self._basis_rows[dimension : dimension + self._width] = self.block.T
        return self._basis_rows[: dimension + self._width]

    def _has_converged(self) -> bool:
        """Whether the vectors since the last check captured a negligible energy."""
        dimension = len(self._projected)
        added = dimension - self._checked_dimension
        if dimension < _FIRST_CHECK_RANKS * self._rank or added < self._rank / _CHECKS_A_RANK:
            return False
        captured = np.linalg.eigvalsh(self._projected, "U")[-self._rank :].sum()
        gain = captured - self._captured
        self._captured = captured
        self._checked_dimension = dimension
        share = self._least_gain * added / max(self._rank, 2 * self._width)
        return is_negligible(gain, share, self._trace, captured, is_single=self._is_single)

    def ritz_pairs(self, spare: int = 0) -> tuple[Eigenpairs, Array]:
        """The leading Ritz pairs, which capture nearly as much as the exact eigenpairs.

        Also returns the coordinates of those vectors and of `spare` further ones in the blocks so
        far, as (dimension, rank + spare). It has fewer columns if the dimension is less than that.
        """
        values, combinations = eigh_descending(self._projected, self._rank + spare)
        basis = self._basis_rows[: len(self._projected)]
        vectors = basis.T @ in_precision_of(combinations[:, : self._rank], basis)
        return Eigenpairs(values[: self._rank], orthonormalize(vectors)), combinations


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, rank: int, trace: float, *, is_single: bool
) -> Eigenpairs:
    """The leading eigenpairs of an operator that is cheap to apply."""
    search = Lanczos(
        size, rank, trace, is_single=is_single, width=block_size(rank), least_gain=LEAST_GAIN
    )
    while search.block is not None:
        search.absorb(apply(search.block))
    return search.ritz_pairs()[0]
