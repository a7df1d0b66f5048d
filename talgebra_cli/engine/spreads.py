"""Each band's mean and spread, which add up block by block and hold at any scale."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.runtime import parallel


@dataclass(frozen=True, eq=False)
class Spreads:
    """For each band: its valid samples' number, mean, standard deviation and greatest value."""

    counts: Array
    means: Array
    deviations: Array
    highest: Array

    @classmethod
    def of(cls, samples: Array, valid: Array | None = None) -> "Spreads":
        """The modes after the second are the bands."""
        bands = math.prod(samples.shape[2:])

        def measure(span: slice) -> Spreads:
            values = np.array(samples[span].reshape(-1, bands).T, np.float64, order="C")
            known = None if valid is None else valid[span].reshape(-1, bands).T
            counts = np.full(bands, values.shape[1]) if known is None else known.sum(axis=1)
            highest = (values if known is None else np.where(known, values, -np.inf)).max(axis=1)
            # Halves cannot overflow, and a constant band comes out as exactly zero.
            top = np.where(counts, highest, 0) / 2
            values /= 2
            values -= top[:, None]
            if known is not None:
                values[~known] = 0
            scales = np.maximum(-values.min(axis=1), np.finfo(np.float64).tiny)
            values /= scales[:, None]
            divisors = np.maximum(counts, 1)
            means = values.sum(axis=1) / divisors
            variances = np.maximum(np.vecdot(values, values) / divisors - means**2, 0)
            return cls(counts, (top + means * scales) * 2, np.sqrt(variances) * scales * 2, highest)

        return functools.reduce(Spreads.__add__, parallel.run(measure, row_spans(samples.shape)))

    def __add__(self, other: "Spreads") -> "Spreads":
        counts = self.counts + other.counts
        own, others = (each.counts / np.maximum(counts, 1) for each in (self, other))
        gap = other.means / 2 - self.means / 2
        within = np.hypot(np.sqrt(own) * self.deviations, np.sqrt(others) * other.deviations)
        return Spreads(
            counts,
            (self.means / 2 + others * gap) * 2,
            np.hypot(within, 2 * np.sqrt(own * others) * gap),
            np.maximum(self.highest, other.highest),
        )

    @property
    def flat_rmse(self) -> float:
        """The error of an image that has each band's mean everywhere."""
        shares = self.counts / max(int(self.counts.sum()), 1)
        return math.hypot(*(np.sqrt(shares) * self.deviations))
