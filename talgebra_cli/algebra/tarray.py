"""T-scalars, t-vectors, t-matrices and g-tensors, as one array type.

Equation numbers are those of Liao et al., arXiv 2202.00450. A t-scalar has K entries, and its
spectral transform holds its K eigenvalues. Slice k of an array is the ordinary array of every
t-scalar's k-th eigenvalue. Products act slice by slice (equation 12), so most methods here apply
a numpy function to the slices and transform the result back.
"""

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

# The unit of rounding. Entries are always held in double precision.
_EPSILON = float(np.finfo(np.float64).eps)
# The order relation forgives this much rounding, relative to the largest eigenvalue. A chosen
# tolerance, well above _EPSILON.
_ORDER_TOLERANCE = 1e-12


class NotATArrayError(UsageError, TypeError):
    """A plain array where t-scalars are needed."""


def require_tarrays(*operands: object) -> None:
    """Raise NotATArrayError unless every operand is a TArray."""
    for operand in operands:
        if not isinstance(operand, TArray):
            raise NotATArrayError(
                f"expected a TArray, not {type(operand).__name__}; use TArray(entries, order) if "
                "the first axes hold the t-scalars, or algebra.lift(image) for an image"
            )


class TArray:
    """An immutable array of t-scalars, as in Section III of Liao et al., arXiv 2202.00450.

    With no axes beyond the t-scalar's it is a t-scalar, with one a t-vector, with two a t-matrix,
    and with more a g-tensor. ``*`` is the t-scalar product (equation 12), entry by entry, and
    ``@`` the t-matrix product. ``+``, ``-``, ``/``, ``**``, ``abs``, ``<=``, ``>=`` and indexing
    work too. Operands must share their t-scalar shape and transform.

    Parameters
    ----------
    entries : array_like
        Real or complex numbers, of shape (*tscalar_shape, *shape). They are copied.
    order : int, optional
        How many leading axes hold each t-scalar. The default is the number of matrices in
        `transform`, or 1 if that is a name.
    transform : {"fourier", "cosine"} or sequence of matrices
        The spectral transform that defines the product (equations 8 and 9): the Fourier matrix
        (equation 10), the cosine matrix (equation 11), or one invertible matrix for each t-scalar
        axis.

    Attributes
    ----------
    entries : ndarray
        The entries in float64 or complex128, read-only.
    tscalar_shape : tuple of int
        The shape of one t-scalar.
    shape : tuple of int
        The sizes of the modes, without the t-scalar axes.

    Examples
    --------
    Under the Fourier transform, the product of t-scalars is their circular convolution.

    >>> (TArray([1, 2, 3]) * TArray([0, 1, 0])).entries.round(12)
    array([3., 1., 2.])
    >>> matrix = TArray(np.ones((3, 3, 5, 4)), order=2)
    >>> matrix.H @ matrix
    <TArray of shape (4, 4) over t-scalars of shape (3, 3)>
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
        dtype = np.complex128 if values.dtype.kind == "c" else np.float64
        self.entries: Array = values.astype(dtype)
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
        """The spectral transform's matrices, one for each t-scalar axis: the W of equation 8."""
        return self._transform.matrices

    @cached_property
    def _slices(self) -> Array:
        """The transformed entries, of shape (K, *shape)."""
        slices = self._transform.forward(self.entries)
        slices.flags.writeable = False
        return slices

    @property
    def _is_real(self) -> bool:
        """Whether the slices pair up as conjugates, so that every result is real too."""
        return self._transform.partners is not None and not np.iscomplexobj(self.entries)

    def _with_entries(self, entries: Array) -> "TArray":
        """An array over the same t-algebra, from entries of shape (*tscalar_shape, *modes)."""
        return TArray(entries, len(self.tscalar_shape), self._transform)

    def _with_slices(self, slices: Array, *, is_real: bool | None = None) -> "TArray":
        """An array over the same t-algebra, from slices of shape (K, *modes).

        `is_real` says that the entries' imaginary parts are mere rounding, to be dropped. By
        default the result is real if this array is.
        """
        if is_real is None:
            is_real = self._is_real
        entries = self._transform.backward(np.asarray(slices))
        return self._with_entries(entries.real if is_real else entries)

    def _require_same_algebra(self, other: "TArray") -> None:
        require_tarrays(other)
        if not self._transform.matches(other._transform):
            raise UsageError("the operands differ in t-scalar shape or transform; use one algebra")

    def _matrices(self) -> Array:
        """The slices as (K, rows, columns): a t-scalar is 1 x 1, and a t-vector a column."""
        if len(self.shape) > 2:
            raise UsageError(f"a g-tensor of shape {self.shape} is no t-matrix; unfold it first")
        rows, columns = (*self.shape, 1, 1)[:2]
        return self._slices.reshape(len(self._slices), rows, columns)

    def _aligned_slices(self, other: "TArray") -> tuple[Array, Array]:
        """Both arrays' slices, with the modes lined up from the right as numpy broadcasts them."""
        self._require_same_algebra(other)
        mode_count = max(len(self.shape), len(other.shape))

        def padded(array: TArray) -> Array:
            padding = (1,) * (mode_count - len(array.shape))
            return array._slices.reshape(-1, *padding, *array.shape)

        return padded(self), padded(other)

    def __getitem__(self, index: Any) -> "TArray":
        """Index the modes, as in numpy."""
        mode_index = index if isinstance(index, tuple) else (index,)
        # As one last axis, the t-scalars stay in place under any kind of index.
        tscalars_last = np.moveaxis(self.entries.reshape(-1, *self.shape), 0, -1)
        selected = np.moveaxis(tscalars_last[*mode_index, :], -1, 0)
        return self._with_entries(selected.reshape(self.tscalar_shape + selected.shape[1:]))

    def __add__(self, other: "TArray") -> "TArray":
        self._require_same_algebra(other)
        if self.shape != other.shape:
            raise UsageError(f"cannot add arrays of shapes {self.shape} and {other.shape}")
        return self._with_entries(self.entries + other.entries)

    def __neg__(self) -> "TArray":
        return self._with_entries(-self.entries)

    def __sub__(self, other: "TArray") -> "TArray":
        self._require_same_algebra(other)
        return self + -other

    def _refuse_operand(self, other: object) -> NoReturn:
        """Raise NotATArrayError, which says more than Python's own message on operand types."""
        require_tarrays(other)
        raise AssertionError("a TArray on the left has answered already")

    __radd__ = __rsub__ = __rmatmul__ = _refuse_operand

    def __mul__(self, other: "TArray | complex") -> "TArray":
        """The t-scalar product, entry by entry with broadcasting; or the product with a number."""
        if isinstance(other, numbers.Number):
            return self._with_entries(self.entries * other)
        if not isinstance(other, TArray):
            self._refuse_operand(other)
        product = np.multiply(*self._aligned_slices(other))
        return self._with_slices(product, is_real=self._is_real and other._is_real)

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
        # For each t-scalar, the size below which an eigenvalue cannot be told from zero.
        rounding = moduli.max(axis=0) * len(moduli) * _EPSILON
        if exponent < 0 and (moduli <= rounding).any():
            raise np.linalg.LinAlgError("a t-scalar has an eigenvalue of zero, and so no inverse")
        if float(exponent).is_integer():
            return self._with_slices(self._slices ** int(exponent))
        # Rounding must not move an eigenvalue off zero, or across the negative axis.
        is_on_real_axis = np.abs(self._slices.imag) <= rounding
        real_parts = self._slices.real * (moduli > rounding)
        eigenvalues = np.where(is_on_real_axis, real_parts, self._slices) + 0j
        is_negative = is_on_real_axis & (eigenvalues.real < 0)
        is_real = self._is_real and not is_negative.any()
        return self._with_slices(eigenvalues ** float(exponent), is_real=is_real)

    def __matmul__(self, other: "TArray") -> "TArray":
        """A t-matrix times a t-matrix or a t-vector."""
        self._require_same_algebra(other)
        if len(self.shape) != 2 or self.shape[1:] != other.shape[:1]:
            raise UsageError(f"cannot multiply arrays of shapes {self.shape} and {other.shape}")
        product = (self._slices @ other._matrices()).reshape(-1, self.shape[0], *other.shape[1:])
        return self._with_slices(product, is_real=self._is_real and other._is_real)

    def __abs__(self) -> "TArray":
        """The t-scalar-valued modulus of each entry."""
        return self._with_slices(np.abs(self._slices))

    def __le__(self, other: "TArray") -> bool:
        """The partial order: whether other - self is nonnegative in every entry."""
        first, second = self._aligned_slices(other)
        slack = _ORDER_TOLERANCE * max(np.abs(first).max(), np.abs(second).max())
        are_real = max(np.abs(first.imag).max(), np.abs(second.imag).max()) <= slack
        return bool(are_real and (second - first).real.min() >= -slack)

    def __ge__(self, other: "TArray") -> bool:
        self._require_same_algebra(other)
        return other <= self

    def is_nonnegative(self) -> bool:
        """Whether every eigenvalue of every entry is real and nonnegative, to rounding."""
        return self >= 0 * self

    def conj(self) -> "TArray":
        """The t-scalar conjugate of each entry, which conjugates its eigenvalues."""
        return self._with_slices(self._slices.conj())

    @property
    def H(self) -> "TArray":  # noqa: N802
        """The conjugate transpose. That of a t-vector is a t-matrix of one row."""
        if not self.shape:
            return self.conj()
        return self._with_slices(self._matrices().conj().mT)

    @property
    def T(self) -> "TArray":  # noqa: N802
        """The transpose, which conjugates nothing. That of a t-vector is a t-matrix of one row."""
        rows, columns = self._matrices().shape[1:]
        entries = self.entries.reshape(*self.tscalar_shape, rows, columns)
        return self._with_entries(entries.mT) if self.shape else self

    def eigenvalues(self) -> Array:
        """Each t-scalar's eigenvalues: the transform of `entries` (equation 8), in their shape."""
        return self._slices.reshape(self.entries.shape)

    def trace(self) -> complex:
        """The trace of the matrix representation: for a t-scalar, the sum of its eigenvalues."""
        total = complex(np.trace(self._matrices(), axis1=1, axis2=2).sum())
        return total.real if self._is_real else total

    def _slice_norms(self) -> Array:
        """Each slice's Frobenius norm, shape (K,). Scaling keeps the squares from overflowing."""
        moduli = np.abs(self._slices).reshape(len(self._slices), -1)
        scale = scale_of(moduli.max())
        return np.asarray(np.linalg.norm(moduli / scale, axis=1) * scale)

    def t_norm(self) -> "TArray":
        """The t-scalar-valued Frobenius norm (equation 31), with the slices' norms as spectrum."""
        return self._with_slices(self._slice_norms())

    def norm(self) -> float:
        """The canonical Frobenius norm (equation 32): that of the matrix representation.

        Unless the transform is an isometry, it differs from the norm of `entries` (equation 30).
        """
        return math.hypot(*self._slice_norms())

    def _is_significant(self, singular_values: Array) -> Array:
        """Which of the slices' singular values, shape (K, d), are more than rounding.

        All slices share the threshold that numpy's `matrix_rank` sets for `matrix()`.
        """
        longest_side = len(singular_values) * max(self.shape, default=1)
        return np.asarray(singular_values > singular_values.max() * longest_side * _EPSILON)

    def _slice_ranks(self) -> Array:
        singular_values = np.linalg.svdvals(self._matrices())
        return np.asarray(self._is_significant(singular_values).sum(axis=1))

    def t_rank(self) -> "TArray":
        """The t-scalar-valued rank, whose eigenvalues are the slices' ranks."""
        return self._with_slices(self._slice_ranks())

    def rank(self) -> int:
        """The canonical rank (equation 41): that of the matrix representation."""
        return int(self._slice_ranks().sum())

    def inverse(self) -> "TArray":
        """The inverse of a t-scalar or square t-matrix, or else numpy.linalg.LinAlgError."""
        slice_count, rows, columns = self._matrices().shape
        if rows != columns or self.rank() < slice_count * rows:
            raise np.linalg.LinAlgError("the array has no inverse; pinv() gives its pseudo-inverse")
        return self._with_slices(np.linalg.inv(self._matrices()).reshape(self._slices.shape))

    def pinv(self) -> "TArray":
        """The Moore-Penrose inverse."""
        left, singular_values, right_adjoint = np.linalg.svd(self._matrices(), full_matrices=False)
        reciprocals = 1 / np.where(self._is_significant(singular_values), singular_values, np.inf)
        inverse = (right_adjoint.conj().mT * reciprocals[:, None]) @ left.conj().mT
        return self._with_slices(inverse if self.shape else inverse.ravel())

    def matrix(self) -> Array:
        """The matrix representation, of shape (K * rows, K * columns).

        Each entry becomes the diagonal block of its K eigenvalues. Sums and products of t-matrices
        are then those of their representations (equation 23).
        """
        slice_count, rows, columns = self._matrices().shape
        blocks = np.einsum("kij,kl->ikjl", self._matrices(), np.eye(slice_count))
        return np.asarray(blocks.reshape(rows * slice_count, columns * slice_count))

    def vector(self) -> Array:
        """The vector representation of a t-scalar or t-vector: each entry's K eigenvalues."""
        if self._matrices().shape[2] > 1:
            raise UsageError("a t-matrix has no vector representation; use matrix()")
        return self._matrices()[..., 0].T.flatten()


def zeros(
    tscalar_shape: Sequence[int], shape: Sequence[int] = (), transform: TransformSpec = "fourier"
) -> TArray:
    """The zero t-scalar, or an array of them (Liao et al., arXiv 2202.00450, Section III).

    Parameters
    ----------
    tscalar_shape : sequence of int
        The shape of one t-scalar.
    shape : sequence of int
        The sizes of the modes. With none, the result is one t-scalar.
    transform : {"fourier", "cosine"} or sequence of matrices
        The spectral transform, as for `TArray`.

    Returns
    -------
    TArray
        An array whose entries are all zero.

    Examples
    --------
    >>> zeros((3, 3), (4, 2))
    <TArray of shape (4, 2) over t-scalars of shape (3, 3)>
    """
    return TArray(np.zeros((*tscalar_shape, *shape)), len(tscalar_shape), transform)


def identity(
    tscalar_shape: Sequence[int], size: int | None = None, transform: TransformSpec = "fourier"
) -> TArray:
    """The identity t-scalar or, with `size`, the identity t-matrix.

    The identity t-scalar is the one whose eigenvalues are all 1, by equation 12 of Liao et al.,
    arXiv 2202.00450. So its entries depend on the transform.

    Parameters
    ----------
    tscalar_shape : sequence of int
        The shape of one t-scalar.
    size : int, optional
        The t-matrix's number of rows and of columns.
    transform : {"fourier", "cosine"} or sequence of matrices
        The spectral transform, as for `TArray`.

    Returns
    -------
    TArray
        Of shape (), or (size, size).

    Examples
    --------
    >>> np.allclose(identity((3,)).entries, [1, 0, 0])
    True
    >>> identity((3,), 4).rank()
    12
    """
    identity_slice = np.ones(()) if size is None else np.eye(size)
    slices = np.broadcast_to(identity_slice, (math.prod(tscalar_shape), *identity_slice.shape))
    return zeros(tscalar_shape, (), transform)._with_slices(slices)


def idempotents(tscalar_shape: Sequence[int], transform: TransformSpec = "fourier") -> list[TArray]:
    """The rank-one idempotent t-scalars, which sum to the identity.

    See the appendix of Liao et al., arXiv 2202.00450.

    Parameters
    ----------
    tscalar_shape : sequence of int
        The shape of one t-scalar, which has K entries.
    transform : {"fourier", "cosine"} or sequence of matrices
        The spectral transform, as for `TArray`.

    Returns
    -------
    list of TArray
        K t-scalars. The k-th has 1 as its k-th eigenvalue, and 0 as all others.

    Examples
    --------
    >>> first, second = idempotents((2,))
    >>> first.entries.real, second.entries.real
    (array([0.5, 0.5]), array([ 0.5, -0.5]))
    >>> (first * second).norm() < 1e-12
    True
    """
    zero = zeros(tscalar_shape, (), transform)
    return [zero._with_slices(row, is_real=False) for row in np.eye(math.prod(tscalar_shape))]
