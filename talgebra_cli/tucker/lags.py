"""Real products of an array with itself, filtered along one mode and shifted along another.

These *lag products* are the costly part of a Gram matrix, and `grams` builds on them. The array is
seen as a tall matrix, with a column for each index of the kept modes and a row for each *position*
in the summed modes. A summed mode that is neither filtered nor lagged is *plain*.

One summed mode is the *outer* one, and a *step* is all positions at one index of it. The array is
worked through in *blocks* of whole steps. Each block is copied into a buffer, with zeros after each
run along a mode that is filtered or lagged. For an image whose rows are the outer, filtered mode
and whose columns are lagged, the buffer's rows are, from first to last:

    |      margin      |           the block           |      margin      |
    | ... | overlap 00 | step 00 | step 00 | step 00   | overlap 00 | ... |

Here a step is one row of the image, and 00 is as many zeros as the largest lag. The *overlap* is
the neighbouring blocks' steps that the filter reaches. In this buffer a shift along any summed mode
is a fixed offset of rows, and what is shifted past an edge meets zeros. So each lag is one matrix
product.

The blocks are dealt out to a few *lanes*: running sums, each of which one thread works on.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from talgebra_cli.arrays import Array, along, ceil_div, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.products import memory_order

Modes = tuple[int, ...]

# A block has at least this many values, which is about what stays in the cache. Empirical.
_BLOCK_VALUES = 2**18
# It also has this many positions, so that adding up its products costs little. That decides its
# size if there are over 128 columns. Empirical.
_BLOCK_POSITIONS = 2048
# A block is at least this many times as long as its overlap, even if that makes it larger than
# the above. Empirical.
_LEAST_OVERLAPS = 4
# An array is cut along a plain mode until this many steps fit in a block. Empirical.
_LEAST_STEPS = 4
# The most lanes, and so the most threads on one product. The number is fixed, and not that of the
# cores, so that the rounding is the same on any machine's number of them.
_MOST_LANES = 4
# The memory that the lanes may take together, if there are more than two. More of it is quicker
# on more than two cores. Empirical.
_LANE_BYTES = 2**25
# A lane's bytes for each entry of its products: the float64 sum, and a term to add. Derived.
_BYTES_AN_ENTRY = 16
# From this many contiguous values on, a filter is quicker as a matrix product. Empirical.
_LONG_RUN = 16
# Up to this many columns, a matrix is narrow: BLAS spends most of its time repacking it. Empirical.
_NARROW_COLUMNS = 40
# BLAS takes a narrow matrix of this many rows without repacking it, at twice the rate. Empirical.
_SHORT_ROWS = 512
# A narrow matrix is padded to a multiple of this: BLAS is nearly twice as quick on 32 columns as
# on 31. Empirical.
_COLUMN_MULTIPLE = 4


class Filtered(NamedTuple):
    """The summed mode that is filtered, and the filter's taps."""

    mode: int
    taps: Array


class Lagged(NamedTuple):
    """The summed mode that is shifted, by each lag from 0 to `most`."""

    mode: int
    most: int


def autocorrelation(taps: Array) -> Array:
    """A filter's autocorrelation, with 2 * len(taps) - 1 entries and lag 0 in the middle."""
    return np.correlate(taps, taps, "full").conj()


def lag_products(
    data: Array, kept: Modes, filtered: Filtered | None = None, lagged: Lagged | None = None
) -> Array:
    """The real matrices that fix C[d][k, l] = sum over j of Y[k, j] * conj(Y[l, j + d]).

    Y is the real `data` after the filter, at every position j that the filter touches. k and l run
    over the `kept` modes, and d is a lag. The result is float64, of shape (parts, lags, size,
    size).

    For a real filter the one part is C. For a complex one the two parts are (Re C + Im C) / 2 and
    (Re C - Im C) / 2, and no complex array is formed. With e the filter's autocorrelation, and R[m]
    the real product of the data with itself shifted by m along the filtered mode,

        C = sum over m of e[m] R[m].

    So Re C + Im C is a product of the data with a copy under the real taps Re e + Im e. Since
    e[-m] = conj(e[m]), the taps Re e - Im e are the same in reverse, and Re C - Im C is that
    product with the copy on the other side.

    There can be lags only together with a filter.
    """
    if lagged and not filtered:
        raise ValueError("lags need a filtered mode, along which the blocks are cut")
    if len(kept) == data.ndim:
        data = data[..., None]  # One position.
    pieces = [data]
    if filtered and lagged:
        pieces = _thin_pieces(data, kept, filtered.mode, lagged.mode)
    products = (_BlockedProducts(piece, kept, filtered, lagged).total() for piece in pieces)
    return functools.reduce(np.add, products)


def _block_values(data: Array, kept: Modes) -> int:
    return max(_BLOCK_VALUES, _BLOCK_POSITIONS * math.prod(data.shape[mode] for mode in kept))


def _thin_pieces(data: Array, kept: Modes, filtered_mode: int, lagged_mode: int) -> list[Array]:
    """Cut the data along its longest plain mode, such as a set's images, to make steps small."""
    plain = [mode for mode in range(data.ndim) if mode not in (*kept, filtered_mode, lagged_mode)]
    if not plain:
        return [data]
    cut = max(plain, key=lambda mode: data.shape[mode])
    wanted = _block_values(data, kept) * data.shape[filtered_mode] * data.shape[cut]
    step = wanted // (_LEAST_STEPS * data.size)
    return [data[along(cut, span)] for span in spans(data.shape[cut], step)]


class _BlockedProducts:
    """One array's lag products, summed over blocks along its outermost summed mode."""

    def __init__(
        self, data: Array, kept: Modes, filtered: Filtered | None, lagged: Lagged | None
    ) -> None:
        """Lay out the buffer that the module's docstring draws.

        Lengths, reaches and the overlap count indices of their own mode. Strides and the margin
        count rows of the buffer.
        """
        block_count = ceil_div(data.size, _block_values(data, kept))
        summed = [mode for mode in memory_order(data) if mode not in kept]
        if filtered and lagged:
            # Lags then stay inside a block.
            outer = filtered.mode
        else:
            # The slowest mode in memory that is long enough to give so many blocks.
            outer = max(summed, key=lambda mode: min(data.shape[mode], block_count))
        summed.sort(key=lambda mode: mode != outer)
        self._source = data.transpose(*summed, *kept)

        self._filtered = filtered
        self._is_complex = filtered is not None and np.iscomplexobj(filtered.taps)
        self._filter_reach = len(filtered.taps) - 1 if filtered else 0
        self._most_lag = lagged.most if lagged else 0
        filtered_mode = filtered.mode if filtered else outer
        lagged_mode = lagged.mode if lagged else outer

        # The summed modes' lengths with their zeros, and the rows that one step along each takes.
        lengths = {mode: data.shape[mode] for mode in summed}
        lengths[filtered_mode] += self._filter_reach
        lengths[lagged_mode] += self._most_lag
        strides = {
            mode: math.prod(lengths[later] for later in summed[index + 1 :])
            for index, mode in enumerate(summed)
        }
        self._inner_lengths = [lengths[mode] for mode in summed[1:]]
        self._outer_stride = strides[outer]
        self._filter_stride = strides[filtered_mode]
        self._lag_stride = strides[lagged_mode]

        # The steps of the outer mode that a block needs of its neighbours.
        self._overlap = self._filter_reach if filtered_mode == outer else 0
        block_length = max(ceil_div(lengths[outer], block_count), _LEAST_OVERLAPS * self._overlap)
        self._blocks = spans(lengths[outer], block_length)
        # The buffer's rows before and after a block, into which filters and lags reach.
        self._margin = max(self._filter_reach, 1 if lagged else 0) * self._filter_stride

        self._size = math.prod(data.shape[mode] for mode in kept)
        # A total energy (one column, or two if complex) is later subtracted from, so it needs
        # every digit.
        self._dtype = data.dtype if self._size > 2 else np.dtype(np.float64)
        # The buffer follows the data's order in memory, so that copying into it is quick.
        long_modes = [mode for mode in memory_order(data) if data.shape[mode] > 2]
        self._is_row_major = bool(long_modes) and long_modes[-1] in kept
        # Over a flat area, float32 sums drift by 1e-6, and a high-pass filter would see little
        # else. Summing each lag as its change from lag 0 gives all lags the same drift. That
        # cancels when `grams` weights them by a high-pass autocorrelation, which sums to zero.
        self._sums_changes = self._dtype == np.float32 and not self._is_complex

    @property
    def _shape(self) -> tuple[int, int, int, int]:
        return 2 if self._is_complex else 1, 1 + self._most_lag, self._size, self._size

    def total(self) -> Array:
        """The products as `lag_products` describes them."""
        affordable = _LANE_BYTES // (_BYTES_AN_ENTRY * math.prod(self._shape))
        lanes = min(len(self._blocks), _MOST_LANES, max(2, affordable - affordable % 2))
        dealt = [self._blocks[lane::lanes] for lane in range(lanes)]
        total, *others = parallel.run(self._sum_blocks, dealt)
        for other in others:
            total += other
        if self._sums_changes:
            total[0, 1:] += total[0, 0]
        if self._is_complex:
            total[1, 0] = total[0, 0].T  # C[0] is Hermitian.
            total /= 2
        return total

    def _new_buffer(self) -> Array:
        rows = self._blocks[0].stop * self._outer_stride + 2 * self._margin
        columns = self._size
        if 2 < columns <= _NARROW_COLUMNS:
            columns += -columns % _COLUMN_MULTIPLE
        return np.zeros((rows, columns), self._dtype, "C" if self._is_row_major else "F")

    def _load(self, buffer: Array, block: slice) -> None:
        """Copy a block and its overlap into the buffer, with zeros beyond the array's ends."""
        first = block.start - self._overlap
        last = block.start + self._blocks[0].stop + self._overlap
        first_row = self._margin - self._overlap * self._outer_stride
        rows = buffer[first_row:][: (last - first) * self._outer_stride, : self._size]
        kept_shape = self._source.shape[1 + len(self._inner_lengths) :]
        steps = rows.reshape(-1, *self._inner_lengths, *kept_shape, copy=False)

        present = self._source[max(first, 0) : last]
        before_start = max(-first, 0)
        steps[:before_start] = 0
        steps[before_start + len(present) :] = 0
        steps[before_start:][tuple(map(slice, present.shape))] = present

    def _filter(self, buffer: Array, filtered: Array) -> None:
        """Apply the real taps to a loaded buffer."""
        assert self._filtered is not None
        taps = self._filtered.taps
        if self._is_complex:
            correlation = autocorrelation(taps)
            taps = correlation.real + correlation.imag
        stride = self._filter_stride
        if self._is_row_major:
            stride *= buffer.shape[1]
        source = buffer.ravel("K")
        _filter_flat(
            source, filtered.ravel("K"), taps.astype(self._dtype), stride, self._filter_reach
        )

    def _sum_blocks(self, blocks: Sequence[slice]) -> Array:
        """The sum of some blocks' products, in float64."""
        size = self._size
        products = np.zeros(self._shape)
        loaded = self._new_buffer()
        right = np.zeros_like(loaded) if self._filtered else loaded
        # A complex filter's real taps stand for both sides of the product, so one stays plain.
        left = loaded if self._is_complex else right
        change = np.empty_like(loaded) if self._sums_changes and self._most_lag else loaded
        for block in blocks:
            self._load(loaded, block)
            if self._filtered:
                self._filter(loaded, right)
            end = self._margin + (block.stop - block.start) * self._outer_stride
            rows = slice(self._margin, end)
            for lag in range(1 + self._most_lag):
                offset = lag * self._lag_stride
                lagged_rows = slice(rows.start + offset, rows.stop + offset)
                shifted = right[lagged_rows]
                if lag and self._sums_changes:
                    shifted = np.subtract(shifted, right[rows], out=change[rows])
                # Only the right side keeps any padding. Where there is some, the unequal widths
                # also keep numpy from its symmetric product, slow on narrow matrices.
                products[0, lag] += _transposed_product(left[rows, :size], shifted)[:, :size]
                if lag and self._is_complex:
                    # The filtered copy on the other side gives Re C - Im C.
                    mirrored = _transposed_product(right[rows, :size], left[lagged_rows])
                    products[1, lag] += mirrored[:, :size]
        return products


def _filter_flat(source: Array, target: Array, taps: Array, stride: int, home: int) -> None:
    """Set target[i] = sum over t of taps[t] * source[i + (t - home) * stride], away from the ends.

    `home` is the index of the tap that falls on the output's own position. It takes few calls,
    because threads that make many short ones wait for each other.
    """
    source = source.reshape(-1, stride)
    target = target.reshape(-1, stride)[home : home + len(source) - len(taps) + 1]
    if stride >= _LONG_RUN:
        np.matmul(sliding_window_view(source, len(taps), 0), taps, out=target)
    else:
        for column in range(stride):
            target[:, column] = np.correlate(source[:, column], taps)


def _transposed_product(left: Array, right: Array) -> Array:
    """left^T @ right, for tall matrices. Narrow ones go in short pieces."""
    if not 2 < right.shape[1] <= _NARROW_COLUMNS:
        return np.asarray(left.T @ right)
    end = len(left) - len(left) % _SHORT_ROWS
    lefts = left[:end].reshape(-1, _SHORT_ROWS, left.shape[1])
    rights = right[:end].reshape(-1, _SHORT_ROWS, right.shape[1])
    return np.asarray((lefts.mT @ rights).sum(0, np.float64) + left[end:].T @ right[end:])
