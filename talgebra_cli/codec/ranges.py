"""A block's range of samples, and the conversions between the three scales of its values.

- *Samples* are in the image's own type and units.
- *Levels* are float64: an integer's distance from the least sample, or half of a float. No
  difference of two levels overflows.
- A *picture* is float64, from 0 at the least sample to 1 at the greatest.

The conversions are fixed by the format (docs/thz.md, "Blocks").
"""

import math
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.packing import bit_patterns

# Below this, a float64 holds every integer. Derived from its 53-bit significand.
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True, eq=False)
class Range:
    """The least and the greatest valid sample of a block."""

    # The two of them, in the samples' type.
    ends: Array

    @property
    def is_float(self) -> bool:
        return self.ends.dtype.kind == "f"

    @property
    def level_size(self) -> int:
        """One level in the samples' units."""
        return 2 if self.is_float else 1

    @property
    def low(self) -> float:
        """The least sample's level."""
        return float(self.levels(self.ends)[0])

    @property
    def span(self) -> float:
        """The range's width in levels."""
        return float(self.levels(self.ends)[1]) - self.low

    @property
    def log_width(self) -> float:
        """The log2 of the range's width in the samples' units, which itself may overflow."""
        return math.log2(self.span) + math.log2(self.level_size)

    @property
    def level_spacing(self) -> float:
        """The widest gap between neighbouring values of the type within the range, in levels."""
        if not self.is_float:
            return 1.0
        return float(np.spacing(np.abs(self.ends).max() / 2))

    def levels(self, samples: Array) -> Array:
        if self.is_float:
            return np.multiply(samples, 0.5, dtype=np.float64)
        # Unsigned subtraction wraps around, so it is exact for signed types too.
        return np.asarray(bit_patterns(samples) - bit_patterns(self.ends)[0], np.float64)

    def samples(self, levels: Array) -> Array:
        """The nearest samples within the range. `levels` is overwritten."""
        if self.is_float:
            with np.errstate(over="ignore"):
                levels *= 2
            least, greatest = self.ends.astype(np.float64)
            return np.clip(levels, least, greatest, out=levels).astype(self.ends.dtype)
        # The nearest float to a 64-bit span may lie above it.
        top = self.span if self.span < _EXACT_INTEGERS else math.nextafter(self.span, 0)
        least = bit_patterns(self.ends)[0]
        distances = np.rint(levels, out=levels).clip(0, top, out=levels).astype(least.dtype)
        return np.asarray(distances + least).view(self.ends.dtype)

    def picture(self, samples: Array) -> Array:
        return np.asarray((self.levels(samples) - self.low) / (self.span or 1))

    def from_picture(self, picture: Array) -> Array:
        """The nearest samples. `picture` is overwritten."""
        picture *= self.span
        if self.is_float:
            picture += self.low
        return self.samples(picture)
