"""A real cube's products with three complex factors, plane by plane and in few real products.

Each vector of the middle mode's factor makes a plane of the cube. A complex plane then takes three
real products for one complex one, and a real plane two.
"""

from collections.abc import Collection, Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.products import (
    TRAFFIC,
    as_pairs,
    cheapest_order,
    memory_order,
    shrinking_cost,
)

# Enough planes to share among threads, each with enough multiplications to outweigh its calls.
_LEAST_PLANES, _LEAST_WORK = 12, 2**25
# The share of the work left for the sums between the products.
_SUMS = 0.08


def _real_vectors(factor: Array) -> int:
    """How many of the first vectors are real."""
    return int(np.argmax(np.append(factor.imag.any(axis=0), True)))


def is_cheaper(cube: Array, factors: Mapping[int, Array], real: int | None = None) -> bool:
    """Whether planes apply and beat plain mode products, if this many of them are `real`."""
    if np.iscomplexobj(cube) or not cube.ndim == sum(map(np.iscomplexobj, factors.values())) == 3:
        return False
    order, ranks = memory_order(cube), {mode: f.shape[1] for mode, f in factors.items()}
    rows, bands, columns = (cube.shape[mode] for mode in order)
    height, count, width = (ranks[mode] for mode in order)
    parts = 2 * count - (_real_vectors(factors[order[1]]) if real is None else real)
    products = rows * columns * (bands * parts + (parts + count) * height)
    products += 3 * count * height * columns * width
    cost = products / 2 + TRAFFIC * rows * columns * (bands + parts)
    return bool(
        count >= _LEAST_PLANES
        and rows * columns * height >= _LEAST_WORK
        and cost < (1 - _SUMS) * shrinking_cost(cube, ranks, cheapest_order(cube, ranks))
    )


def with_real_vectors(
    cube: Array, factors: Mapping[int, Array], filtered: Collection[int]
) -> dict[int, Array]:
    """Orthonormal factors of the same spans, with as many real planes as there can be.

    Among b dimensions, a complex space of k shares 2k - b with its conjugate, and those are real.
    """
    middle = memory_order(cube)[1]
    if middle in filtered or middle not in factors:
        return dict(factors)
    size, count = factors[middle].shape
    real = 2 * count - size
    if real <= 0 or not is_cheaper(cube, factors, real):
        return dict(factors)
    # Vectors that were found in single precision are orthogonal to that alone.
    factor = np.linalg.qr(factors[middle]).Q
    null = np.linalg.svd(np.hstack([factor.imag, factor.real])).Vh[size:].T
    mixtures = null[:count] + 1j * null[count:]
    others = np.linalg.qr(mixtures, "complete").Q[:, real:]
    return {**factors, middle: np.hstack([(factor @ mixtures).real, factor @ others])}


def _operands(matrix: Array) -> Array:
    """With these of two matrices, three real products p give theirs: p0 - p1 + i(p2 - p0 - p1)."""
    operands = np.empty((3, *matrix.shape), matrix.real.dtype)
    operands[0], operands[1] = matrix.real, matrix.imag
    np.add(operands[0], operands[1], out=operands[2])
    return operands


def _join(products: Array) -> None:
    """Put the real and imaginary parts of a complex product in place of the first two."""
    products[2] -= products[0]
    products[0] -= products[1]
    np.subtract(products[2], products[1], out=products[1])


def _split(parts: Array) -> None:
    """The transpose of `_join`."""
    parts[2] = parts[1]
    parts[1] += parts[0]
    parts[1] *= -1
    parts[0] -= parts[2]


class Planes:
    """The real matrices that take a cube to its core. Their transposes take a core back."""

    def __init__(self, cube: Array, factors: Mapping[int, Array]) -> None:
        slowest, middle, fastest = order = memory_order(cube)
        self._cube, self._core_order = cube.transpose(order), (middle, slowest, fastest)
        rows, bands, columns = (in_precision_of(factors[mode], cube).conj() for mode in order)
        self._core_shape = bands.shape[1], rows.shape[1], columns.shape[1]
        self._rows, self._columns = _operands(rows.T), _operands(columns)
        self._both_rows = self._rows[:2].reshape(-1, len(rows))
        self._real = real = _real_vectors(bands)
        self._bands = np.hstack([bands[:, :real].real, as_pairs(bands[:, real:].copy())])
        self._parts = np.empty((self._bands.shape[1], len(rows), len(columns)), cube.dtype)

    def _plane(self, index: int) -> Array:
        """A real plane, or a complex one's two parts."""
        start = index + max(index - self._real, 0)
        return self._parts[start : start + 1 + (index >= self._real)]

    def core(self) -> Array:
        """The cube's coordinates in the factors' columns."""
        core = np.empty(self._core_shape, np.result_type(self._cube, np.complex64))

        def mix(span: slice) -> None:
            np.matmul(self._bands.T, self._cube[span], out=self._parts[:, span].swapaxes(0, 1))

        def shrink(index: int) -> None:
            plane = self._plane(index)
            half = np.empty((3, core.shape[1], plane.shape[2]), plane.dtype)
            if len(plane) == 1:
                np.matmul(self._both_rows, plane[0], out=half[:2].reshape(-1, plane.shape[2]))
            else:
                np.matmul(self._rows[:2], plane, out=half[:2])
                plane[0] += plane[1]
                np.matmul(self._rows[2], plane[0], out=half[2])
                _join(half)
            np.add(half[0], half[1], out=half[2])
            _join(products := half @ self._columns)
            core[index].real, core[index].imag = products[:2]

        parallel.run(mix, row_spans(self._cube.shape))
        # The real planes are the quicker, so they fill the gaps at the end.
        parallel.run(shrink, range(len(core))[::-1])
        return core.transpose(np.argsort(self._core_order))

    def add(self, core: Array) -> None:
        """Add to the cube the real part of the tensor that a core stands for."""
        core = core.transpose(self._core_order)

        def expand(index: int) -> None:
            plane = self._plane(index)
            products = np.empty((3, *core.shape[1:]), plane.dtype)
            products[0], products[1] = core[index].real, core[index].imag
            _split(products)
            half = products @ self._columns.mT
            half[:2] += half[2]
            if len(plane) == 1:
                np.matmul(self._both_rows.T, half[:2].reshape(-1, plane.shape[2]), out=plane[0])
            else:
                _split(half)
                np.matmul(self._rows[:2].mT, half[:2], out=plane)
                plane += self._rows[2].T @ half[2]

        def mix(span: slice) -> None:
            self._cube[span] += self._bands @ self._parts[:, span].swapaxes(0, 1)

        parallel.run(expand, range(len(core))[::-1])
        parallel.run(mix, row_spans(self._cube.shape))
