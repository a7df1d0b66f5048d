"""Each band's mean and spread, which add up block by block and hold at any scale."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array, column_counts, row_spans
from talgebra_cli.runtime import parallel

_FEW_BANDS = 8


@dataclass(frozen=True, eq=False)
class BandStatistics:
    """For each band: its valid samples' number, mean and standard deviation; the top of all."""

    counts: Array
    means: Array
    deviations: Array
    highest: float

    @classmethod
    def of(cls, samples: Array, valid: Array | None = None) -> "BandStatistics":
        """The modes after the second are the bands."""
        bands = math.prod(samples.shape[2:])

        def measure(span: slice) -> BandStatistics:
            block = samples[span].reshape(-1, bands)
            known = None if valid is None else valid[span].reshape(-1, bands)
            values = np.array(block, np.float64, order="F" if bands < _FEW_BANDS else "C")
            counts, firsts = np.full(bands, len(block)), np.zeros(bands, int)
            scales = np.ones(bands)
            if known is not None:
                counts, firsts, block = column_counts(known), known.argmax(axis=0), block[known]
                values[~known] = 0
            if samples.itemsize >= 8:
                scales = np.ldexp(0.5, np.frexp(np.abs(values).max(axis=0))[1].clip(-1000))
                values /= scales
            # From a sample of its own, a band's sums do not cancel, and a constant's are zero.
            origins = values[firsts, range(bands)]
            values -= origins
            if known is not None:
                values *= known
            divisors = np.maximum(counts, 1)
            means = np.ones(len(values)) @ values / divisors
            variances = np.maximum(np.einsum("ij,ij->j", values, values) / divisors - means**2, 0)
            highest = float(block.max()) if block.size else -math.inf
            return cls(counts, (origins + means) * scales, np.sqrt(variances) * scales, highest)

        return functools.reduce(
            BandStatistics.__add__, parallel.run(measure, row_spans(samples.shape))
        )

    def __add__(self, other: "BandStatistics") -> "BandStatistics":
        counts = self.counts + other.counts
        own, others = (each.counts / np.maximum(counts, 1) for each in (self, other))
        gap = other.means / 2 - self.means / 2
        within = np.hypot(np.sqrt(own) * self.deviations, np.sqrt(others) * other.deviations)
        return BandStatistics(
            counts,
            (self.means / 2 + others * gap) * 2,
            np.hypot(within, 2 * np.sqrt(own * others) * gap),
            max(self.highest, other.highest),
        )

    @property
    def flat_rmse(self) -> float:
        """The error of an image that has each band's mean everywhere."""
        shares = self.counts / max(int(self.counts.sum()), 1)
        return math.hypot(*(np.sqrt(shares) * self.deviations))
