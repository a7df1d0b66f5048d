"""Bands brought to mean 0 and standard deviation 1, so that each weighs the same."""

import math
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.band_statistics import BandStatistics


@dataclass(frozen=True, eq=False)
class Normalization:
    """Each band's mean and standard deviation. A constant band comes back as its mean."""

    means: Array
    deviations: Array

    @classmethod
    def of(cls, band_statistics: BandStatistics) -> "Normalization":
        return cls(band_statistics.means, band_statistics.deviations)

    @property
    def stored_values(self) -> int:
        return 2 * len(self.means)

    @property
    def typical_deviation(self) -> float:
        """About what an error of 1 in every normalized band is in the image's units."""
        return math.hypot(*self.deviations / math.sqrt(len(self.deviations))) or 1.0

    def weights(self, shape: Shape) -> Array:
        """What turns normalized errors into errors in units of `typical_deviation`."""
        return (self.deviations / self.typical_deviation).reshape(shape[2:])

    def applied(self, array: Array, valid: Array | None) -> Array:
        """The normalized array in float64, with zeros at its holes."""
        means = self.means.reshape(array.shape[2:])
        deviations = self.deviations.reshape(array.shape[2:])
        is_valid = True if valid is None else valid
        values = np.subtract(array, means, out=np.zeros(array.shape), where=is_valid)
        values /= np.where(deviations, deviations, 1)
        return np.asarray(values)

    def undone(self, picture: Array) -> Array:
        """A normalized picture in the image's own units."""
        values = picture * self.deviations.reshape(picture.shape[2:])
        values += self.means.reshape(picture.shape[2:])
        return np.asarray(values)
