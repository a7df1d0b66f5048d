"""Denoise an image: whiten its bands, take their factor, and shrink the components' patches."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, along, row_spans
from talgebra_cli.restoration import groups, noise
from talgebra_cli.restoration.noise import Blocks, Noise
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress

# A band whose noise is below this share of its spread has none worth removing.
_NEGLIGIBLE = 2e-5
_LEAST_COMPONENTS = 3
_TAPS = np.array([1, 4, 6, 4, 1], np.float32) / np.float32(math.sqrt(70))
# Smoothed samples two pixels apart are correlated, and this many count as one.
_REDUNDANCY = 1.75


class Bands(NamedTuple):
    """The bands that are denoised, with their noise. The others are constant or made from them."""

    noisy: Array
    noise: Noise
    # How a change to the noisy bands changes all.
    mixing: Array

    @classmethod
    def of(cls, blocks: Blocks, sigma: Array | None) -> "Bands":
        """With these standard deviations, one a band, or else with estimated ones."""
        own, mixing = noise.independent_bands(blocks)
        found = Noise(*np.zeros((3, 0)))
        if len(own):
            blocks = blocks.chosen(slice(None), own)
            middles = np.median(blocks.means, axis=0)
            found = (
                noise.estimated(blocks)
                if sigma is None
                else Noise(middles, sigma[own], np.zeros(len(own)))
            )
            spreads = np.sqrt(np.median((blocks.means - middles) ** 2 + blocks.texture, axis=0))
            is_noisy = found.deviations > _NEGLIGIBLE * spreads
            mixing = mixing[is_noisy]
            own, found = own[is_noisy], Noise(*(part[is_noisy] for part in found))
        return cls(own, found, mixing)

    def whitened(self, image: Array) -> Array:
        white = np.empty((*image.shape[:2], len(self.noisy)), np.float32)

        def part(span: slice) -> None:
            white[span] = self.noise.whitened(image[span].take(self.noisy, 2)).clip(-1e9, 1e9)

        parallel.run(part, row_spans(image.shape))
        return white

    def levels(self, means: Array) -> Array:
        """Every band's noise, as a standard deviation, given its mean."""
        return np.asarray(
            np.linalg.norm(self.noise.levels(means[self.noisy]) * self.mixing.T, axis=1)
        )


class Moments(NamedTuple):
    """Whitened pixels, smoothed so that their noise stays 1 while an even area grows by `gain`."""

    pixels: int
    gain: float
    # The mean without that gain, and the sum of products about the mean.
    mean: Array
    products: Array

    @classmethod
    def of(cls, white: Array, has_data: Array | None) -> "Moments":
        smooth, gain = white, 1.0
        for axis in (axis for axis in (0, 1) if white.shape[axis] > 4 * len(_TAPS)):
            end = smooth.shape[axis] - len(_TAPS) + 1
            parts = [smooth[along(axis, slice(at, end + at, 2))] for at in range(len(_TAPS))]
            smooth = np.asarray(sum(tap * part for tap, part in zip(_TAPS, parts, strict=True)))
            if has_data is not None:
                centres, beside = (has_data[along(axis, slice(at, end + at, 2))] for at in (2, 3))
                has_data = centres | beside
            gain *= sum(_TAPS.tolist())
        flat = smooth.reshape(-1, white.shape[2]) if has_data is None else smooth[has_data]
        mean = flat.sum(axis=0, dtype=np.float64) / max(len(flat), 1)
        flat = flat - mean
        return cls(len(flat), gain, mean / gain, flat.T @ flat)


class Subspace(NamedTuple):
    """The whitened pixels' mean, and their factor of bands x components."""

    mean: Array
    factor: Array

    @classmethod
    def of(cls, parts: Sequence[Moments]) -> "Subspace":
        """With the principal axes that stand above the Marchenko-Pastur edge."""
        count = max(sum(part.pixels for part in parts), 1)
        mean = np.sum([part.pixels * part.mean for part in parts], axis=0) / count
        apart = np.array([part.pixels**0.5 * part.gain * (part.mean - mean) for part in parts])
        products = np.sum([part.products for part in parts], axis=0) + apart.T @ apart
        values, vectors = np.linalg.eigh(products / count)
        edge = 1.02 * (1 + math.sqrt(_REDUNDANCY * len(values) / count)) ** 2
        kept = max(int(np.count_nonzero(values > edge)), _LEAST_COMPONENTS)
        return cls(mean.astype(np.float32), vectors[:, ::-1][:, :kept].astype(np.float32))


def _rare_spectra(rest: Array, freedom: int) -> None:
    """Take out of what the factor leaves, in place, all that is clearly not noise.

    A small target's spectrum is too rare for the factor, but stands out in one pixel or in 2 x 2.
    """
    energies = np.vecdot(rest, rest)
    lone = groups.stands_out(energies, freedom)
    kept = rest[lone] * (1 - (freedom / energies[lone]) ** 2)[:, None]
    pairs = rest[1:] + rest[:-1]
    squares = pairs[:, 1:] + pairs[:, :-1]
    energies = np.vecdot(squares, squares) / 4
    rows, columns = np.nonzero(groups.stands_out(energies / 1.2, freedom))
    order = energies[rows, columns].argsort(kind="stable")
    rows, columns = rows[order], columns[order]
    shared = squares[rows, columns] / (2 * np.sqrt(energies[rows, columns]))[:, None]
    down, across = rows[:, None] + [0, 0, 1, 1], columns[:, None] + [0, 1, 0, 1]
    amounts = np.vecdot(rest[down, across], shared[:, None])
    amounts *= (amounts > 3) * (1 - freedom / energies[rows, columns])[:, None]
    left = rest[down, across] - amounts[..., None] * shared[:, None]
    whole = rest[lone] - kept
    # Of the squares that a pixel is in, the strongest is written last.
    rest[down, across] = left
    rest[lone] = whole


def denoised(image: Array, bands: Bands, subspace: Subspace, progress: Progress) -> Array:
    """An image of rows x columns x bands, with its holes filled, denoised in float64."""
    clean = image.astype(np.float64)
    if not len(bands.noisy):
        return clean
    white, factor = bands.whitened(image), subspace.factor
    removed = white - subspace.mean
    components = removed @ factor
    removed -= components @ factor.T
    if freedom := factor.shape[0] - factor.shape[1]:
        _rare_spectra(removed, freedom)
    components -= groups.denoised(components, progress)

    def restore(span: slice) -> None:
        change = bands.noise.change(white[span], removed[span] + components[span] @ factor.T)
        clean[span] -= change @ bands.mixing

    parallel.run(restore, row_spans(image.shape))
    return clean
