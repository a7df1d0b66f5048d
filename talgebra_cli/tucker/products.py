"""Mode products at BLAS speed.

Axes keep their meaning while the order in memory is free, and no real operand is ever promoted
to complex, which would double the work.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from talgebra_cli.arrays import Array, Shape, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import in_precision_of

_BLOCK_VALUES = 2**18
_BLOCK_VECTORS = 512  # BLAS repacks the matrix for each block; this many vectors pay for that.
_LEAST_ROWS = 128
_WORTH_SHARING = 2**24  # A product with this many multiplications is cut in two at least.
TRAFFIC = 16  # Moving a value through memory, counted in multiplications.
_MOST_MODES_TO_PERMUTE = 5


def memory_order(tensor: Array) -> list[int]:
    """The axes from slowest to fastest."""
    return sorted(range(tensor.ndim), key=lambda axis: -abs(tensor.strides[axis]))


def zeros_in_order(shape: Shape, dtype: np.dtype, order: Sequence[int]) -> Array:
    return np.zeros([shape[axis] for axis in order], dtype).transpose(np.argsort(order))


def unfold(tensor: Array, mode: int, order: Sequence[int] | None = None) -> Array:
    """The fibres of one mode as columns. A view, for the slowest and fastest axes."""
    others = [axis for axis in order or memory_order(tensor) if axis != mode]
    columns = math.prod(tensor.shape[axis] for axis in others)
    return tensor.transpose(mode, *others).reshape(tensor.shape[mode], columns)


def as_pairs(array: Array) -> Array:
    """View a complex array's last axis as twice as many reals."""
    return array.view(array.real.dtype)


def _three_axes(tensor: Array, mode: int, order: Sequence[int]) -> Array:
    stored = np.ascontiguousarray(tensor.transpose(order))
    axis = order.index(mode)
    return stored.reshape(math.prod(stored.shape[:axis]), stored.shape[axis], -1)


def _blocks(shape: Shape, rows: int) -> list[tuple[slice, slice, slice]]:
    before, length, after = shape
    vectors = max(_BLOCK_VALUES // max(length, rows), _BLOCK_VECTORS)
    run = 2 * vectors
    if math.prod(shape) * rows >= _WORTH_SHARING:
        half = -(-before * after // 2)
        vectors, run = min(vectors, half), min(run, half)
    return [
        (outer, slice(None), inner)
        for outer in _even_spans(before, vectors // after)
        for inner in _even_spans(after, run)
    ]


def _even_spans(length: int, step: int) -> list[slice]:
    count = -(-length // max(step, 1))
    return spans(length, -(-length // (count + count % 2 if count > 1 else 1)))


def mode_dot(tensor: Array, matrix: Array, mode: int, *, double: bool = False) -> Array:
    """tensor x_mode matrix, in the tensor's precision or in double."""
    order = memory_order(tensor)
    source = _three_axes(tensor, mode, order)
    matrix = matrix if double else in_precision_of(matrix, tensor)
    rows = len(matrix)
    product = np.empty((source.shape[0], rows, source.shape[2]), np.result_type(tensor, matrix))
    widens = np.iscomplexobj(matrix) and not np.iscomplexobj(tensor)
    is_last = source.shape[2] == 1
    if is_last:
        matrix = np.ascontiguousarray(matrix.T, product.dtype)
    else:
        matrix = np.vstack([matrix.real, matrix.imag]) if widens else np.ascontiguousarray(matrix)

    def multiply(block: tuple[slice, slice, slice]) -> None:
        piece, out = source[block], product[block]
        if is_last and widens:
            np.matmul(piece[..., 0], as_pairs(matrix), out=as_pairs(out[..., 0]))
        elif is_last:
            np.matmul(piece[..., 0], matrix, out=out[..., 0])
        elif widens:
            parts = matrix @ piece
            out.real, out.imag = parts[:, :rows], parts[:, rows:]
        elif np.iscomplexobj(matrix):
            np.matmul(matrix, piece, out=out)
        else:
            np.matmul(matrix, as_pairs(piece), out=as_pairs(out))

    parallel.run(multiply, _blocks(source.shape, rows))
    shape = [rows if axis == mode else tensor.shape[axis] for axis in order]
    return product.reshape(shape).transpose(np.argsort(order))


def add_real_mode_dot(canvas: Array, tensor: Array, matrix: Array, mode: int) -> None:
    """Add the real part of tensor x_mode matrix to a contiguous canvas."""
    order = memory_order(canvas)
    source, target = _three_axes(tensor, mode, order), _three_axes(canvas, mode, order)
    matrix = in_precision_of(matrix, canvas)
    is_last = source.shape[2] == 1
    if not np.iscomplexobj(tensor):
        matrix = matrix.real.copy()
    elif is_last:
        matrix = as_pairs(np.ascontiguousarray(matrix.conj(), tensor.dtype))
    else:
        matrix = np.hstack([matrix.real, -matrix.imag])

    def add(block: tuple[slice, slice, slice]) -> None:
        piece = source[block]
        if is_last:
            target[block][..., 0] += as_pairs(piece[..., 0]) @ matrix.T
        elif np.iscomplexobj(piece):
            target[block] += matrix @ np.concatenate([piece.real, piece.imag], axis=1)
        else:
            target[block] += matrix @ piece

    parallel.run(add, _blocks(source.shape, len(matrix)))


def shrinking_cost(large: Array, small: Mapping[int, int], modes: Sequence[int]) -> float:
    """The work of shrinking modes in this order, in products of a real and a complex number."""
    size, total = float(large.size), 0.0
    for step, mode in enumerate(modes):
        # Against a real array the first product takes half the work.
        total += size * (small[mode] + TRAFFIC) * (2 if step else 1)
        size *= small[mode] / large.shape[mode]
    return total


def cheapest_order(large: Array, small: Mapping[int, int]) -> list[int]:
    """The order in which to shrink the modes of `large`; reversed, the order in which to grow."""
    fastest_first = [mode for mode in reversed(memory_order(large)) if mode in small]
    if len(small) > _MOST_MODES_TO_PERMUTE:
        return sorted(small, key=lambda mode: small[mode] / large.shape[mode])
    orders = itertools.permutations(fastest_first)
    return list(min(orders, key=lambda modes: shrinking_cost(large, small, modes)))


def shrink(tensor: Array, factors: Mapping[int, Array], *, double: bool = False) -> Array:
    """The tensor's coordinates in the factors' columns."""
    for mode in cheapest_order(tensor, {mode: f.shape[1] for mode, f in factors.items()}):
        tensor = mode_dot(tensor, factors[mode].conj().T, mode, double=double)
    return tensor


def expand(core: Array, factors: Mapping[int, Array]) -> Array:
    """The tensor that a core and its factors stand for."""
    for mode in sorted(factors, key=lambda mode: len(factors[mode]) / core.shape[mode]):
        core = mode_dot(core, factors[mode], mode)
    return core


def cross_product(tensor: Array, other: Array, mode: int) -> Array:
    """unfold(tensor) @ unfold(other)^H, for tensors that differ in this mode alone."""
    order = memory_order(tensor)
    left = unfold(tensor, mode, order)
    right = in_precision_of(unfold(other, mode, order), tensor)
    kind = np.result_type(left, right)
    right = np.conjugate(right.T, order="C", dtype=kind)
    operand = right if np.iscomplexobj(left) else as_pairs(right)
    rows = _even_spans(len(left), min(_BLOCK_VECTORS, max(-(-len(left) // 2), _LEAST_ROWS)))
    return np.vstack(parallel.run(lambda span: left[span] @ operand, rows)).view(kind)
