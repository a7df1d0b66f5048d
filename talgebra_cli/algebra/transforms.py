"""The spectral transforms that define a t-algebra: one invertible matrix a t-scalar axis."""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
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
