"""The range coder, with tables that adapt as they are used.

A writer and a reader have the same calls, so that one routine serves both: the writer is given
the values and returns them, and the reader is given None. All arithmetic is on integers.
"""

import functools
from typing import Any, Protocol

import constriction
import numpy as np

from talgebra_cli.arrays import Array

CLASSES, SYMBOLS = 96, 18
ESCAPE = SYMBOLS - 1
# The class in which the mean magnitude is one. Three classes make an octave.
UNIT_CLASS = 33
# How many low bits of a magnitude go uncoded in each class.
SHIFTS = np.maximum(np.arange(CLASSES) - UNIT_CLASS - 3, 0) // 3

_SHIFTS_OF_COPIES = np.tile(SHIFTS, 2).astype(np.uint8)
_PRECISION, _CHUNK_BITS, _LENGTH_BITS = 24, 16, 6
_ONE_COUNT = 256
_THIRDS = (65536, 82570, 104032)
# Below this many symbols a class, a table for each is quicker than a call for each class.
_FEW = 40
_MODELS: Any = constriction.stream.model
_QUEUE: Any = constriction.stream.queue


@functools.cache
def _geometric_counts() -> Array:
    """Each class's counts before any symbol: a geometric law with the class's mean."""
    rows = []
    for index in range(CLASSES):
        mean = (_THIRDS[index % 3] << index // 3) >> (UNIT_CLASS // 3 + int(SHIFTS[index]))
        left = _ONE_COUNT * (24 + 4 * 65536 // mean)
        row = []
        for _ in range(ESCAPE):
            row.append(left * 65536 // (65536 + mean))
            left -= row[-1]
        rows.append([count + 1 for count in (*row, left)])
    return np.array(rows)


class Tables:
    """One table of counts a class."""

    def __init__(self, counts: Array) -> None:
        self.counts = counts

    @classmethod
    def of_magnitudes(cls, copies: int = 1) -> "Tables":
        return cls(np.tile(_geometric_counts(), (copies, 1)))

    @classmethod
    def of_bits(cls, classes: int) -> "Tables":
        return cls(np.full((classes, 2), 8 * _ONE_COUNT))

    def shares(self, classes: Array) -> Array:
        """Each symbol's slots of the coder's 2**24, less the one that constriction adds.

        They add up to just what it has to give, so its own rounding has nothing to do.
        """
        counts = self.counts[classes]
        free = 2**_PRECISION - counts.shape[1]
        shares = counts * free // counts.sum(axis=1, keepdims=True)
        shares[:, 0] += free - shares.sum(axis=1)
        return np.asarray(shares, np.float64)

    def update(self, classes: Array, symbols: Array) -> None:
        found = np.bincount(classes.astype(np.intp) * self.counts.shape[1] + symbols)
        self.counts.ravel()[: len(found)] += _ONE_COUNT * found


class Coder(Protocol):
    def code(self, model: Any, values: Array | None, parameter: Array | int) -> Array:
        """Symbols under one model, whose parameter is their count, or under a family."""


class Writer:
    def __init__(self) -> None:
        self._coder = _QUEUE.RangeEncoder()

    def code(self, model: Any, values: Array | None, parameter: Array | int) -> Array:
        assert values is not None
        own = () if isinstance(parameter, int) else (parameter,)
        self._coder.encode(values.astype(np.int32, copy=False), model, *own)
        return values

    def finish(self) -> bytes:
        return bytes(self._coder.get_compressed().astype("<u4").tobytes())


class Reader:
    def __init__(self, data: bytes) -> None:
        self._coder = _QUEUE.RangeDecoder(np.frombuffer(data, "<u4").astype(np.uint32))

    def code(self, model: Any, values: Array | None, parameter: Array | int) -> Array:
        return np.asarray(self._coder.decode(model, parameter))


def code_symbols(coder: Coder, tables: Tables, classes: Array, symbols: Array | None) -> Array:
    """Code symbols class by class, and then count them."""
    if not len(classes):
        return np.zeros(0, np.int32)
    order, counts = classes.argsort(kind="stable"), np.bincount(classes)
    used = counts.nonzero()[0]
    shares, counts = tables.shares(used), counts[used]
    given = None if symbols is None else symbols.take(order).astype(np.int32)
    if len(classes) < _FEW * len(used):
        found = coder.code(_MODELS.Categorical(perfect=False), given, shares.repeat(counts, axis=0))
    else:
        parts, start = [], 0
        for row, count in zip(shares, counts.tolist(), strict=True):
            own = None if given is None else given[start : start + count]
            parts.append(coder.code(_MODELS.Categorical(row, perfect=False), own, count))
            start += count
        found = np.concatenate(parts)
    if symbols is None:
        symbols = np.empty_like(found)
        symbols[order] = found
    tables.update(classes, symbols)
    return symbols


def code_bits(coder: Coder, widths: Array, values: Array | None) -> Array:
    """Code numbers of these widths with no model, sixteen bits at a time from the lowest."""
    found = np.zeros(len(widths), np.int64)
    for low in range(0, int(widths.max(initial=0)), _CHUNK_BITS):
        places = np.flatnonzero(widths > low)
        sizes = (1 << np.minimum(widths[places].astype(np.int64) - low, _CHUNK_BITS)).astype(
            np.int32
        )
        chunk = None if values is None else (values[places].astype(np.int64) >> low) & (sizes - 1)
        found[places] |= coder.code(_MODELS.Uniform(), chunk, sizes).astype(np.int64) << low
    return found


def code_fields(coder: Coder, width: int, count: int, values: Any) -> Array:
    """Code `count` numbers of one width."""
    return code_bits(coder, np.full(count, width), None if values is None else np.ravel(values))


def _bit_lengths(values: Array) -> Array:
    return np.searchsorted(1 << np.arange(63), values, "right")


def code_magnitudes(coder: Coder, tables: Tables, classes: Array, values: Array | None) -> Array:
    """Code whole numbers from 0: the top of each by its class's table, and the rest as bits."""
    own = _SHIFTS_OF_COPIES.take(classes)
    shifts = own if np.count_nonzero(own) else None
    tops = values if values is None or shifts is None else values >> shifts
    found = code_symbols(coder, tables, classes, None if tops is None else np.minimum(tops, ESCAPE))
    found = found.astype(np.int64)
    if len(escaped := (found == ESCAPE).nonzero()[0]):
        rest = None if tops is None else tops[escaped].astype(np.int64) - ESCAPE + 1
        widths = code_fields(
            coder, _LENGTH_BITS, len(escaped), None if rest is None else _bit_lengths(rest) - 1
        )
        found[escaped] += (1 << widths) + code_bits(coder, widths, rest) - 1
    return found if shifts is None else (found << shifts) + code_bits(coder, shifts, values)


def code_small(coder: Coder, tables: Tables, count: int, values: Array | None) -> Array:
    """Code signed numbers that are mostly small, sixteen at a time so that their table adapts."""
    folded = None if values is None else np.where(values < 0, -2 * values - 1, 2 * values)
    parts = [np.zeros(0, np.int64)]
    for start in range(0, count, 16):
        classes = np.full(min(16, count - start), UNIT_CLASS + 5, np.uint8)
        parts.append(
            code_magnitudes(
                coder, tables, classes, None if folded is None else folded[start : start + 16]
            )
        )
    found = np.concatenate(parts)
    return np.asarray((found >> 1) ^ -(found & 1))
