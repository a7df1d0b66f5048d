"""PSNR, its peak, and the errors that it is computed from.

Measurements of separate blocks can be combined, and squares are scaled so that they neither
overflow nor underflow.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array, column_counts, row_spans, scale_of
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.runtime import parallel

# The samples in each parallel task of finding a range. It affects only speed and memory.
_RANGE_VALUES = 2**19


def psnr(rmse: float, peak: float) -> float:
    """20 log10(peak / rmse) in dB, as in equation 54 of Liao et al., arXiv 2202.00450.

    It is infinite if there is no error, and NaN if `rmse` is.
    """
    return 20 * (math.log10(peak) - math.log10(rmse)) if rmse else math.inf


@dataclass(frozen=True)
class ValueRange:
    """The least and the greatest valid sample. The default is empty, and `|` joins two ranges."""

    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, samples: Array, valid: Array | None = None) -> "ValueRange":
        """The range of the samples at which `valid`, of the same shape, is True."""

        def measure(span: slice) -> ValueRange:
            values = samples[span] if valid is None else samples[span][valid[span]]
            return cls(float(values.min()), float(values.max())) if values.size else cls()

        ranges = parallel.run(measure, row_spans(samples.shape, _RANGE_VALUES))
        return functools.reduce(ValueRange.__or__, ranges, cls())

    def __or__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(min(self.low, other.low), max(self.high, other.high))

    @property
    def is_empty(self) -> bool:
        return self.low > self.high


def choose_peak(
    asked: float | str | None, dtype: DTypeLike, value_range: ValueRange, maximum: int | None = None
) -> float:
    """The PSNR's peak, in the samples' units, by the first rule that applies.

    `asked` is --peak: a number, "max" for the largest sample, or None. `maximum` is the top of the
    range in a file that uses fewer bits than its type.
    """
    dtype = np.dtype(dtype)
    if asked is not None and not isinstance(asked, str):
        return asked
    if asked == "max" and value_range.high > 0:
        return value_range.high
    if maximum:
        return float(maximum)
    if dtype.kind == "u":
        return float(np.iinfo(dtype.name).max)
    is_within_unit = value_range.low >= 0 and value_range.high <= 1
    if value_range.is_empty or (dtype.kind in "fb" and is_within_unit):
        return 1.0
    extent = min(value_range.high - value_range.low, float(np.finfo(float).max))
    # A constant image has no extent.
    return extent or abs(value_range.high) or 1.0


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of an image or a block, in the samples' units. `+` combines two blocks'."""

    # The Euclidean norm of each band's errors, shape (bands,).
    norms: Array
    # The number of valid samples in each band.
    counts: Array
    # The largest absolute error in any band.
    largest: float

    @classmethod
    def between(cls, reference: Array, other: Array, valid: Array | None = None) -> "Errors":
        """Measure `other` against `reference` where `valid` is True. All three are (..., bands)."""

        def measure(span: slice) -> Errors:
            """The errors in these rows."""
            bands = reference.shape[-1]
            error = _difference(reference[span], other[span]).reshape(-1, bands)
            counts = np.full(bands, len(error))
            if valid is not None:
                is_valid = valid[span].reshape(-1, bands)
                error[~is_valid] = 0
                counts = column_counts(is_valid)
            largest = max(float(error.max()), -float(error.min()))
            scale = scale_of(largest)
            error /= scale
            return cls(np.sqrt(np.einsum("ij,ij->j", error, error)) * scale, counts, largest)

        return functools.reduce(Errors.__add__, parallel.run(measure, row_spans(reference.shape)))

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(
            np.hypot(self.norms, other.norms),
            self.counts + other.counts,
            max(self.largest, other.largest),
        )

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def rmse(self) -> float:
        """The root mean squared error over all bands; NaN if there are no samples."""
        return math.hypot(*self.norms) / math.sqrt(self.count) if self.count else math.nan

    def psnr_per_band(self, peak: float) -> list[float]:
        """Each band's PSNR in dB; NaN for a band without valid samples."""
        return [
            psnr(norm / math.sqrt(count), peak) if count else math.nan
            for norm, count in zip(self.norms, self.counts, strict=True)
        ]

    def snr_per_band(self, band_statistics: BandStatistics) -> list[float]:
        """Each band's variance over its mean squared error, in dB; NaN if it has no variance."""
        bands = zip(self.norms, self.counts, band_statistics.deviations, strict=True)
        return [
            psnr(norm / math.sqrt(count), deviation) if count and deviation else math.nan
            for norm, count, deviation in bands
        ]


def _difference(first: Array, second: Array) -> Array:
    """The difference in float64, whose sign may be lost.

    64-bit integers are subtracted as integers, since float64 cannot tell all of them apart.
    """
    if first.dtype == second.dtype and first.dtype.kind in "iu" and first.itemsize == 8:
        # For signed integers this may wrap around, but read as unsigned it is right.
        gap = np.maximum(first, second) - np.minimum(first, second)
        return np.array(gap.view(np.uint64), np.float64, order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.subtract(first, second, dtype=np.float64, order="C"))
