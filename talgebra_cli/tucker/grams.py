"""Gram matrices of filtered arrays, from real products that slices share.

A Gram matrix *keeps* some modes, which index its rows and columns, and *sums* over the others. A
*position* is one index in each summed mode. Of a filtered array (see `filters` and `slices`) it is
found in three steps, without forming that array:

1. Sum over every position that the summed modes' filters touch, inside the array or not. The first
   such filter takes one real product (see `lags`), which its conjugate shares. A second one only
   weights that product's lags by its autocorrelation.
2. Subtract the *overhang*: the few filtered positions that lie outside the array.
3. Apply the kept modes' filters to the small result, from both sides.

Step 1 sums over the full convolution because only there does a filter reduce to its
autocorrelation. Along a mode of length 5, with three taps about the middle one:

    position    -1 | 0  1  2  3  4 | 5
          overhang |   the array   | overhang

A *border* is the overhang at one end of one mode.
"""

import itertools
import math
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, along, spans
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.lags import Filtered, Lagged, Modes, autocorrelation, lag_products
from talgebra_cli.tucker.precision import in_precision_of
from talgebra_cli.tucker.products import as_pairs, memory_order

# A border has about this many values for each position of its depth, to bound its memory. That
# holds only if the data has a mode to be cut along, neither kept nor filtered. Empirical.
_BORDER_VALUES = 2**16
# Taps that agree to this many decimals are one filter. They are near 1, and differ by rounding.
_TAP_DECIMALS = 12
# A tap's imaginary part below this is rounding.
_NEGLIGIBLE_TAP = 1e-9
# The identity, for a mode that is not filtered.
_NO_FILTER = Filter(np.ones(1), home=0)


class GramOperator(NamedTuple):
    """A Gram matrix as its product with a (size, count) matrix of vectors, and its trace."""

    apply: Callable[[Array], Array]
    trace: float


class Grams:
    """The Gram matrices of one array under several sets of filters.

    Products are cached by the kept modes and one filter's taps alone. So all sets must filter the
    same modes, with the same number of taps in each. At most two summed modes may be filtered, and
    data that has filters must be real. None of this is checked.

    `sharers` is the number of slices that will ask for them, which the choice of a solver needs.
    """

    def __init__(self, data: Array, sharers: int = 1) -> None:
        self.data = data
        self.sharers = sharers
        self._products: dict[tuple[Modes, bytes], Array] = {}
        self._locks: dict[tuple[Modes, bytes], threading.Lock] = {}

    def of(self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False) -> Array:
        """The Gram matrix G[k, l] = sum over j of Y[k, j] * conj(Y[l, j]) of the filtered data Y.

        k and l run over the `kept` modes. It is in double precision, or if `coarse` in the data's.
        """
        gram = self._over_summed_modes(kept, filters, coarse=coarse)
        size = len(gram)
        gram = gram.reshape(2 * [self.data.shape[mode] for mode in kept])
        for axis, mode in enumerate(kept):
            if mode in filters:
                gram = filters[mode].apply(gram, axis)
                gram = filters[mode].conjugate().apply(gram, len(kept) + axis)
        return gram.reshape(size, size)

    def operator(
        self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False
    ) -> GramOperator:
        """The matrix of `of` as an operator, which filters the vectors and not the large matrix.

        With F the kept modes' filters and G the result of step 2, it applies F G F^H. `coarse`
        rounds G to the data's precision, after the trace is taken.
        """
        gram = self._over_summed_modes(kept, filters)
        shape = [self.data.shape[mode] for mode in kept]
        trace = gram.reshape(2 * shape)
        for mode in kept:
            trace = _partial_trace(trace, filters.get(mode, _NO_FILTER))
        if coarse:
            gram = in_precision_of(gram, self.data)
        kept_filters = {axis: filters[mode] for axis, mode in enumerate(kept) if mode in filters}

        def apply(vectors: Array) -> Array:
            tensor = vectors.reshape(*shape, -1)
            for axis, kept_filter in kept_filters.items():
                tensor = kept_filter.adjoint().apply(tensor, axis)
            columns = in_precision_of(tensor, gram).reshape(len(gram), -1)
            columns = np.ascontiguousarray(columns, np.result_type(columns, gram))
            # A real G takes complex columns as pairs of real ones, and so is never made complex.
            product = gram @ (columns if np.iscomplexobj(gram) else as_pairs(columns))
            tensor = product.view(columns.dtype).reshape(*shape, -1)
            for axis, kept_filter in kept_filters.items():
                tensor = kept_filter.apply(tensor, axis)
            return tensor.reshape(vectors.shape)

        return GramOperator(apply, float(trace.real))

    def _over_summed_modes(
        self, kept: Modes, filters: Mapping[int, Filter], *, coarse: bool = False
    ) -> Array:
        """Steps 1 and 2. The result may be shared, and must not be changed."""

        def rounded(matrix: Array) -> Array:
            return in_precision_of(matrix, self.data) if coarse else matrix

        if np.iscomplexobj(self.data):
            return rounded(_complex_gram(self.data, kept))
        if not filters:
            return rounded(lag_products(self.data, kept)[0, 0])
        summed_filters = {mode: filters[mode] for mode in filters if mode not in kept}
        gram = rounded(self._with_overhang(kept, summed_filters))
        for piece in _pieces_with_small_borders(self.data, kept, tuple(summed_filters)):
            if columns := _overhang(piece, kept, summed_filters):
                overhang = rounded(np.hstack(columns))
                excess = overhang @ overhang.conj().T
                gram = np.subtract(gram, excess, out=excess)
        return gram

    def _with_overhang(self, kept: Modes, summed_filters: Mapping[int, Filter]) -> Array:
        """Step 1: the sum over every position that the filters touch."""
        modes = [mode for mode in memory_order(self.data) if mode in summed_filters]
        if not modes:
            return np.asarray(self._shared_products(kept, None, None)[0, 0])

        # The mode with the larger stride is filtered outright, as that works on long runs of
        # memory. The other one's filter becomes weights on lags.
        taps = summed_filters[modes[0]].taps
        is_conjugated = _is_second_of_conjugate_pair(taps)
        filtered = Filtered(modes[0], taps.conj() if is_conjugated else taps)
        if len(modes) == 1:
            products = self._shared_products(kept, filtered, None)
            return np.asarray(_lag_matrices(products, is_conjugated=is_conjugated)[0])

        lagged_taps = summed_filters[modes[1]].taps
        lagged = Lagged(modes[1], most=len(lagged_taps) - 1)
        products = self._shared_products(kept, filtered, lagged)
        weights = autocorrelation(lagged_taps)[-len(lagged_taps) :]
        # The negative lags are the conjugate transposes of the positive, and share lag 0 with them.
        weights = np.append(weights[0] / 2, weights[1:])
        half = np.tensordot(weights, _lag_matrices(products, is_conjugated=is_conjugated), 1)
        return np.asarray(half + half.conj().T)

    def _shared_products(
        self, kept: Modes, filtered: Filtered | None, lagged: Lagged | None
    ) -> Array:
        """Lag products, computed once by whichever thread asks first."""
        # Adding zero turns -0.0 into 0.0.
        taps_key = (filtered.taps.round(_TAP_DECIMALS) + 0.0).tobytes() if filtered else b""
        key = (kept, taps_key)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._products:
                self._products[key] = lag_products(self.data, kept, filtered, lagged)
        return self._products[key]


def _is_second_of_conjugate_pair(taps: Array) -> bool:
    """Whether the first complex tap lies below the real axis.

    Such a filter uses the products of its conjugate, so that the pair computes them only once.
    """
    imaginary = taps.imag[abs(taps.imag) > _NEGLIGIBLE_TAP]
    return bool(len(imaginary) and imaginary[0] < 0)


def _lag_matrices(products: Array, *, is_conjugated: bool) -> Array:
    """The matrices C[d] of `lags.lag_products`, from its real ones, as (lags, size, size).

    Complex taps give two real matrices a lag. Swapping them conjugates C[d], as conjugating the
    taps does.
    """
    if len(products) == 1:
        return np.asarray(products[0])
    plus, minus = products[::-1] if is_conjugated else products
    matrices = np.empty(plus.shape, np.complex128)
    np.add(plus, minus, out=matrices.real)
    np.subtract(plus, minus, out=matrices.imag)
    return matrices


def _complex_gram(data: Array, kept: Modes) -> Array:
    """A complex array's Gram matrix, by a real symmetric product: numpy has no Hermitian one."""
    real_and_imaginary = data[..., None].view(data.real.dtype)
    product = lag_products(real_and_imaginary, (data.ndim, *kept))[0, 0]
    size = len(product) // 2
    # For A + iB, `product` is [[A A^T, A B^T], [B A^T, B B^T]].
    gram = np.empty((size, size), np.complex128)
    gram.real = product[:size, :size] + product[size:, size:]
    gram.imag = product[size:, :size] - product[:size, size:]
    return gram


def _partial_trace(gram: Array, first_filter: Filter) -> Array:
    """The trace over the first kept mode, as it would be after filtering that mode.

    `gram` has the kept modes' axes twice, and the result has one pair fewer.

    The trace of F G F^H is a sum over pairs of taps: their product times the sum along one diagonal
    of G, over the outputs for which both taps fall inside the array.
    """
    length = len(gram)
    gram = np.moveaxis(gram, gram.ndim // 2, 1)
    trace = np.zeros(gram.shape[2:])
    shifted_taps = enumerate(first_filter.taps, -first_filter.home)
    for (row, row_tap), (column, column_tap) in itertools.product(shifted_taps, repeat=2):
        first = max(0, -row, -column)
        last = length - max(0, row, column)
        if first < last:
            window = gram[first + row : last + row, first + column : last + column]
            trace = trace + row_tap * np.conj(column_tap) * np.trace(window)
    return trace


def _pieces_with_small_borders(data: Array, kept: Modes, filtered: Modes) -> list[Array]:
    """Cut the data along a mode that is neither kept nor filtered, such as a set's images."""
    plain = [mode for mode in range(data.ndim) if mode not in (*kept, *filtered)]
    if not (plain and filtered):
        return [data]
    cut = max(plain, key=lambda mode: data.shape[mode])
    shortest_side = min(data.shape[mode] for mode in filtered)
    step = _BORDER_VALUES * shortest_side * data.shape[cut] // data.size
    return [data[along(cut, span)] for span in spans(data.shape[cut], step)]


def _overhang(data: Array, kept: Modes, summed_filters: Mapping[int, Filter]) -> list[Array]:
    """The filtered positions outside the array: a (kept size, positions) matrix for each border."""
    size = math.prod(data.shape[mode] for mode in kept)
    borders = []
    for mode, mode_filter in summed_filters.items():
        length = data.shape[mode]
        width = len(mode_filter.taps)
        reach = mode_filter.reach(length)
        last_start = max(length - width, 0)
        # Where each border's samples start, and the outputs beyond it, counted from there.
        ends = [
            (0, slice(reach.start, 0)),
            (last_start, slice(length - last_start, reach.stop - last_start)),
        ]
        for start, outside in ends:
            if outside.start == outside.stop:
                continue
            samples = data[along(mode, slice(start, start + width))]
            border = mode_filter.apply(samples.astype(np.float64), mode, outside)
            for other_mode, other_filter in summed_filters.items():
                if other_mode > mode:
                    # A corner is outside in both modes. Only the lower mode's border counts it.
                    with_corners = other_filter.reach(border.shape[other_mode])
                    border = other_filter.apply(border, other_mode, with_corners)
                elif other_mode < mode:
                    border = other_filter.apply(border, other_mode)
            borders.append(np.moveaxis(border, kept, range(len(kept))).reshape(size, -1))
    return borders
