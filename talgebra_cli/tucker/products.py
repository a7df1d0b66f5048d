"""Mode products at BLAS speed.

Axes keep their meaning while their order in memory is free. No real operand is ever promoted to
complex, which would double the work.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from talgebra_cli.arrays import Array, Shape, ceil_div, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.precision import in_precision_of

# Values in one thread's block of a product. Empirical.
_BLOCK_VALUES = 2**18
# BLAS repacks the matrix for each block, and this many fibres pay for that. Empirical.
_BLOCK_FIBRES = 512
# A cross product is not cut into blocks of fewer rows. Empirical.
_LEAST_BLOCK_ROWS = 128
# A product with this many multiplications is cut in two at least, for two threads. Empirical.
_WORTH_SHARING = 2**24
# The cost of moving a value through memory, counted in multiplications. Empirical.
_TRAFFIC_COST = 16
# Up to this many modes, all orders of their products are compared: 5! = 120.
_MOST_MODES_TO_PERMUTE = 5

# An index into a tensor that is seen as (slower axes, the mode, faster axes).
_Block = tuple[slice, slice, slice]


def memory_order(tensor: Array) -> list[int]:
    """The axes from slowest to fastest."""
    return sorted(range(tensor.ndim), key=lambda axis: -abs(tensor.strides[axis]))


def unfold(tensor: Array, mode: int, order: Sequence[int] | None = None) -> Array:
    """The fibres of one mode as the columns of a matrix.

    The other modes run in `order`, by default their order in memory. That makes the result a view
    for the slowest and the fastest axis.
    """
    others = [axis for axis in order or memory_order(tensor) if axis != mode]
    columns = math.prod(tensor.shape[axis] for axis in others)
    return tensor.transpose(mode, *others).reshape(tensor.shape[mode], columns)


def as_pairs(array: Array) -> Array:
    """View a complex array's last axis as twice as many reals. A real array stays as it is."""
    return array.view(array.real.dtype)


def _three_axes(tensor: Array, mode: int, order: Sequence[int]) -> Array:
    """The tensor as (slower axes, the mode, faster axes). It is a view if it lies in `order`."""
    stored = np.ascontiguousarray(tensor.transpose(order))
    axis = order.index(mode)
    return stored.reshape(math.prod(stored.shape[:axis]), stored.shape[axis], -1)


def _even_spans(length: int, step: int) -> list[slice]:
    """Equal pieces of at most `step`: one, or an even number, so that two threads end together."""
    count = ceil_div(length, max(step, 1))
    if count > 1:
        count += count % 2
    return spans(length, ceil_div(length, count))


def _blocks(shape: Shape, matrix_rows: int) -> list[_Block]:
    """Cut a three-axis tensor into blocks of whole fibres, for its product with a matrix."""
    slower, length, faster = shape
    fibres = max(_BLOCK_VALUES // max(length, matrix_rows), _BLOCK_FIBRES)
    longest_run = 2 * fibres
    if math.prod(shape) * matrix_rows >= _WORTH_SHARING:
        half = ceil_div(slower * faster, 2)
        fibres = min(fibres, half)
        longest_run = min(longest_run, half)
    return [
        (outer, slice(None), inner)
        for outer in _even_spans(slower, fibres // faster)
        for inner in _even_spans(faster, longest_run)
    ]


def mode_dot(tensor: Array, matrix: Array, mode: int, *, double: bool = False) -> Array:
    """The mode product: every fibre along `mode` times a (new size, old size) matrix.

    The result keeps the tensor's order in memory, and its precision unless `double` is set.
    """
    order = memory_order(tensor)
    source = _three_axes(tensor, mode, order)
    if not double:
        matrix = in_precision_of(matrix, tensor)
    slower, _, faster = source.shape
    product = np.empty((slower, len(matrix), faster), np.result_type(tensor, matrix))
    blocks = _blocks(source.shape, len(matrix))
    if faster == 1:
        _multiply_from_right(source[..., 0], matrix, product[..., 0], blocks)
    else:
        _multiply_from_left(source, matrix, product, blocks)
    shape = [len(matrix) if axis == mode else tensor.shape[axis] for axis in order]
    return product.reshape(shape).transpose(np.argsort(order))


def _multiply_from_right(
    fibres: Array, matrix: Array, product: Array, blocks: Sequence[_Block]
) -> None:
    """Set product = fibres @ matrix.T, where the fibres are rows."""
    is_real_by_complex = np.iscomplexobj(matrix) and not np.iscomplexobj(fibres)
    transposed = np.ascontiguousarray(matrix.T, product.dtype)
    if is_real_by_complex:
        # A real product with the interleaved parts gives the result's interleaved parts.
        transposed = as_pairs(transposed)
        product = as_pairs(product)

    def multiply(block: _Block) -> None:
        np.matmul(fibres[block[0]], transposed, out=product[block[0]])

    parallel.run(multiply, blocks)


def _multiply_from_left(
    source: Array, matrix: Array, product: Array, blocks: Sequence[_Block]
) -> None:
    """Set product = matrix @ source, for a stack of matrices whose columns are the fibres."""
    rows = len(matrix)
    is_real_by_complex = np.iscomplexobj(matrix) and not np.iscomplexobj(source)
    if is_real_by_complex:
        matrix = np.vstack([matrix.real, matrix.imag])
    else:
        matrix = np.ascontiguousarray(matrix)

    def multiply(block: _Block) -> None:
        if is_real_by_complex:
            stacked = matrix @ source[block]
            product[block].real = stacked[:, :rows]
            product[block].imag = stacked[:, rows:]
        elif np.iscomplexobj(matrix):
            np.matmul(matrix, source[block], out=product[block])
        else:
            np.matmul(matrix, as_pairs(source[block]), out=as_pairs(product[block]))

    parallel.run(multiply, blocks)


def add_real_mode_dot(total: Array, tensor: Array, matrix: Array, mode: int) -> None:
    """Add the real part of a mode product to `total`, which must have no gaps in memory.

    Re(a b) = Re a Re b - Im a Im b, so one real product of twice the length does it.
    """
    order = memory_order(total)
    source = _three_axes(tensor, mode, order)
    target = _three_axes(total, mode, order)
    matrix = in_precision_of(matrix, total)
    is_fastest_mode = source.shape[2] == 1
    if not np.iscomplexobj(tensor):
        matrix = matrix.real.copy()
    elif is_fastest_mode:
        matrix = as_pairs(np.ascontiguousarray(matrix.conj(), tensor.dtype))
    else:
        matrix = np.hstack([matrix.real, -matrix.imag])

    def add(block: _Block) -> None:
        fibres = source[block]
        if is_fastest_mode:
            target[block][..., 0] += as_pairs(fibres[..., 0]) @ matrix.T
        elif np.iscomplexobj(fibres):
            target[block] += matrix @ np.concatenate([fibres.real, fibres.imag], axis=1)
        else:
            target[block] += matrix @ fibres

    parallel.run(add, _blocks(source.shape, len(matrix)))


def _projection_cost(tensor: Array, ranks: Mapping[int, int], modes: Sequence[int]) -> float:
    """The work of projecting modes in this order, in products of a real and a complex number."""
    size = float(tensor.size)
    cost = 0.0
    for step, mode in enumerate(modes):
        # Only the first product has a real operand, which halves its work.
        cost += size * (ranks[mode] + _TRAFFIC_COST) * (2 if step else 1)
        size *= ranks[mode] / tensor.shape[mode]
    return cost


def cheapest_order(tensor: Array, ranks: Mapping[int, int]) -> list[int]:
    """The order in which to project a tensor's modes; reversed, the order in which to expand."""
    if len(ranks) > _MOST_MODES_TO_PERMUTE:
        return sorted(ranks, key=lambda mode: ranks[mode] / tensor.shape[mode])
    fastest_first = [mode for mode in reversed(memory_order(tensor)) if mode in ranks]
    orders = itertools.permutations(fastest_first)
    return list(min(orders, key=lambda modes: _projection_cost(tensor, ranks, modes)))


def ranks_of(factors: Mapping[int, Array]) -> dict[int, int]:
    return {mode: factor.shape[1] for mode, factor in factors.items()}


def project(tensor: Array, factors: Mapping[int, Array], *, double: bool = False) -> Array:
    """The core: the tensor times each factor's conjugate transpose (the paper's equation 5)."""
    for mode in cheapest_order(tensor, ranks_of(factors)):
        tensor = mode_dot(tensor, factors[mode].conj().T, mode, double=double)
    return tensor


def expand(core: Array, factors: Mapping[int, Array]) -> Array:
    """The tensor that a core and its factors stand for (the paper's equation 6)."""
    least_growth_first = sorted(factors, key=lambda mode: len(factors[mode]) / core.shape[mode])
    for mode in least_growth_first:
        core = mode_dot(core, factors[mode], mode)
    return core


def cross_product(tensor: Array, other: Array, mode: int) -> Array:
    """unfold(tensor) @ unfold(other)^H, for tensors that differ in the size of this mode alone."""
    order = memory_order(tensor)
    left = unfold(tensor, mode, order)
    right = in_precision_of(unfold(other, mode, order), tensor)
    dtype = np.result_type(left, right)
    right = np.conjugate(right.T, order="C", dtype=dtype)
    if not np.iscomplexobj(left):
        right = as_pairs(right)
    block_rows = min(_BLOCK_FIBRES, max(ceil_div(len(left), 2), _LEAST_BLOCK_ROWS))
    blocks = parallel.run(lambda rows: left[rows] @ right, _even_spans(len(left), block_rows))
    return np.vstack(blocks).view(dtype)
