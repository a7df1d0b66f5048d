"""Gram matrices of filtered arrays, from real products that slices share.

A Gram matrix keeps some modes and sums over the others. Each filter along one summed mode takes
one real product, which its conjugate shares. Filters along a second summed mode only reweight that
product at a few lags.
"""

import itertools
import math
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, along, spans
from talgebra_cli.tucker.filters import Filter, in_precision_of
from talgebra_cli.tucker.lags import Filtered, Lagged, Modes, autocorrelation, lag_products
from talgebra_cli.tucker.products import as_pairs, memory_order

_BORDER_VALUES = 2**16


def _complex_gram(data: Array, kept: Modes) -> Array:
    """A complex array's Gram matrix, by a real rank-k update: numpy has no Hermitian one."""
    parts = data[..., None].view(data.real.dtype)
    product = lag_products(parts, (data.ndim, *kept))[0, 0]
    size = len(product) // 2
    gram = np.empty((size, size), np.complex128)
    gram.real = product[:size, :size] + product[size:, size:]
    gram.imag = product[size:, :size] - product[:size, size:]
    return gram


class Operator(NamedTuple):
    apply: Callable[[Array], Array]
    trace: float


def _partial_trace(gram: Array, band: Filter) -> Array:
    """The trace over the first kept mode, as it would be after filtering that mode."""
    gram, length = np.moveaxis(gram, gram.ndim // 2, 1), len(gram)
    trace = np.zeros(gram.shape[2:])
    for (row, tap), (column, other) in itertools.product(
        enumerate(band.taps, -band.home), repeat=2
    ):
        first, last = max(0, -row, -column), length - max(0, row, column)
        if first < last:
            window = gram[first + row : last + row, first + column : last + column]
            trace = trace + tap * np.conj(other) * np.trace(window)
    return trace


def _overhang(data: Array, kept: Modes, summed: Mapping[int, Filter]) -> list[Array]:
    """The filtered positions that fall outside the array, as columns."""
    size = math.prod(data.shape[mode] for mode in kept)
    columns = []
    for mode, band in summed.items():
        length, width = data.shape[mode], len(band.taps)
        reach = band.reach(length)
        tail = max(length - width, 0)
        for first, outside in (
            (0, slice(reach.start, 0)),
            (tail, slice(length - tail, reach.stop - tail)),
        ):
            if outside.start == outside.stop:
                continue
            border = data[along(mode, slice(first, first + width))]
            piece = band.apply(border.astype(np.float64), mode, outside)
            for other, across in summed.items():
                # The corners go with the first mode alone.
                if other != mode:
                    outputs = across.reach(piece.shape[other]) if other > mode else None
                    piece = across.apply(piece, other, outputs)
            columns.append(np.moveaxis(piece, kept, range(len(kept))).reshape(size, -1))
    return columns


class Grams:
    """The Gram matrices of one array under any filters of one length a mode."""

    def __init__(self, data: Array, sharers: int = 1) -> None:
        self.data = data
        self.sharers = sharers
        self._products: dict[tuple[Modes, bytes], Array] = {}
        self._locks: dict[tuple[Modes, bytes], threading.Lock] = {}

    def of(self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False) -> Array:
        """The Gram matrix G[k, l] = sum over j of Y[k, j] * conj(Y[l, j]) of the filtered data.

        It is in double precision, or if `coarse` in the data's.
        """
        gram = self._summed(kept, filters, coarse=coarse)
        size = len(gram)
        gram = gram.reshape(2 * [self.data.shape[mode] for mode in kept])
        for axis, mode in enumerate(kept):
            if band := filters.get(mode):
                gram = band.conjugate().apply(band.apply(gram, axis), len(kept) + axis)
        return gram.reshape(size, size)

    def operator(
        self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False
    ) -> Operator:
        """That matrix as an operator, which filters the few vectors and not the large matrix."""
        gram, shape = self._summed(kept, filters), [self.data.shape[mode] for mode in kept]
        bands = [(axis, filters[mode]) for axis, mode in enumerate(kept) if mode in filters]

        def apply(vectors: Array) -> Array:
            tensor = vectors.reshape(*shape, -1)
            for axis, band in bands:
                tensor = band.adjoint().apply(tensor, axis)
            flat = in_precision_of(tensor, gram).reshape(len(gram), -1)
            flat = np.ascontiguousarray(flat, np.result_type(flat, gram))
            product = gram @ (flat if np.iscomplexobj(gram) else as_pairs(flat))
            tensor = product.view(flat.dtype).reshape(*shape, -1)
            for axis, band in bands:
                tensor = band.apply(tensor, axis)
            return tensor.reshape(vectors.shape)

        trace = gram.reshape(2 * shape)
        for mode in kept:
            trace = _partial_trace(trace, filters.get(mode, Filter(np.ones(1), 0)))
        gram = in_precision_of(gram, self.data) if coarse else gram
        return Operator(apply, float(trace.real))

    def _summed(self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False) -> Array:
        """The Gram matrix under the filters of the summed modes alone. It may be shared."""

        def rounded(matrix: Array) -> Array:
            return in_precision_of(matrix, self.data) if coarse else matrix

        if np.iscomplexobj(self.data):
            return rounded(_complex_gram(self.data, kept))
        if not filters:
            return rounded(lag_products(self.data, kept)[0, 0])
        summed = {mode: band for mode, band in filters.items() if mode not in kept}
        gram = rounded(self._with_overhang(kept, summed))
        for part in self._parts(kept, summed):
            if overhang := _overhang(part, kept, summed):
                edge = rounded(np.hstack(overhang))
                outside = edge @ edge.conj().T
                gram = np.subtract(gram, outside, out=outside)
        return gram

    def _parts(self, kept: Modes, summed: Mapping[int, Filter]) -> list[Array]:
        """The data in parts whose borders are small, as those of a whole set of images are not."""
        shape = self.data.shape
        free = [mode for mode in range(len(shape)) if mode not in (*kept, *summed)]
        if not (free and summed):
            return [self.data]
        cut, side = max(free, key=shape.__getitem__), min(shape[mode] for mode in summed)
        step = _BORDER_VALUES * side * shape[cut] // self.data.size
        return [self.data[along(cut, span)] for span in spans(shape[cut], step)]

    def _shared(self, kept: Modes, filtered: Filtered | None, lagged: Lagged | None) -> Array:
        # Taps that differ by rounding alone are one filter.
        key = kept, (filtered.taps.round(12) + 0.0).tobytes() if filtered else b""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._products:
                self._products[key] = lag_products(self.data, kept, filtered, lagged)
        return self._products[key]

    def _with_overhang(self, kept: Modes, summed: Mapping[int, Filter]) -> Array:
        """The sum over every position that the filters touch, inside the array or not."""
        modes = [mode for mode in memory_order(self.data) if mode in summed]
        filtered, lagged, weights, sign = None, None, np.ones(1), 1.0
        if modes:
            # The filter takes the slower mode, along which it runs over long rows.
            band = summed[modes[0]]
            imaginary = band.taps.imag[abs(band.taps.imag) > 1e-9]
            sign = np.sign(imaginary[0]) if len(imaginary) else 1.0
            filtered = Filtered(modes[0], band.taps if sign > 0 else band.taps.conj())
        if len(modes) > 1:
            taps = summed[modes[1]].taps
            lagged, weights = Lagged(modes[1], len(taps) - 1), autocorrelation(taps)[-len(taps) :]
        products = self._shared(kept, filtered, lagged)
        lags = products[0]
        if len(products) > 1:
            lags = np.empty(lags.shape, np.complex128)
            first, second = products if sign > 0 else products[::-1]
            np.add(first, second, out=lags.real)
            np.subtract(first, second, out=lags.imag)
        if not lagged:
            return np.asarray(lags[0])
        half = np.tensordot(np.append(weights[0] / 2, weights[1:]), lags, 1)
        return np.asarray(half + half.conj().T)
