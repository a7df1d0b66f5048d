"""Estimate each band's noise from the finest details of the flattest blocks.

What the bands share of those details is signal, and factor analysis sets it aside. Flatness is
judged from a block's other frequencies, so that choosing blocks does not choose quiet noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, in_any_band
from talgebra_cli.errors import UsageError
from talgebra_cli.restoration.groups import cosines

_SIDE, _FINEST, _LARGEST = 8, 0.62, 1e140
_MOST_BLOCKS, _MOST_DETAILS = 6000, 2**22
_FLATTEST_SHARE, _LEAST_DETAILS = 0.12, 6000
_ROUNDS, _BRIGHTNESS_BINS, _LEAST_BLOCKS = 60, 5, 60
_FEW_BANDS, _MOST_TEXTURE = 16, 4
# A variance that grows by less than this, with the brightness or the texture, counts as even.
_LEAST_GROWTH = 1.15


class Blocks(NamedTuple):
    """A sample of an image's blocks. Each array has the blocks first and the bands last."""

    details: Array
    # The mean square of the other frequencies, the mean, and the share of real samples.
    texture: Array
    means: Array
    shares: Array
    # Whether a block is free of empty pixels and of clipping.
    is_sound: Array
    # The share of its pixels that equal the one before in every band.
    repeats: Array

    @classmethod
    def joined(cls, parts: Sequence["Blocks"]) -> "Blocks":
        """Several tiles' samples as one, without any whose blocks are cut short."""
        most = max(part.details.shape[1] for part in parts)
        whole = [part for part in parts if part.details.shape[1] == most]
        return cls(*map(np.concatenate, zip(*whole, strict=True)))

    def chosen(self, blocks: Array | slice, bands: Array | slice = slice(None)) -> "Blocks":
        return Blocks._make(
            [
                *(part[blocks][..., bands] for part in self[:-2]),
                self.is_sound[blocks],
                self.repeats[blocks],
            ]
        )


def sampled_blocks(image: Array, valid: Array | None, share: float = 1) -> Blocks:
    """Blocks from all over an image without holes, which is this share of its scene."""
    (rows, columns), bands = (min(_SIDE, size) for size in image.shape[:2]), image.shape[2]
    count = share * min(_MOST_BLOCKS, _MOST_DETAILS / (21 * bands))
    stride = max(math.ceil(math.sqrt(image.shape[0] * image.shape[1] / count)), 4)
    tops, lefts = np.meshgrid(
        np.arange(0, len(image) - rows + 1, stride),
        np.arange(0, image.shape[1] - columns + 1, stride),
    )
    down, across = np.divmod(np.arange(rows * columns), columns)
    places = tops.reshape(-1, 1) + down, lefts.reshape(-1, 1) + across
    blocks = image[places].astype(np.float64)
    known = np.ones(blocks.shape, bool) if valid is None else valid[places]
    is_extreme = (blocks == blocks.min(axis=(0, 1))) | (blocks == blocks.max(axis=(0, 1)))
    is_clipped = (is_extreme & known)[..., ~is_extreme.all(axis=(0, 1))].sum(axis=(1, 2)) > bands
    if np.abs(blocks).max() > _LARGEST:
        raise UsageError(
            f"samples beyond {_LARGEST:g} cannot be denoised; if they mark holes, pass --nodata"
        )
    means = blocks.mean(axis=1)
    repeats = (blocks[:, 1:] == blocks[:, :-1]).all(axis=2).sum(axis=1) / (rows * columns)
    blocks -= blocks[:, :1].copy()
    spectra = np.kron(cosines(rows), cosines(columns))[1:].astype(np.float64) @ blocks
    heights = [at / (n - 1) for at, n in ((down, rows), (across, columns)) if n > 1] or [down]
    is_fine = np.mean(heights, axis=0)[1:] >= _FINEST
    coarse, has_data = spectra[:, ~is_fine], in_any_band(known)
    texture = np.einsum("ijk,ijk->ik", coarse, coarse) / max(coarse.shape[1], 1)
    found = Blocks(
        spectra[:, is_fine],
        texture,
        means,
        known.mean(axis=1),
        has_data.all(axis=1) & ~is_clipped,
        repeats,
    )
    return found.chosen(np.flatnonzero(has_data.any(axis=1)))


def independent_bands(blocks: Blocks) -> tuple[Array, Array]:
    """The bands that are neither constant nor made from others, and how all are made from those."""
    bands = blocks.means.shape[1]
    # Each block counts alike, so that one wild sample cannot make all bands agree.
    sizes = np.abs(blocks.details).max(axis=1, initial=0)
    scales = np.array([np.median(own[own > 0]) if own.any() else 1 for own in sizes.T])
    weights = 1 / np.maximum((sizes / scales).max(axis=1, initial=0), 1)
    details = (blocks.details / scales * weights[:, None, None]).reshape(-1, bands)
    gram = details.T @ details
    norms = np.sqrt(np.diag(gram))
    own = np.flatnonzero(norms)
    alike = gram[np.ix_(own, own)] / norms[own] / norms[own, None]
    # Among very few details, bands can agree by chance.
    kept = np.flatnonzero(~np.triu(np.abs(alike) > 1 - 1e-9, 1).any(axis=0) | (len(details) <= 20))
    if len(details) > 4 * len(kept) >= 16:
        # A few eigenvalues far below the others belong to bands that are sums of others.
        values, vectors = np.linalg.eigh(alike[np.ix_(kept, kept)])
        gaps = np.diff(np.log(np.maximum(values[: len(kept) // 4 + 1], 1e-13)))
        null = vectors[:, : gaps.argmax() + 1 if gaps.max() > math.log(200) else 0]
        for _ in range(null.shape[1]):
            row = null[place := np.vecdot(null, null).argmax()]
            null, kept = (
                np.delete(null - np.outer(null @ row, row) / (row @ row), place, 0),
                np.delete(kept, place),
            )
    own, mixing = own[kept], np.zeros((len(kept), bands))
    if len(others := np.setdiff1d(np.flatnonzero(norms), own)):
        mixing[:, others] = np.linalg.lstsq(gram[np.ix_(own, own)], gram[np.ix_(own, others)])[0]
    mixing[np.arange(len(own)), own] = 1
    return own, mixing * scales / scales[own, None]


def _own_variances(blocks: Blocks) -> Array:
    """What is left of each band's details beside the factors that the bands share."""
    bands = blocks.means.shape[1]
    details = blocks.details.reshape(-1, bands)
    covariance = details.T @ details / len(details)
    totals = np.maximum(np.diag(covariance), 1e-300)
    # More factors than Ledermann's bound could explain anything. Blocks may overlap fourfold.
    most = min(int(bands + 0.5 - math.sqrt(2 * bands + 0.25)), len(details) // 8)
    edge, own = 1.05 * (1 + math.sqrt(2.5 * bands / len(details))) ** 2, totals
    for _ in range(_ROUNDS if most else 0):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(own) / np.sqrt(own)[:, None])
        is_factor = (values > edge * min(np.median(values), 1)) & (values > 1)
        is_factor[: bands - most] = False
        left = vectors**2 @ np.where(is_factor, 1, values / (1 - is_factor.sum() / len(details)))
        own = np.clip(own * left, 1e-14 * totals, totals)
        if np.abs(left - 1).max() < 2e-3:
            break
    # A sample that was filled in has no noise.
    return np.asarray(own / np.maximum(blocks.shares.mean(axis=0), 0.05))


def _by_flatness(blocks: Blocks, variances: Array, share: float) -> tuple[Blocks, Blocks]:
    """The flattest blocks, and as many of the next."""
    least = max(_LEAST_DETAILS, 40 * len(variances)) // blocks.details.shape[1]
    order = (blocks.texture / variances).sum(axis=1).argsort(kind="stable")
    count = max(int(share * len(order)), min(least, -(-len(order) // 2)))
    return blocks.chosen(order[:count]), blocks.chosen(order[count : 2 * count])


def _without_texture(blocks: Blocks, rough: Array) -> Array:
    """The bands' own variances where there would be no texture.

    A band can have detail that no other shares, as Sentinel-2's finest do. Unlike noise, that
    grows with the texture.
    """
    flat, busy = _by_flatness(blocks, rough, _FLATTEST_SHARE)
    low = _own_variances(flat)
    if len(busy.means) < _LEAST_BLOCKS:
        return low
    high, (near, far) = _own_variances(busy), (each.texture.mean(axis=0) for each in (flat, busy))
    is_growing = (high > low * (_LEAST_GROWTH + 10 / math.sqrt(busy.details[..., 0].size))) & (
        far > near
    )
    slopes = is_growing * (high - low) / np.where(is_growing, far - near, 1)
    return np.asarray(np.maximum(low - slopes * np.maximum(near - low, 0), low / 16))


class Noise(NamedTuple):
    """By band. At u deviations above the origin, the variance is 1 + growth u times its own."""

    origins: Array
    deviations: Array
    growths: Array

    def whitened(self, values: Array) -> Array:
        """Values whose noise has a variance of 1: a generalised Anscombe transform."""
        above = (values - self.origins) / self.deviations
        if not self.growths.any():
            return np.asarray(above)
        return np.asarray(2 * above / (np.sqrt(1 + self.growths * np.maximum(above, 0)) + 1))

    def change(self, white: Array, removed: Array) -> Array:
        """What values lose when their whitened ones lose `removed`."""
        if self.growths.any():
            # The 1 makes up for the mean that the noise loses under a root.
            after = np.maximum(white - removed, 0)
            squares = np.maximum(white, 0) ** 2 - after**2 - np.minimum(after, 1)
            removed = removed + self.growths / 4 * squares
        return np.asarray(removed * self.deviations)

    def levels(self, means: Array) -> Array:
        """The noise's standard deviation in bands of these means."""
        above = np.maximum(means - self.origins, 0) / self.deviations
        return np.asarray(self.deviations * np.sqrt(1 + self.growths * above))


def _growing(blocks: Blocks, variances: Array) -> Noise | None:
    """Poisson-Gaussian noise, if the variance clearly rises with the brightness."""
    if len(blocks.means) < _LEAST_BLOCKS * _BRIGHTNESS_BINS:
        return None
    order = (blocks.means / np.sqrt(variances)).sum(axis=1).argsort(kind="stable")
    parts = np.array_split(order, _BRIGHTNESS_BINS)
    bins = [_by_flatness(blocks.chosen(part), variances, 0.3)[0] for part in parts]
    found = np.array([_own_variances(each) for each in bins])
    # Few bands cannot set much texture aside, and texture grows with the brightness too.
    texture = np.median(bins[-1].texture.mean(axis=0) / found[-1])
    if len(variances) <= _FEW_BANDS and texture > _MOST_TEXTURE:
        return None
    means, weights = (
        np.array([each.means.mean(axis=0) for each in bins]),
        (found.min(axis=0) / found) ** 2,
    )
    centres, middles = (np.average(part, 0, weights) for part in (means, found))
    spreads = np.maximum((weights * (means - centres) ** 2).sum(axis=0), 1e-300)
    slopes = np.maximum((weights * (means - centres) * (found - middles)).sum(axis=0) / spreads, 0)
    rise = np.median(1 + slopes * np.ptp(means, axis=0) / found.min(axis=0))
    if rise < _LEAST_GROWTH + 6 / math.sqrt(bins[0].details.size):
        return None
    # The line is followed down to half of the darkest blocks' variance, but not far below them.
    depths = np.minimum(
        (middles - found.min(axis=0) / 2) / np.maximum(slopes, 1e-300),
        centres - means.min(axis=0) + np.ptp(means, axis=0),
    )
    deviations = np.sqrt(middles - slopes * depths)
    return Noise(centres - depths, deviations, slopes / deviations)


def estimated(blocks: Blocks) -> Noise:
    """The noise of bands that are neither constant nor copies of others."""
    bands, means = blocks.means.shape[1], np.median(blocks.means, axis=0)
    is_varied = np.asarray(blocks.texture.any(axis=1) | blocks.details.any(axis=(1, 2)))
    if np.median(blocks.repeats[is_varied]) > 0.3:
        # A drawing: even beside its edges, pixels repeat as noise would never let them.
        return Noise(means, np.zeros(bands), np.zeros(bands))
    is_sound = blocks.is_sound & is_varied
    blocks = blocks.chosen(is_sound if is_sound.sum() >= max(0.1 * len(is_sound), 1) else is_varied)
    energies = np.mean(blocks.details**2, axis=1)
    rough = np.maximum(np.median(energies, axis=0) + 1e-9 * energies.mean(axis=0), 1e-300)
    variances = _without_texture(blocks, rough)
    return _growing(blocks, variances) or Noise(means, np.sqrt(variances), np.zeros(bands))
