"""Real products of an array with itself, filtered along one mode and shifted along another.

Blocks are copied into a zero-padded buffer, where any shift is one offset of a flat matrix.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from talgebra_cli.arrays import Array, along, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.products import memory_order

Modes = tuple[int, ...]

_BLOCK_VALUES, _BLOCK_POSITIONS = 2**18, 2048
_LANES, _LANE_BYTES = 4, 2**25
_LONG_RUN = 16
_NARROW, _SHORT = 40, 512


class Filtered(NamedTuple):
    mode: int
    taps: Array


class Lagged(NamedTuple):
    mode: int
    reach: int


def autocorrelation(taps: Array) -> Array:
    return np.correlate(taps, taps, "full").conj()


def _filter(source: Array, target: Array, taps: Array, stride: int, home: int) -> None:
    """target[i] = sum over t of taps[t] * source[i + (t - home) * stride], away from the ends.

    It takes few calls, because threads that make many short ones wait for each other.
    """
    source, target = source.reshape(-1, stride), target.reshape(-1, stride)
    target = target[home : home + len(source) - len(taps) + 1]
    if stride >= _LONG_RUN:
        np.matmul(sliding_window_view(source, len(taps), 0), taps, out=target)
    else:
        for column in range(stride):
            target[:, column] = np.correlate(source[:, column], taps)


def _product(left: Array, right: Array) -> Array:
    """left^T @ right. BLAS takes short, narrow pieces without repacking them, at twice the rate."""
    width, whole = right.shape[1], len(left) - len(left) % _SHORT
    if not 2 < width <= _NARROW:
        return np.asarray(left.T @ right)
    lefts, rights = (each[:whole].reshape(-1, _SHORT, each.shape[1]) for each in (left, right))
    return np.asarray((lefts.mT @ rights).sum(0, np.float64) + left[whole:].T @ right[whole:])


def lag_products(
    data: Array, kept: Modes, filtered: Filtered | None = None, lagged: Lagged | None = None
) -> Array:
    """The real matrices that fix C[d][k, l] = sum over j of Y[k, j] * conj(Y[l, j + d]).

    Y is the filtered data, at every position that the filter touches, and d is a lag. For a real
    filter the result is [C]. For a complex one it is [Re C + Im C, Re C - Im C] / 2: products of
    the data with itself under the real taps Re e + Im e, with e the filter's autocorrelation.
    """
    if len(kept) == data.ndim:
        data = data[..., None]
    busy = {*kept, *(each.mode for each in (filtered, lagged) if each)}
    free = [mode for mode in range(data.ndim) if mode not in busy]
    if not (free and filtered and lagged):
        return _in_blocks(data, kept, filtered, lagged)
    # A block holds several whole planes of the filtered mode, so large ones are cut first.
    cut = max(free, key=lambda mode: data.shape[mode])
    step = _most_values(data, kept) * data.shape[filtered.mode] * data.shape[cut] // (4 * data.size)
    parts = (data[along(cut, span)] for span in spans(data.shape[cut], step))
    return functools.reduce(np.add, (_in_blocks(part, kept, filtered, lagged) for part in parts))


def _most_values(data: Array, kept: Modes) -> int:
    return max(_BLOCK_VALUES, _BLOCK_POSITIONS * math.prod(data.shape[mode] for mode in kept))


def _in_blocks(data: Array, kept: Modes, filtered: Filtered | None, lagged: Lagged | None) -> Array:
    size = math.prod(data.shape[mode] for mode in kept)
    order = memory_order(data)
    summed = [axis for axis in order if axis not in kept]
    blocks = -(-data.size // _most_values(data, kept))
    outer = max(summed, key=lambda axis: min(data.shape[axis], blocks))
    outer = filtered.mode if filtered and lagged else outer
    summed.sort(key=lambda axis: axis != outer)
    source = data.transpose(*summed, *kept)
    fastest = next((axis for axis in reversed(order) if data.shape[axis] > 2), None)
    # A total energy is later subtracted from, so it needs every digit.
    dtype = data.dtype if size > 2 else np.dtype(np.float64)
    # BLAS is nearly twice as quick on 32 columns as on 31.
    width = size + -size % 4 if 2 < size < _NARROW else size

    across, taps = filtered or (outer, np.ones(1))
    reach, is_complex = len(taps) - 1, np.iscomplexobj(taps)
    if is_complex:
        taps = autocorrelation(taps).real + autocorrelation(taps).imag
    beside, most_lag = lagged or (outer, 0)
    padded = [
        data.shape[axis] + reach * (axis == across) + most_lag * (axis == beside) for axis in summed
    ]
    plane, stride, lag_stride = (
        math.prod(padded[summed.index(axis) + 1 :]) for axis in (outer, across, beside)
    )
    halo = reach * (across == outer)
    pieces = spans(padded[0], max(-(-padded[0] // blocks), 4 * halo))
    margin = max(reach, bool(lagged)) * stride
    positions = pieces[0].stop * plane + 2 * margin

    # Over a flat area, single-precision sums drift by 1e-6, and a high-pass filter would see little
    # else. Taking each lag as a change from lag zero gives all one drift, which then cancels.
    by_changes = dtype == np.float32 and not is_complex

    def load(buffer: Array, span: slice) -> None:
        first, last = span.start - halo, pieces[0].stop + span.start + halo
        planes = buffer[margin - halo * plane :][: (last - first) * plane, :size]
        planes = planes.reshape(-1, *padded[1:], *source.shape[len(summed) :], copy=False)
        piece, skipped = source[max(first, 0) : last], max(-first, 0)
        planes[:skipped] = planes[skipped + len(piece) :] = 0
        planes[skipped:][tuple(map(slice, piece.shape))] = piece

    def accumulate(lane: list[slice]) -> Array:
        products = np.zeros((1 + is_complex, 1 + most_lag, size, size))
        plain = np.zeros((positions, width), dtype, "C" if fastest in kept else "F")
        right = np.zeros_like(plain) if filtered else plain
        left = plain if is_complex else right
        change = np.empty_like(plain) if by_changes and lagged else plain
        for span in lane:
            load(plain, span)
            if filtered:
                step = stride * (width if fastest in kept else 1)
                _filter(plain.ravel("K"), right.ravel("K"), taps.astype(dtype), step, reach)
            own = slice(margin, margin + (span.stop - span.start) * plane)
            for lag in range(1 + most_lag):
                shifted = slice(own.start + lag * lag_stride, own.stop + lag * lag_stride)
                other = right[shifted]
                if lag and by_changes:
                    other = np.subtract(other, right[own], out=change[own])
                # Unequal widths keep numpy from its symmetric product, slow on narrow matrices.
                products[0, lag] += _product(left[own, :size], other)[:, :size]
                if lag and is_complex:
                    products[1, lag] += _product(right[own, :size], left[shifted])[:, :size]
        return products

    lane_bytes = 16 * (1 + is_complex) * (1 + most_lag) * size**2
    lanes = min(len(pieces), _LANES, max(2, _LANE_BYTES // lane_bytes // 2 * 2))
    total, *others = parallel.run(accumulate, [pieces[lane::lanes] for lane in range(lanes)])
    for other in others:
        total += other
    if by_changes:
        total[0, 1:] += total[0, 0]
    if is_complex:
        total[1, 0] = total[0, 0].T
        total /= 2
    return total
