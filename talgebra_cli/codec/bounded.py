"""Blocks that are lossless, nearly so, or within a bound on each sample's error.

Each is a lossy layer with a `residual`, at a forecast step, and so needs no search. There are two
alternatives. The samples are stored under LZMA if that proves smaller. And a lossless block with
few, scattered values is coded as *ranks*: indices into a sorted table of those values (a palette).

Every constant here is the encoder's choice: any value gives a valid file.
"""

import math
import zlib

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec import blocks
from talgebra_cli.codec.builder import BlockBuilder
from talgebra_cli.codec.forecasts import best_base_step
from talgebra_cli.codec.packing import Cursor, bit_patterns
from talgebra_cli.codec.residual import EXACT, width_within

# LZMA is slow, so zlib is first tried on at most this many bands... Empirical.
_PROBE_BANDS = 4
# ...and on rows of them that hold about this many samples. Empirical.
_PROBE_SAMPLES = 2**17
# LZMA is tried if zlib's bytes would be below this many times the coded block's... Empirical.
_LZMA_ADVANTAGE = 1.25
# ...plus the raw bytes over this, as zlib cannot shrink very repetitive data as far... Empirical.
_PLAIN_DATA_RATIO = 50
# ...plus this many bytes. Empirical.
_LZMA_SLACK_BYTES = 200

# Integers are ranked if, for more than this share of the samples, the value that is 1 less occurs
# nowhere in the block. Floats need not pass this test. Empirical.
_SPARSE_SHARE = 0.75
# Ranking needs at least this many samples for each distinct value. Empirical.
_MIN_SAMPLES_PER_RANK = 8

# In a block with more samples, `nearly_lossless` leaves only errors of 1 uncorrected. Empirical.
_FEW_SAMPLES = 2**16
# The errors that are left must use all but this share of their limit, which is 0.044 dB.
_MAX_UNUSED_SHARE = 0.01
# The share of that limit that is kept back against rounding.
_LIMIT_MARGIN = 1e-12
# The log2 of that limit is held below this, so that the limit is a finite float64.
_MAX_LOG_LIMIT = 1000


def base_step(block: BlockBuilder, bound: float) -> float:
    """The lossy layer's forecast best step, as a share of the range, under a bounded residual."""
    relative_width = width_within(bound, block.range) / block.range.span
    return best_base_step(block.quantizer, block.valid_count, relative_width)


def _may_suit_lzma(samples: Array, coded_size: int) -> bool:
    """Whether LZMA may store (rows, columns, bands) in fewer bytes, by a quick trial of zlib."""
    planes = samples.transpose(2, 0, 1)
    band_stride = math.ceil(len(planes) / _PROBE_BANDS)
    row_stride = max(planes[:_PROBE_BANDS].size // _PROBE_SAMPLES, 1)
    probe = planes[::band_stride, ::row_stride]
    deflated = len(zlib.compress(probe.tobytes(), zlib.Z_BEST_SPEED)) * planes.size / probe.size
    threshold = _LZMA_ADVANTAGE * coded_size + planes.nbytes / _PLAIN_DATA_RATIO + _LZMA_SLACK_BYTES
    return deflated < threshold


def _corrected_or_stored(block: BlockBuilder, bound: float) -> bytes:
    """The smaller of a lossy layer with its residual, and the samples as they are."""
    layers = block.lossy_layers(base_step(block, bound))
    residual = block.residual(layers.base, width_within(bound, block.range))
    coded = block.to_bytes(layers._replace(residual=residual), bound)
    # Graphics, flags and classes repeat themselves in ways that only LZMA sees.
    if not _may_suit_lzma(block.samples, len(coded)):
        return coded
    return min(coded, blocks.NO_EXCEPTIONS + blocks.stored_body(block.samples), key=len)


def _rank_table(block: BlockBuilder) -> Array | None:
    """The block's distinct values in order, if it is better coded as ranks among them.

    That is so where samples were scaled up from fewer bits, which leaves gaps between the values.
    """
    data = block.overlapped_samples
    if block.overlapped_valid is not None:
        data = data[block.overlapped_valid]
    if block.range.is_float and np.signbit(data[data == 0]).any():
        return None  # The table could not tell -0.0 from 0.0.
    table, counts = np.unique(data, return_counts=True)
    if len(table) > min(blocks.MAX_RANKS, data.size // _MIN_SAMPLES_PER_RANK):
        return None
    if block.range.is_float:
        return table
    follows_gap = np.diff(bit_patterns(table)) > 1
    return table if counts[1:] @ follows_gap > _SPARSE_SHARE * data.size else None


def lossless(block: BlockBuilder) -> bytes:
    """The bytes of a block, not a constant one, that comes back bit for bit."""
    table = _rank_table(block)
    if table is None:
        return _corrected_or_stored(block, bound=0)
    # Holes are not in the table, and get any rank.
    ranks = np.searchsorted(table, block.overlapped_samples).clip(0, len(table) - 1)
    ranks = ranks.astype(np.uint16)
    block_of_ranks = BlockBuilder(ranks, block.overlapped_valid, block.size)
    cursor = Cursor(_corrected_or_stored(block_of_ranks, bound=0))
    # The ranks' own exceptions are dropped: those of the samples cover the same holes.
    cursor.section()
    return block.hole_exceptions + blocks.ranked_body(table, cursor.take())


def within_bound(block: BlockBuilder, bound: float) -> bytes:
    """The bytes of a block, not a constant one, in which no sample moves by more than `bound`."""
    width = width_within(bound, block.range)
    if width == EXACT or (width == 1 and not block.range.is_float):
        return lossless(block)
    return _corrected_or_stored(block, bound)


def nearly_lossless(block: BlockBuilder, log_limit: float, relative_step: float) -> bytes | None:
    """A block of integers that is exact but for small errors, which just fill a limit.

    `log_limit` is the log2 of the limit on their sum of squares. They are errors of the lossy
    layer, at a step that is a share of the range, which the residual leaves uncorrected. Returns
    None if they cannot fill the limit.
    """
    layers = block.lossy_layers(relative_step)
    residual = block.residual(layers.base, EXACT)
    # A view, in the samples' order.
    counts = residual.counts.transpose(1, 2, 0)
    magnitudes = np.abs(counts.ravel().astype(np.float64))
    limit = 2.0 ** min(log_limit, _MAX_LOG_LIMIT) * (1 - _LIMIT_MARGIN)
    largest = 1 if len(magnitudes) > _FEW_SAMPLES else math.sqrt(limit)
    candidates = np.flatnonzero((magnitudes > 0) & (magnitudes <= largest))

    # Greedily: the largest first, as far as they fit, and then smaller ones fill the gap.
    unused = limit
    for magnitude in np.unique(magnitudes[candidates])[::-1]:
        affordable = int(unused // magnitude**2)
        places = candidates[magnitudes[candidates] == magnitude][:affordable]
        counts[np.unravel_index(places, counts.shape)] = 0
        unused -= len(places) * magnitude**2
    if unused >= max(_MAX_UNUSED_SHARE * limit, 1):
        return None
    return block.to_bytes(layers._replace(residual=residual))
