"""Trellis-coded quantisation: the coefficients with the least distortion plus rate.

Two quantisers take turns: one has the even multiples of the step, and the other has zero and the
odd ones. Each index's parity moves a state that says whose turn is next. A path runs through one
2 x 2 block's place in every plane of a level, so all blocks are searched side by side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, row_spans

# By 2 * state + parity. An odd state uses the odd quantiser.
NEXT_STATE = np.array([0, 2, 5, 7, 1, 3, 6, 4, 2, 0, 4, 6, 3, 1, 7, 5], np.uint8)
_STATES = 8
# The two ways into each state, as 2 * state + parity; and as 2 * quantiser + parity.
_WAYS_IN = np.argsort(NEXT_STATE, kind="stable").reshape(_STATES, 2).T.astype(np.uint8)
_SUBSETS = _WAYS_IN & 3
# The squared error, in steps, that a bit is worth.
BIT_PRICE = 0.3
_CACHED_VALUES = 2**15
_FORBIDDEN = np.float32(1e9)


class Rates(NamedTuple):
    """The price of an index by quantiser, class and index; and of a sign by its expectation."""

    indices: Array
    signs: Array


def _indices(sizes: Array, odd: Array | int, parity: Array | int) -> Array:
    """The nearest index above zero that has this parity under this quantiser."""
    below = ((sizes + np.float32(odd)) * np.float32(0.5)).astype(np.int32)
    return np.maximum(below + ((below & 1) ^ parity), 2 - parity)


def _costs(values: Array, classes: Array, signs: Array, rates: Rates) -> tuple[Array, Array]:
    """The cost of the best index of each quantiser and parity, and where that index is zero."""
    sizes, width = np.abs(values), rates.indices.shape[2]
    rows = classes.astype(np.int32) * width
    sign = rates.signs.take(signs * (1 - 2 * (values < 0).view(np.int8)))
    costs, is_zero = (
        np.empty((len(sizes), 4, sizes.shape[1]), np.float32),
        np.empty((2, *sizes.shape), bool),
    )
    for odd, prices in enumerate(rates.indices.reshape(2, -1)):
        for parity in (0, 1):
            index = _indices(sizes, odd, parity)
            error = sizes - (2 * index - odd).astype(np.float32)
            costs[:, 2 * odd + parity] = (
                error * error + prices.take(rows + np.minimum(index, width - 1)) + sign
            )
        zero = sizes * sizes + prices.take(rows)
        is_zero[odd] = zero <= costs[:, 2 * odd]
        np.minimum(costs[:, 2 * odd], zero, out=costs[:, 2 * odd])
    return costs, is_zero


def quantize(
    values: Array, classes: Array, signs: Array, insides: Sequence[Array | None], rates: Rates
) -> Array:
    """Coefficients, as stages x paths, in whole steps along each cheapest path from state 0.

    `insides` tells, for each stage that some paths skip, which paths take it.
    """
    stages, count = values.shape
    totals = np.full((_STATES, count), _FORBIDDEN)
    totals[0] = 0
    took_second, is_zero = (
        np.empty((stages, _STATES, count), bool),
        np.empty((2, stages, count), bool),
    )
    for span in row_spans(values.shape, _CACHED_VALUES):
        costs, is_zero[:, span] = _costs(values[span], classes[span], signs[span], rates)
        for stage, own in enumerate(costs, span.start):
            first, second = totals.take(_WAYS_IN >> 1, axis=0) + own.take(_SUBSETS, axis=0)
            np.less(second, first, out=took_second[stage])
            best, inside = np.minimum(first, second), insides[stage]
            totals = best if inside is None else np.where(inside, best, totals)
        totals -= totals.min(axis=0)
    states, paths = totals.argmin(axis=0).astype(np.uint8), np.arange(count)
    ways = np.empty(values.shape, np.uint8)
    for stage in reversed(range(stages)):
        second = took_second[stage].take(states * np.intp(count) + paths)
        ways[stage], inside = (
            _WAYS_IN.take(second.view(np.uint8) * np.uint8(_STATES) + states),
            insides[stage],
        )
        states = ways[stage] >> 1 if inside is None else np.where(inside, ways[stage] >> 1, states)
    odd, parity = ways >> 1 & 1, ways & 1
    sizes = 2 * _indices(np.abs(values), odd, parity) - odd
    sizes *= (parity == 1) | ~np.where(odd, is_zero[1], is_zero[0])
    for own, inside in zip(sizes, insides, strict=True):
        own *= 1 if inside is None else inside
    return np.asarray(np.where(values < 0, -sizes, sizes), np.float32)
