"""The spectral transforms that define a t-algebra: one invertible matrix for each t-scalar axis.

Equation numbers are those of Liao et al., arXiv 2202.00450.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError

# Entries of transform matrices that differ by no more than this count as equal. A chosen
# tolerance, well above float64's rounding.
_ROUNDING = 1e-12


def transform_matrix(name: str, size: int) -> Array:
    """The (size, size) Fourier matrix (equation 10) or cosine matrix (equation 11).

    Both have orthogonal rows. The rows are not normalised, so neither is an isometry.
    """
    index = np.arange(size)
    if name == "fourier":
        return np.exp(-2j * np.pi * (np.outer(index, index) % size) / size)
    if name == "cosine":
        return np.cos(np.pi * np.outer(index, index + 0.5) / size)
    raise UsageError(f"unknown transform '{name}'; choose fourier or cosine, or give matrices")


def apply_matrices(array: Array, matrices: Sequence[Array]) -> Array:
    """Multiply axis k of `array` by `matrices[k]`, for each matrix, as in equation 8."""
    for axis, matrix in enumerate(matrices):
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return array


def matching_row(rows: Array, row: Array) -> int | None:
    """The index of the first of `rows` (count, n) that equals `row` (n,) to rounding, if any."""
    matches = np.abs(rows - row).max(axis=1, initial=0) <= _ROUNDING * np.abs(row).max()
    return int(matches.argmax()) if matches.any() else None


def conjugate_rows(matrix: Array) -> list[int] | None:
    """For each row, the index of the row that is its conjugate; None if some row has none.

    On real data, conjugate rows give conjugate slices, of which only one need be decomposed.
    """
    if not np.iscomplexobj(matrix):
        return list(range(len(matrix)))
    partners = []
    for row in matrix:
        partner = matching_row(matrix, row.conj())
        if partner is None:
            return None
        partners.append(partner)
    return partners


def _conjugate_slices(matrices: Sequence[Array]) -> list[int] | None:
    """`conjugate_rows` for the Kronecker product of `matrices`, without forming that product."""
    partners_by_axis = []
    for matrix in matrices:
        partners = conjugate_rows(matrix)
        if partners is None:
            return None
        partners_by_axis.append(partners)
    shape = [len(matrix) for matrix in matrices]
    slice_indices = np.arange(math.prod(shape)).reshape(shape)
    return [int(index) for index in np.ravel(slice_indices[np.ix_(*partners_by_axis)])]


class Transform:
    """The spectral transform F for t-scalars of one shape, from a name or from its matrices.

    A slice is one entry of every transformed t-scalar of an array. There are `size` slices, the
    paper's K, and they are numbered in C order over the t-scalar's axes.

    `partners` gives, for each slice, the slice that is its conjugate when the data are real. It is
    None if the slices do not pair up so, and then real t-scalars can have complex products.
    """

    def __init__(self, shape: Shape, spec: str | Sequence[ArrayLike]) -> None:
        if isinstance(spec, str):
            spec = [transform_matrix(spec, size) for size in shape]
        self.shape = shape
        self.size = math.prod(shape)
        # The product makes integers floats, and leaves complex matrices complex.
        self.matrices: tuple[Array, ...] = tuple(np.array(matrix) * 1.0 for matrix in spec)
        if [matrix.shape for matrix in self.matrices] != [(size, size) for size in shape]:
            raise UsageError(f"t-scalars of shape {shape} need one square matrix for each axis")
        if any(np.linalg.matrix_rank(matrix) < len(matrix) for matrix in self.matrices):
            raise UsageError("a transform's matrices must be invertible")
        self._inverses = [np.linalg.inv(matrix) for matrix in self.matrices]
        self.partners = _conjugate_slices(self.matrices)

    def forward(self, entries: Array) -> Array:
        """Equation 8: entries (*t-scalar shape, *modes) to slices (K, *modes)."""
        modes = entries.shape[len(self.shape) :]
        return apply_matrices(entries, self.matrices).reshape(self.size, *modes)

    def backward(self, slices: Array) -> Array:
        """Equation 9: slices (K, *modes) to entries (*t-scalar shape, *modes)."""
        return apply_matrices(slices.reshape(self.shape + slices.shape[1:]), self._inverses)

    def matches(self, other: "Transform") -> bool:
        """Whether both define the same t-algebra: their matrices are equal to rounding."""
        if self is other:
            return True
        return self.shape == other.shape and all(
            np.allclose(matrix, other_matrix, rtol=0, atol=_ROUNDING)
            for matrix, other_matrix in zip(self.matrices, other.matrices, strict=True)
        )


# "fourier", "cosine", one matrix for each t-scalar axis, or a transform that is already built.
TransformSpec = str | Sequence[ArrayLike] | Transform
