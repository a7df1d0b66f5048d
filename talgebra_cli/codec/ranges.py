"""A block's range of samples, and the way between its samples and a picture from 0 to 1."""

import math
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.packing import bit_patterns


@dataclass(frozen=True, eq=False)
class Range:
    """The least and the greatest sample, as an array of the samples' type.

    Arithmetic is on float64 *levels*: an integer's distance from the least, or half of a float,
    so that no difference overflows.
    """

    ends: Array

    @property
    def is_float(self) -> bool:
        return self.ends.dtype.kind == "f"

    @property
    def level_size(self) -> int:
        """One level in the samples' units."""
        return 2 if self.is_float else 1

    def levels(self, samples: Array) -> Array:
        if self.is_float:
            return np.multiply(samples, 0.5, dtype=np.float64)
        return np.asarray(bit_patterns(samples) - bit_patterns(self.ends)[0], np.float64)

    @property
    def low(self) -> float:
        return float(self.levels(self.ends)[0])

    @property
    def span(self) -> float:
        return float(self.levels(self.ends)[1]) - self.low

    def samples(self, levels: Array) -> Array:
        """The nearest samples within the range. `levels` is overwritten."""
        if self.is_float:
            with np.errstate(over="ignore"):
                levels *= 2
            return np.clip(levels, *self.ends.astype(np.float64), out=levels).astype(
                self.ends.dtype
            )
        # The nearest float to a 64-bit span may lie above it.
        top = self.span if self.span < 2**53 else math.nextafter(self.span, 0)
        start = bit_patterns(self.ends)[0]
        whole = np.rint(levels, out=levels).clip(0, top, out=levels).astype(start.dtype)
        return np.asarray(whole + start).view(self.ends.dtype)

    def picture(self, samples: Array) -> Array:
        return np.asarray((self.levels(samples) - self.low) / (self.span or 1))

    def from_picture(self, picture: Array) -> Array:
        """The nearest samples. `picture` is overwritten."""
        picture *= self.span
        if self.is_float:
            picture += self.low
        return self.samples(picture)
