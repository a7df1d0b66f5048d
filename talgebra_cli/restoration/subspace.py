"""The signal subspace: the few principal axes of the whitened bands that stand above the noise.

*Whitened* bands have noise of variance 1 (see `noise`). The covariance of n pixels of such noise in
b bands has eigenvalues up to about (1 + sqrt(b / n))^2, the Marchenko-Pastur edge.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, along
from talgebra_cli.axes import BAND_AXIS

# A binomial low-pass filter of unit norm, which leaves white noise at a variance of 1.
_SMOOTHING_TAPS = np.array([1, 4, 6, 4, 1], np.float32) / np.float32(math.sqrt(70))
# The image is smoothed along its rows or columns only if they have more pixels than this.
# Empirical.
_LONGEST_UNSMOOTHED = 4 * len(_SMOOTHING_TAPS)
# Smoothed pixels are correlated even after halving, so n is their number over this. It applies to
# an image too small to smooth as well. Higher keeps fewer components. Empirical.
_REDUNDANCY = 1.75
# A component's eigenvalue is at least this many times the largest that noise would give. Empirical.
_EDGE_MARGIN = 1.02
# This many components are kept in any case, so that an RGB image keeps all three.
_LEAST_COMPONENTS = 3


class Moments(NamedTuple):
    """The mean and scatter of one tile's whitened spectra, after smoothing.

    Smoothing leaves the noise at 1 and raises an even area by `gain`, so weak components stand out.
    """

    pixels: int
    gain: float
    # (bands,), without that gain.
    mean: Array
    # The (bands, bands) sum of products about the smoothed mean.
    scatter: Array

    @classmethod
    def of(cls, white: Array, has_data: Array | None) -> "Moments":
        """Of a whitened image, over the pixels that have data in some band; None means all."""
        smooth = white
        gain = 1.0
        for axis in (0, 1):
            if white.shape[axis] > _LONGEST_UNSMOOTHED:
                smooth, has_data = _smoothed_and_halved(smooth, has_data, axis)
                gain *= sum(_SMOOTHING_TAPS.tolist())
        bands = white.shape[BAND_AXIS]
        spectra = smooth.reshape(-1, bands) if has_data is None else smooth[has_data]
        mean = spectra.sum(axis=0, dtype=np.float64) / max(len(spectra), 1)
        centred = spectra - mean
        return cls(len(spectra), gain, mean / gain, centred.T @ centred)


def _smoothed_and_halved(
    image: Array, has_data: Array | None, axis: int
) -> tuple[Array, Array | None]:
    """Every second pixel of an image filtered along one axis, and which of them have data."""
    outputs = image.shape[axis] - len(_SMOOTHING_TAPS) + 1

    def under_tap(array: Array, index: int) -> Array:
        return array[along(axis, slice(index, outputs + index, 2))]

    smooth = sum(tap * under_tap(image, index) for index, tap in enumerate(_SMOOTHING_TAPS))
    if has_data is not None:
        # The pixel beside the centre counts too, in case every other line is missing.
        centre = len(_SMOOTHING_TAPS) // 2
        has_data = under_tap(has_data, centre) | under_tap(has_data, centre + 1)
    return np.asarray(smooth), has_data


class Subspace(NamedTuple):
    """The whitened spectra's mean, and their (bands, components) factor, the strongest first."""

    mean: Array
    factor: Array

    @classmethod
    def empty(cls) -> "Subspace":
        return cls(np.zeros(0), np.zeros((0, 0)))

    @classmethod
    def of(cls, tiles: Sequence[Moments]) -> "Subspace":
        """With the scene's principal axes whose eigenvalues lie above the Marchenko-Pastur edge."""
        pixels = max(sum(tile.pixels for tile in tiles), 1)
        mean = np.sum([tile.pixels * tile.mean for tile in tiles], axis=0) / pixels
        # The scatter of the tiles' means about the scene's adds to that within the tiles.
        offsets = np.array([tile.pixels**0.5 * tile.gain * (tile.mean - mean) for tile in tiles])
        scatter = np.sum([tile.scatter for tile in tiles], axis=0) + offsets.T @ offsets
        values, vectors = np.linalg.eigh(scatter / pixels)
        edge = _EDGE_MARGIN * (1 + math.sqrt(_REDUNDANCY * len(values) / pixels)) ** 2
        components = max(int(np.count_nonzero(values > edge)), _LEAST_COMPONENTS)
        return cls(mean.astype(np.float32), vectors[:, ::-1][:, :components].astype(np.float32))
