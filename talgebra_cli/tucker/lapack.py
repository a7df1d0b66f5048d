"""All eigenvalues of a Hermitian matrix, and only the leading eigenvectors.

numpy's eigh transforms every vector back from the tridiagonal form, and unblocked, which nearly
doubles its time. SciPy's can choose vectors, but holds the GIL. So the three LAPACK steps are
called in the OpenBLAS that numpy's wheels carry; with any other numpy, eigh does the work.
"""

import ctypes
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array

# LAPACK_COL_MAJOR. Fixed by LAPACKE.
_COLUMN_MAJOR = 102
# Below this size, numpy's eigh is as quick. Empirical.
_LEAST_SIZE = 32
# The workspace sets LAPACK's block size, and the size that LAPACK itself asks for is slower. This
# is the block for the reduction to tridiagonal form. Empirical.
_REDUCTION_BLOCK = 16
# And this one is for transforming the vectors back. Empirical.
_BACK_TRANSFORM_BLOCK = 128
# Values between columns, which would evict each other from the cache if a power of two apart.
_COLUMN_PADDING = 16
# By numpy's type code: reduce to tridiagonal form, solve by divide and conquer, transform back.
_STEPS = {
    "f": ("ssytrd", "sstedc", "sormtr"),
    "d": ("dsytrd", "dstedc", "dormtr"),
    "F": ("chetrd", "sstedc", "cunmtr"),
    "D": ("zhetrd", "dstedc", "zunmtr"),
}

_Routine = Callable[..., int]


@functools.cache
def _routines(type_code: str) -> list[_Routine] | None:
    """The three steps for a type, or None if this numpy does not carry them."""
    try:
        library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
        # The suffix says that their integers have 64 bits.
        return [getattr(library, f"scipy_LAPACKE_{name}_work64_") for name in _STEPS[type_code]]
    except (ImportError, OSError, AttributeError):
        return None


def _as_c_argument(value: bytes | int | Array) -> Any:
    if isinstance(value, bytes):
        return ctypes.c_char(value)
    if isinstance(value, int):
        return ctypes.c_int64(value)
    return ctypes.c_void_p(value.ctypes.data)


def _call(routine: _Routine, *arguments: bytes | int | Array) -> None:
    if status := routine(ctypes.c_int(_COLUMN_MAJOR), *map(_as_c_argument, arguments)):
        raise np.linalg.LinAlgError(f"the eigensolver failed with LAPACK status {status}")


def _workspace(length: int, dtype: DTypeLike) -> tuple[Array | int, ...]:
    """The two arguments by which LAPACK takes a workspace."""
    return np.empty(length, dtype), length


def eigh_descending(matrix: Array, count: int) -> tuple[Array, Array]:
    """Every eigenvalue from the largest down, and the first `count` eigenvectors as columns.

    Only the upper triangle is read. The work is in the matrix's precision, and the results are in
    double.
    """
    double = np.result_type(matrix, np.float64)
    routines = _routines(matrix.dtype.char) if len(matrix) >= _LEAST_SIZE else None
    if routines is None:
        values, vectors = np.linalg.eigh(matrix.astype(double, copy=False), "U")
        return values[::-1], vectors[:, ::-1][:, :count].copy()
    values, vectors = _by_lapack(matrix, count, *routines)
    if matrix.dtype != double:
        # An error in a vector's length would show in |slice|^2 - |core|^2; one in angle would not.
        vectors = vectors.astype(double)
        vectors /= np.linalg.norm(vectors, axis=0)
    return values.astype(np.float64), vectors


def _by_lapack(
    matrix: Array, count: int, reduce: _Routine, solve: _Routine, back_transform: _Routine
) -> tuple[Array, Array]:
    """The same in the matrix's own precision, by the three steps."""
    size = len(matrix)
    dtype = matrix.dtype
    real = matrix.real.dtype

    # LAPACK sees the transpose, which is the conjugate, and so its lower triangle. It overwrites
    # that with the Householder reflectors of the reduction.
    stride = size + _COLUMN_PADDING
    reflectors = np.zeros((size, stride), dtype)
    reflectors[:, :size] = matrix
    scales = np.empty(size, dtype)
    diagonal = np.empty(size, real)
    off_diagonal = np.empty(size, real)
    work = _workspace(_REDUCTION_BLOCK * size, dtype)
    _call(reduce, b"L", size, reflectors, stride, diagonal, off_diagonal, scales, *work)

    # The diagonal becomes the eigenvalues, ascending. LAPACK fixes these workspaces' sizes.
    tridiagonal_vectors = np.zeros((size, size), real, order="F")
    work = *_workspace(size**2 + 4 * size + 1, real), *_workspace(5 * size + 3, np.int64)
    _call(solve, b"I", size, diagonal, off_diagonal, tridiagonal_vectors, size, *work)

    vectors = np.array(tridiagonal_vectors[:, ::-1][:, :count], dtype, order="F")
    work = _workspace(_BACK_TRANSFORM_BLOCK * (size + _BACK_TRANSFORM_BLOCK), dtype)
    # From the left, by the lower triangle's reflectors, not transposed.
    how = (b"L", b"L", b"N")
    _call(back_transform, *how, *vectors.shape, reflectors, stride, scales, vectors, size, *work)
    return diagonal[::-1], vectors.conj()
