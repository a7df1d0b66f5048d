"""The spectral transforms that define a t-algebra: one invertible matrix a t-scalar axis."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError

_ROUNDING = 1e-12


def transform_matrix(name: str, size: int) -> Array:
    """The paper's Fourier or cosine matrix. Both have orthogonal rows; neither is an isometry."""
    index = np.arange(size)
    if name == "fourier":
        return np.exp(-2j * np.pi * (np.outer(index, index) % size) / size)
    if name == "cosine":
        return np.cos(np.pi * np.outer(index, index + 0.5) / size)
    raise UsageError(f"unknown transform '{name}'; choose fourier or cosine, or give matrices")


def apply_matrices(array: Array, matrices: Sequence[Array]) -> Array:
    """Multiply the leading axes by one matrix each."""
    for axis, matrix in enumerate(matrices):
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return array


def matching_row(rows: Array, row: Array) -> int | None:
    """The first of `rows` that equals `row` to rounding."""
    matches = np.abs(rows - row).max(axis=1, initial=0) <= _ROUNDING * np.abs(row).max()
    return int(matches.argmax()) if matches.any() else None


def conjugate_rows(matrix: Array) -> list[int] | None:
    """For each row, the row that is its conjugate; None if some row has none.

    On real data, conjugate rows give conjugate slices, of which one need be decomposed.
    """
    if not np.iscomplexobj(matrix):
        return list(range(len(matrix)))
    partners = [matching_row(matrix, row.conj()) for row in matrix]
    found = [partner for partner in partners if partner is not None]
    return found if len(found) == len(matrix) else None


class Transform:
    """One matrix a t-scalar axis, by name or as given. The slices lie along one axis."""

    def __init__(self, shape: Shape, spec: str | Sequence[ArrayLike]) -> None:
        if isinstance(spec, str):
            spec = [transform_matrix(spec, size) for size in shape]
        self.shape = shape
        self.size = math.prod(shape)
        self.matrices: tuple[Array, ...] = tuple(np.array(matrix) * 1.0 for matrix in spec)
        if [matrix.shape for matrix in self.matrices] != [(size, size) for size in shape]:
            raise UsageError(f"t-scalars of shape {shape} need one square matrix for each axis")
        if any(np.linalg.matrix_rank(matrix) < len(matrix) for matrix in self.matrices):
            raise UsageError("a transform's matrices must be invertible")
        self._inverses = [np.linalg.inv(matrix) for matrix in self.matrices]
        rows = [conjugate_rows(matrix) for matrix in self.matrices]
        # For each slice, the one that is its conjugate on real data. None if real data can
        # have complex products.
        self.partners: list[int] | None = None
        if None not in rows:
            places = np.arange(self.size).reshape(shape)
            self.partners = np.ravel(places[np.ix_(*filter(None, rows))]).tolist()

    def forward(self, entries: Array) -> Array:
        modes = entries.shape[len(self.shape) :]
        return apply_matrices(entries, self.matrices).reshape(self.size, *modes)

    def backward(self, slices: Array) -> Array:
        return apply_matrices(slices.reshape(self.shape + slices.shape[1:]), self._inverses)

    def matches(self, other: "Transform") -> bool:
        pairs = zip(self.matrices, other.matrices, strict=True)
        return self is other or (
            self.shape == other.shape and all(np.allclose(*p, 0, _ROUNDING) for p in pairs)
        )


TransformSpec = str | Sequence[ArrayLike] | Transform
