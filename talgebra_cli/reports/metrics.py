"""PSNR and its peak. Everything here adds up block by block, and holds at any scale."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array, column_counts, row_spans, scale_of
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.runtime import parallel

_RANGE_VALUES = 2**19


def psnr(rmse: float, peak: float) -> float:
    """20 log10(peak / rmse): infinite with no error, NaN with no samples."""
    return 20 * (math.log10(peak) - math.log10(rmse)) if rmse else math.inf


@dataclass(frozen=True)
class ValueRange:
    """The least and the greatest valid sample."""

    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, samples: Array, valid: Array | None = None) -> "ValueRange":
        def measure(span: slice) -> ValueRange:
            known = samples[span] if valid is None else samples[span][valid[span]]
            return cls(float(known.min()), float(known.max())) if known.size else cls()

        parts = row_spans(samples.shape, _RANGE_VALUES)
        return functools.reduce(ValueRange.__or__, parallel.run(measure, parts), cls())

    def __or__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(min(self.low, other.low), max(self.high, other.high))

    @property
    def is_empty(self) -> bool:
        return self.low > self.high


def choose_peak(
    asked: float | str | None, dtype: DTypeLike, value_range: ValueRange, maximum: int | None = None
) -> float:
    kind = np.dtype(dtype)
    if asked is not None and not isinstance(asked, str):
        return asked
    if asked == "max" and value_range.high > 0:
        return value_range.high
    if kind.kind == "u" or maximum:
        return float(maximum or 2 ** (8 * kind.itemsize) - 1)
    if value_range.is_empty or (
        kind.kind in "fb" and value_range.low >= 0 and value_range.high <= 1
    ):
        return 1.0
    # A constant image has no range.
    return (
        min(value_range.high - value_range.low, float(np.finfo(float).max))
        or abs(value_range.high)
        or 1.0
    )


@dataclass(frozen=True, eq=False)
class Errors:
    """For each band, the Euclidean norm of the error and the number of samples in it."""

    norms: Array
    counts: Array
    largest: float

    @classmethod
    def between(cls, reference: Array, other: Array, valid: Array | None = None) -> "Errors":
        """Measure one array against another. The last axis is the bands."""

        def measure(span: slice) -> Errors:
            bands = reference.shape[-1]
            error = _difference(reference[span], other[span]).reshape(-1, bands)
            counts = np.full(bands, len(error))
            if valid is not None:
                known = valid[span].reshape(-1, bands)
                error[~known] = 0
                counts = column_counts(known)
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
        return math.hypot(*self.norms) / math.sqrt(self.count) if self.count else math.nan

    def psnr_per_band(self, peak: float) -> list[float]:
        return [
            psnr(norm / math.sqrt(count), peak) if count else math.nan
            for norm, count in zip(self.norms, self.counts, strict=True)
        ]

    def snr_per_band(self, spreads: BandStatistics) -> list[float]:
        """Each band's variance over its mean squared error, in dB; NaN if it has no variance."""
        bands = zip(self.norms, self.counts, spreads.deviations, strict=True)
        return [
            psnr(norm / math.sqrt(count), deviation) if count and deviation else math.nan
            for norm, count, deviation in bands
        ]


def _difference(first: Array, second: Array) -> Array:
    """The difference in float64, exact for 64-bit integers that float64 cannot tell apart."""
    if first.dtype == second.dtype and first.dtype.kind in "iu" and first.itemsize == 8:
        gap = np.maximum(first, second) - np.minimum(first, second)
        return np.array(gap.view(np.uint64), np.float64, order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.subtract(first, second, dtype=np.float64, order="C"))
