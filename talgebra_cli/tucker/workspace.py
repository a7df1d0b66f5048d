"""Working copies of an array: near unit scale, and laid out for matrix products."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import CACHED_VALUES, Array, Shape, along, copy_bands, spans
from talgebra_cli.runtime import parallel

# Up to this power of two, both a scale factor and unscaled samples fit in float32, which ends at
# 2**128. Derived, with room.
SAFE_EXPONENT = 64
# Blocks cut along a later axis are copied in runs of at least this many values. Empirical.
_SHORTEST_RUN = 16


class Sliceable(Protocol):
    """An array, or something that forms a part of one when it is indexed."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, index: Any, /) -> Any: ...


def truncated_modes(shape: Sequence[int], ranks: Sequence[int]) -> dict[int, int]:
    """The ranks that are below their modes' sizes, by mode."""
    return {mode: rank for mode, rank in enumerate(ranks) if rank < shape[mode]}


def zeros_in_order(shape: Shape, dtype: DTypeLike, order: Sequence[int]) -> Array:
    """Zeros whose axes lie in memory in this order, from slowest to fastest."""
    return np.zeros([shape[axis] for axis in order], dtype).transpose(np.argsort(order))


def working_zeros(shape: Shape, dtype: DTypeLike, truncated: Collection[int]) -> Array:
    """Zeros with the two longest truncated modes slowest and fastest in memory.

    At those two ends, a mode product is one matrix product that needs no copy.
    """
    by_need = sorted(range(len(shape)), key=lambda mode: (mode not in truncated, -shape[mode]))
    lower, higher = sorted(by_need[:2])
    # Modes 0 and 1 keep their order. Of any other pair, the higher mode is the slowest.
    slowest, fastest = (lower, higher) if higher == 1 else (higher, lower)
    middle = sorted(by_need[2:], key=lambda mode: shape[mode])
    return zeros_in_order(shape, dtype, [slowest, *middle, fastest])


def copy_scaled(source: Sliceable, target: Array, exponent: int, *, axis: int = 0) -> Array:
    """Set target = source * 2**exponent, which changes no digit, in blocks along `axis`."""

    def copy(block: tuple[slice, ...]) -> None:
        if abs(exponent) > SAFE_EXPONENT:
            copy_bands(target[block], np.ldexp(source[block], exponent, dtype=np.float64))
            return
        scaled = target[block]
        copy_bands(scaled, source[block])
        if exponent:
            scaled *= 2.0**exponent

    step = CACHED_VALUES * target.shape[axis] // target.size
    if axis:
        step = max(step, _SHORTEST_RUN)
    parallel.run(copy, [along(axis, span) for span in spans(target.shape[axis], step)])
    return target
