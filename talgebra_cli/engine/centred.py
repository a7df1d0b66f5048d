"""A set of images less its mean image, which would take eight bytes a sample to form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.axes import SAMPLE_AXIS
from talgebra_cli.restoration.holes.pyramid import interpolate


def mean_image(samples: Array, valid: Array | None) -> Array:
    """The mean of a set's valid samples, keeping the sample axis, which is last."""
    is_valid = True if valid is None else valid
    total = samples.sum(SAMPLE_AXIS, np.float64, keepdims=True, where=is_valid)
    counts = samples.shape[SAMPLE_AXIS] if valid is None else valid.sum(SAMPLE_AXIS, keepdims=True)
    return np.asarray(total / np.maximum(counts, 1))


@dataclass(frozen=True, eq=False)
class Centred:
    """A set less its mean image, with as much of an array's interface as the engine needs.

    Indexing it by slices forms that part in float64.
    """

    samples: Array
    mean: Array
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> Shape:
        return self.samples.shape

    @property
    def size(self) -> int:
        return self.samples.size

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self.samples[index] - np.broadcast_to(self.mean, self.shape)[index])

    @cached_property
    def _extremes(self) -> Array:
        """Each position's least and greatest centred value."""
        ends = [self.samples.min(SAMPLE_AXIS), self.samples.max(SAMPLE_AXIS)]
        return np.asarray(np.stack(ends, SAMPLE_AXIS) - self.mean)

    def min(self) -> float:
        return float(self._extremes.min())

    def max(self) -> float:
        return float(self._extremes.max())


# What the engine takes. `samples[:]` is a plain array in either case.
Samples = Array | Centred


def centred_by(mean: Array, samples: Array, valid: Array | None) -> Samples:
    """A set less another's mean, with its holes filled."""
    centred = Centred(samples, mean)
    return centred if valid is None else interpolate(centred[:], valid)
