"""T-scalars, t-vectors, t-matrices and g-tensors: one array type."""

import math
import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.algebra.transforms import Transform, TransformSpec
from talgebra_cli.arrays import Array, Shape, scale_of
from talgebra_cli.errors import UsageError

_EPSILON = float(np.finfo(np.float64).eps)
# The order relation forgives this much rounding, relative to the largest eigenvalue.
_ORDER_TOLERANCE = 1e-12


class NotATArrayError(UsageError, TypeError):
    """A plain array where t-scalars are needed."""


def require_tarrays(*operands: object) -> None:
    for operand in operands:
        if not isinstance(operand, TArray):
            raise NotATArrayError(
                f"expected a TArray, not {type(operand).__name__}; use TArray(entries, order) if "
                "the first axes hold the t-scalars, or algebra.lift(image) for an image"
            )


class TArray:
    """An immutable array of t-scalars. The first `order` axes of `entries` hold each t-scalar.

    With no further axes it is a t-scalar, with one a t-vector, with two a t-matrix, and with
    more a g-tensor. `transform` is "fourier", "cosine" or one invertible matrix a t-scalar axis;
    where it is matrices, `order` defaults to their number, and otherwise to 1.
    """

    __array_ufunc__ = None  # So that numpy's scalars leave `2.0 * x` to this class.

    def __init__(
        self, entries: ArrayLike, order: int | None = None, transform: TransformSpec = "fourier"
    ) -> None:
        values = np.asarray(entries)
        if order is None:
            order = len(transform) if isinstance(transform, list | tuple) else 1
        if values.dtype.kind not in "biufc" or not 0 <= order <= values.ndim or not values.size:
            raise UsageError(
                f"cannot take {order} t-scalar axes from {values.dtype} of shape {values.shape}; "
                "give a non-empty numeric array with the t-scalar axes first"
            )
        self.entries: Array = values.astype(
            np.complex128 if values.dtype.kind == "c" else np.float64
        )
        self.entries.flags.writeable = False
        self.tscalar_shape: Shape = values.shape[:order]
        self.shape: Shape = values.shape[order:]
        if not isinstance(transform, Transform):
            transform = Transform(self.tscalar_shape, transform)
        self._transform: Transform = transform

    def __repr__(self) -> str:
        return f"<TArray of shape {self.shape} over t-scalars of shape {self.tscalar_shape}>"

    @property
    def transform(self) -> tuple[Array, ...]:
        return self._transform.matrices

    @cached_property
    def _slices(self) -> Array:
        slices = self._transform.forward(self.entries)
        slices.flags.writeable = False
        return slices

    @property
    def _is_real(self) -> bool:
        """Whether the slices pair up as conjugates, so that every result is real too."""
        return self._transform.partners is not None and not np.iscomplexobj(self.entries)

    def _with_entries(self, entries: Array) -> "TArray":
        return TArray(entries, len(self.tscalar_shape), self._transform)

    def _with_slices(self, slices: Array, is_real: bool | None = None) -> "TArray":
        entries = self._transform.backward(np.asarray(slices))
        return self._with_entries(
            entries.real if (self._is_real if is_real is None else is_real) else entries
        )

    def _check(self, other: "TArray") -> None:
        require_tarrays(other)
        if not self._transform.matches(other._transform):
            raise UsageError("the operands differ in t-scalar shape or transform; use one algebra")

    def _matrices(self) -> Array:
        """The slices as matrices: a t-scalar is 1 x 1, and a t-vector a column."""
        if len(self.shape) > 2:
            raise UsageError(f"a g-tensor of shape {self.shape} is no t-matrix; unfold it first")
        return self._slices.reshape(len(self._slices), *(*self.shape, 1, 1)[:2])

    def _aligned(self, other: "TArray") -> tuple[Array, Array]:
        """Both arrays' slices, with the modes lined up as numpy broadcasts them."""
        self._check(other)
        modes = max(len(self.shape), len(other.shape))
        first, second = (
            each._slices.reshape(-1, *(1,) * (modes - len(each.shape)), *each.shape)
            for each in (self, other)
        )
        return first, second

    def __getitem__(self, index: Any) -> "TArray":
        """Index the modes, as in numpy."""
        flat = np.moveaxis(self.entries.reshape(-1, *self.shape), 0, -1)
        taken = np.moveaxis(flat[*(index if isinstance(index, tuple) else (index,)), :], -1, 0)
        return self._with_entries(taken.reshape(self.tscalar_shape + taken.shape[1:]))

    def __add__(self, other: "TArray") -> "TArray":
        self._check(other)
        if self.shape != other.shape:
            raise UsageError(f"cannot add arrays of shapes {self.shape} and {other.shape}")
        return self._with_entries(self.entries + other.entries)

    def __neg__(self) -> "TArray":
        return self._with_entries(-self.entries)

    def __sub__(self, other: "TArray") -> "TArray":
        self._check(other)
        return self + -other

    def _refuse(self, other: object) -> NoReturn:
        require_tarrays(other)
        raise AssertionError("a TArray on the left has answered already")

    __radd__ = __rsub__ = __rmatmul__ = _refuse

    def __mul__(self, other: "TArray | complex") -> "TArray":
        """The t-scalar product, entry by entry with broadcasting; or the product with a number."""
        if isinstance(other, numbers.Number):
            return self._with_entries(self.entries * other)
        if not isinstance(other, TArray):
            self._refuse(other)
        return self._with_slices(
            np.multiply(*self._aligned(other)), self._is_real and other._is_real
        )

    __rmul__ = __mul__

    def __truediv__(self, other: "TArray | complex") -> "TArray":
        """The product with each t-scalar's inverse, entry by entry; or the quotient by a number."""
        if isinstance(other, numbers.Number):
            return self.__mul__(1 / np.asarray(other).item())
        require_tarrays(other)
        return self * other**-1

    def __rtruediv__(self, other: complex) -> "TArray":
        return self**-1 * other

    def __pow__(self, exponent: float) -> "TArray":
        """Each t-scalar's power, as `*` multiplies; a fractional one is the principal value."""
        if not isinstance(exponent, numbers.Real):
            raise NotATArrayError(
                f"the exponent must be a real number, not {type(exponent).__name__}"
            )
        moduli = np.abs(self._slices)
        rounding = moduli.max(axis=0) * len(moduli) * _EPSILON
        if exponent < 0 and (moduli <= rounding).any():
            raise np.linalg.LinAlgError("a t-scalar has an eigenvalue of zero, and so no inverse")
        if float(exponent).is_integer():
            return self._with_slices(self._slices ** int(exponent))
        # Rounding must not move an eigenvalue off zero, or across the negative axis.
        is_on_axis = np.abs(self._slices.imag) <= rounding
        values = np.where(is_on_axis, self._slices.real * (moduli > rounding), self._slices) + 0j
        is_negative = is_on_axis & (values.real < 0)
        return self._with_slices(values ** float(exponent), self._is_real and not is_negative.any())

    def __matmul__(self, other: "TArray") -> "TArray":
        """A t-matrix times a t-matrix or a t-vector."""
        self._check(other)
        if len(self.shape) != 2 or self.shape[1:] != other.shape[:1]:
            raise UsageError(f"cannot multiply arrays of shapes {self.shape} and {other.shape}")
        product = (self._slices @ other._matrices()).reshape(-1, self.shape[0], *other.shape[1:])
        return self._with_slices(product, self._is_real and other._is_real)

    def __abs__(self) -> "TArray":
        """The t-scalar-valued modulus of each entry."""
        return self._with_slices(np.abs(self._slices))

    def __le__(self, other: "TArray") -> bool:
        """The partial order: whether other - self is nonnegative in every entry."""
        first, second = self._aligned(other)
        slack = _ORDER_TOLERANCE * max(np.abs(first).max(), np.abs(second).max())
        are_real = max(np.abs(first.imag).max(), np.abs(second.imag).max()) <= slack
        return bool(are_real and (second - first).real.min() >= -slack)

    def __ge__(self, other: "TArray") -> bool:
        self._check(other)
        return other <= self

    def is_nonnegative(self) -> bool:
        return self >= 0 * self

    def conj(self) -> "TArray":
        """The conjugate of each entry."""
        return self._with_slices(self._slices.conj())

    @property
    def H(self) -> "TArray":  # noqa: N802
        """The conjugate transpose. That of a t-vector is a t-matrix of one row."""
        return self._with_slices(self._matrices().conj().mT) if self.shape else self.conj()

    @property
    def T(self) -> "TArray":  # noqa: N802
        """The transpose, which conjugates nothing. That of a t-vector is a t-matrix of one row."""
        rows, columns = self._matrices().shape[1:]
        entries = self.entries.reshape(*self.tscalar_shape, rows, columns)
        return self._with_entries(entries.mT) if self.shape else self

    def eigenvalues(self) -> Array:
        """The transform of `entries`: each t-scalar's eigenvalues, in its place."""
        return self._slices.reshape(self.entries.shape)

    def trace(self) -> complex:
        """The trace of the matrix representation: for a t-scalar, the sum of its eigenvalues."""
        total = complex(np.trace(self._matrices(), axis1=1, axis2=2).sum())
        return total.real if self._is_real else total

    def _slice_norms(self) -> Array:
        moduli = np.abs(self._slices).reshape(len(self._slices), -1)
        scale = scale_of(moduli.max())
        return np.asarray(np.linalg.norm(moduli / scale, axis=1) * scale)

    def t_norm(self) -> "TArray":
        """The t-scalar-valued Frobenius norm."""
        return self._with_slices(self._slice_norms())

    def norm(self) -> float:
        """The canonical Frobenius norm: that of the matrix representation."""
        return math.hypot(*self._slice_norms())

    def _significant(self, values: Array) -> Array:
        """The singular values above one threshold for all slices, as numpy would set it."""
        longest = len(values) * max(self.shape, default=1)
        return np.asarray(values > values.max() * longest * _EPSILON)

    def _slice_ranks(self) -> Array:
        return np.asarray(self._significant(np.linalg.svdvals(self._matrices())).sum(axis=1))

    def t_rank(self) -> "TArray":
        """The t-scalar-valued rank, whose eigenvalues are the slices' ranks."""
        return self._with_slices(self._slice_ranks())

    def rank(self) -> int:
        """The canonical rank: that of the matrix representation."""
        return int(self._slice_ranks().sum())

    def inverse(self) -> "TArray":
        """The inverse of a t-scalar or square t-matrix, or else numpy.linalg.LinAlgError."""
        count, rows, columns = self._matrices().shape
        if rows != columns or self.rank() < count * rows:
            raise np.linalg.LinAlgError("the array has no inverse; pinv() gives its pseudo-inverse")
        return self._with_slices(np.linalg.inv(self._matrices()).reshape(self._slices.shape))

    def pinv(self) -> "TArray":
        """The Moore-Penrose inverse."""
        left, values, right = np.linalg.svd(self._matrices(), full_matrices=False)
        reciprocals = 1 / np.where(self._significant(values), values, np.inf)
        inverse = (right.conj().mT * reciprocals[:, None]) @ left.conj().mT
        return self._with_slices(inverse if self.shape else inverse.ravel())

    def matrix(self) -> Array:
        """The matrix representation: each entry becomes the diagonal block of its eigenvalues."""
        count, rows, columns = self._matrices().shape
        blocks = np.einsum("kij,kl->ikjl", self._matrices(), np.eye(count))
        return np.asarray(blocks.reshape(rows * count, columns * count))

    def vector(self) -> Array:
        """The vector representation of a t-scalar or t-vector: each entry's eigenvalues."""
        if self._matrices().shape[2] > 1:
            raise UsageError("a t-matrix has no vector representation; use matrix()")
        return self._matrices()[..., 0].T.flatten()


def zeros(
    tscalar_shape: Sequence[int], shape: Sequence[int] = (), transform: TransformSpec = "fourier"
) -> TArray:
    """The zero t-scalar, or an array of them."""
    return TArray(np.zeros((*tscalar_shape, *shape)), len(tscalar_shape), transform)


def identity(
    tscalar_shape: Sequence[int], size: int | None = None, transform: TransformSpec = "fourier"
) -> TArray:
    """The identity t-scalar or, with `size`, the identity t-matrix."""
    one = np.ones(()) if size is None else np.eye(size)
    slices = np.broadcast_to(one, (math.prod(tscalar_shape), *one.shape))
    return zeros(tscalar_shape, (), transform)._with_slices(slices)


def idempotents(tscalar_shape: Sequence[int], transform: TransformSpec = "fourier") -> list[TArray]:
    """The rank-one idempotent t-scalars, one an eigenvalue. They sum to the identity."""
    zero = zeros(tscalar_shape, (), transform)
    return [zero._with_slices(row, is_real=False) for row in np.eye(math.prod(tscalar_shape))]
