"""All eigenvalues of a Hermitian matrix, and only the leading eigenvectors.

numpy's eigh transforms every vector back from the tridiagonal form, and unblocked, which nearly
doubles its time. SciPy's can choose vectors, but holds the GIL. So the three LAPACK steps are
called in the OpenBLAS that numpy's wheels carry; with any other numpy, eigh does the work.
"""

import ctypes
import functools
import importlib
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array

_COLUMN_MAJOR = 102
_LEAST_SIZE = 32
# The size of the workspace sets LAPACK's blocks, and the size that it asks for itself is slower.
_REDUCING_BLOCK, _RESTORING_BLOCK = 16, 128
# Columns that lie a power of two apart would evict each other from the cache.
_PADDING = 16
_STEPS = {
    "f": ("ssytrd", "sstedc", "sormtr"),
    "d": ("dsytrd", "dstedc", "dormtr"),
    "F": ("chetrd", "sstedc", "cunmtr"),
    "D": ("zhetrd", "dstedc", "zunmtr"),
}


@functools.cache
def _routines(kind: str) -> list[Callable[..., int]] | None:
    try:
        library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
        # The suffix says that their integers have 64 bits.
        return [getattr(library, f"scipy_LAPACKE_{name}_work64_") for name in _STEPS[kind]]
    except (ImportError, OSError, AttributeError):
        return None


def _call(routine: Callable[..., int], *arguments: bytes | int | Array) -> None:
    converted = (
        ctypes.c_char(value)
        if isinstance(value, bytes)
        else ctypes.c_int64(value)
        if isinstance(value, int)
        else ctypes.c_void_p(value.ctypes.data)
        for value in arguments
    )
    if status := routine(ctypes.c_int(_COLUMN_MAJOR), *converted):
        raise np.linalg.LinAlgError(f"the eigensolver failed with LAPACK status {status}")


def _workspace(length: int, dtype: DTypeLike) -> tuple[Array | int, ...]:
    return np.empty(length, dtype), length


def eigh_descending(matrix: Array, count: int) -> tuple[Array, Array]:
    """Every eigenvalue from the largest down, and the vectors of the first `count`.

    Only the upper triangle is read. The work is in its precision, and the results are in double.
    """
    size, kind, wide = len(matrix), matrix.dtype, np.result_type(matrix, np.float64)
    routines = _routines(kind.char) if size >= _LEAST_SIZE else None
    if routines is None:
        values, vectors = np.linalg.eigh(matrix.astype(wide, copy=False), "U")
        return values[::-1], vectors[:, ::-1][:, :count].copy()
    reduce, solve, restore = routines
    real, rows = matrix.real.dtype, size + _PADDING
    # LAPACK sees the transpose, which is the conjugate.
    reflectors = np.zeros((size, rows), kind)
    reflectors[:, :size] = matrix
    values, off_diagonal, scales = np.empty(size, real), np.empty(size, real), np.empty(size, kind)
    work = _workspace(_REDUCING_BLOCK * size, kind)
    _call(reduce, b"L", size, reflectors, rows, values, off_diagonal, scales, *work)
    rotation = np.zeros((size, size), real, order="F")
    work = *_workspace(size**2 + 4 * size + 1, real), *_workspace(5 * size + 3, np.int64)
    _call(solve, b"I", size, values, off_diagonal, rotation, size, *work)
    vectors = np.array(rotation[:, ::-1][:, :count], kind, order="F")
    count, work = vectors.shape[1], _workspace(_RESTORING_BLOCK * (size + _RESTORING_BLOCK), kind)
    _call(restore, b"L", b"L", b"N", size, count, reflectors, rows, scales, vectors, size, *work)
    vectors = vectors.conj()
    if kind != wide:
        # An error in a vector's length would show in |slice|^2 - |core|^2; one in angle would not.
        vectors = vectors.astype(wide)
        vectors /= np.linalg.norm(vectors, axis=0)
    return values[::-1].astype(np.float64), vectors
