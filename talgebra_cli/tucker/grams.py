"""Gram matrices of filtered arrays, from real lag products that all filters share.

A Gram matrix keeps some modes and sums over the others. Filtering a summed mode only reweights
the products of the array with its own shifts, so those are computed once.
"""

import itertools
import math
import threading
from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import CACHED_VALUES, Array, along, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.products import memory_order

Lag = dict[int, int]
Modes = tuple[int, ...]

_BLOCK_POSITIONS = 2048
_LANE_BYTES = 2**25
_NARROW = 64
# With more lags than this, the products are long enough to be a stage of their own.
_MANY_LAGS = 50


def _lag_products(
    data: Array, kept: Modes, reach: Mapping[int, int], progress: Progress = silent
) -> tuple[list[Lag], Array]:
    """C[lag][k, l] = sum over positions j of data[k, j] * data[l, j + lag], for half the lags.

    Blocks are copied into a zero-padded buffer, where any lag is one offset of a flat matrix.
    """
    if len(kept) == data.ndim:
        data = data[..., None]
    size = math.prod(data.shape[mode] for mode in kept)
    order = memory_order(data)
    summed = [axis for axis in order if axis not in kept]
    blocks = -(-data.size // max(CACHED_VALUES, _BLOCK_POSITIONS * size))
    outer = max(summed, key=lambda axis: min(data.shape[axis], blocks))
    summed.sort(key=lambda axis: axis != outer)
    padded = [data.shape[axis] + reach.get(axis, 0) for axis in summed[1:]]
    strides = {axis: math.prod(padded[place:]) for place, axis in enumerate(summed)}
    shifts = itertools.product(*(range(-most, most + 1) for most in reach.values()))
    lags = [dict(zip(reach, shift, strict=True)) for shift in shifts]
    lags = [lag for lag in lags if sum(lag[axis] * strides[axis] for axis in lag) >= 0]
    offsets = [sum(lag[axis] * strides[axis] for axis in lag) for lag in lags]
    source = data.transpose(*summed, *kept)
    kept_shape = source.shape[len(summed) :]
    fastest = next((axis for axis in reversed(order) if data.shape[axis] > 2), None)
    # A total energy is later subtracted from, so it needs every digit.
    dtype = data.dtype if size > 2 else np.dtype(np.float64)

    # BLAS is nearly twice as quick on 32 columns as on 31.
    width = size + -size % 4 if 2 < size < _NARROW and reach else size

    # Over a flat area, single-precision sums drift by 1e-6, and a high-pass filter would see little
    # else. Taking each lag as a change from lag zero gives all one drift, which then cancels.
    by_changes = dtype == np.float32

    finished = itertools.count(1)

    def accumulate(lane: list[slice]) -> Array:
        products = np.zeros((len(lags), size, size))
        for span in lane:
            piece = source[span.start : span.stop + reach.get(outer, 0)]
            planes = span.stop - span.start
            shape = (planes + reach.get(outer, 0) + bool(reach), *padded)
            if fastest in kept:
                flat = np.zeros((math.prod(shape), width), dtype)
            else:
                flat = np.zeros((width, math.prod(shape)), dtype).T
            flat[:, :size].reshape(*shape, *kept_shape, copy=False)[
                tuple(map(slice, piece.shape))
            ] = piece
            count = planes * strides[outer]
            own = flat[:count]
            change = np.empty_like(own)
            for product, offset in zip(products, offsets, strict=True):
                other = flat[offset : offset + count]
                if offset and by_changes:
                    other = np.subtract(other, own, out=change)
                product += (own.T @ other)[:size, :size]
                if len(lags) > _MANY_LAGS:
                    progress("lag products", next(finished), len(pieces) * len(lags))
        return products

    pieces = spans(data.shape[outer], -(-data.shape[outer] // blocks))
    lanes = min(len(pieces), 8, max(2, _LANE_BYTES // (16 * len(lags) * size**2) // 2 * 2))
    total, *others = parallel.run(accumulate, [pieces[lane::lanes] for lane in range(lanes)])
    for other in others:
        total += other
    if by_changes:
        total[np.flatnonzero(offsets)] += total[offsets.index(0)]
    return lags, total


def _complex_gram(data: Array, kept: Modes) -> Array:
    """A complex array's Gram matrix, by a real rank-k update: numpy has no Hermitian one."""
    parts = data[..., None].view(data.real.dtype)
    (product,) = _lag_products(parts, (data.ndim, *kept), {})[1]
    size = len(product) // 2
    gram = np.empty((size, size), np.complex128)
    gram.real = product[:size, :size] + product[size:, size:]
    gram.imag = product[size:, :size] - product[:size, size:]
    return gram


class Grams:
    """The Gram matrices of one array under any filters of one length a mode."""

    def __init__(self, data: Array, sharers: int = 1) -> None:
        self.data = data
        self.sharers = sharers
        self.progress: Progress = silent
        self._products: dict[Modes, tuple[list[Lag], Array]] = {}
        self._locks: dict[Modes, threading.Lock] = {}

    def of(self, kept: Modes, filters: Mapping[int, Filter]) -> Array:
        """The Gram matrix G[k, l] = sum over j of Y[k, j] * conj(Y[l, j]) of the filtered data."""
        if np.iscomplexobj(self.data):
            return _complex_gram(self.data, kept)
        if not filters:
            return np.asarray(_lag_products(self.data, kept, {})[1][0])
        summed = {mode: band for mode, band in filters.items() if mode not in kept}
        gram = self._with_overhang(kept, summed)
        if overhang := self._overhang(kept, summed):
            edge = np.hstack(overhang)
            gram -= edge @ edge.conj().T
        size = len(gram)
        gram = gram.reshape(2 * [self.data.shape[mode] for mode in kept])
        for axis, mode in enumerate(kept):
            if band := filters.get(mode):
                gram = band.conjugate().apply(band.apply(gram, axis), len(kept) + axis)
        return gram.reshape(size, size)

    def _with_overhang(self, kept: Modes, summed: Mapping[int, Filter]) -> Array:
        """The sum over every position that the filters touch, inside the array or not."""
        reach = {mode: len(band.taps) - 1 for mode, band in summed.items()}
        with self._locks.setdefault(kept, threading.Lock()):
            if kept not in self._products:
                self._products[kept] = _lag_products(self.data, kept, reach, self.progress)
        lags, products = self._products[kept]
        autocorrelations = {
            m: np.correlate(f.taps, f.taps, "full").conj() for m, f in summed.items()
        }
        weights = np.array(
            [
                math.prod(
                    autocorrelations[mode][reach[mode] + shift] for mode, shift in lag.items()
                )
                * (1.0 if any(lag.values()) else 0.5)
                for lag in lags
            ]
        )
        half = np.tensordot(weights.real, products, 1)
        gram: Array = half + half.T
        if np.iscomplexobj(weights):
            half = np.tensordot(weights.imag, products, 1)
            gram = gram.astype(np.complex128)
            gram.imag = half - half.T
        return gram

    def _overhang(self, kept: Modes, summed: Mapping[int, Filter]) -> list[Array]:
        """The filtered positions that fall outside the array, as columns."""
        size = math.prod(self.data.shape[mode] for mode in kept)
        columns = []
        for mode, band in summed.items():
            length, width = self.data.shape[mode], len(band.taps)
            reach = band.reach(length)
            tail = max(length - width, 0)
            for first, outside in (
                (0, slice(reach.start, 0)),
                (tail, slice(length - tail, reach.stop - tail)),
            ):
                if outside.start == outside.stop:
                    continue
                border = self.data[along(mode, slice(first, first + width))]
                piece = band.apply(border.astype(np.float64), mode, outside)
                for other, across in summed.items():
                    # The corners go with the first mode alone.
                    if other != mode:
                        outputs = across.reach(piece.shape[other]) if other > mode else None
                        piece = across.apply(piece, other, outputs)
                columns.append(np.moveaxis(piece, kept, range(len(kept))).reshape(size, -1))
        return columns
