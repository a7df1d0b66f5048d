"""Estimate each band's noise from the finest details of the flattest blocks.

A block's *details* are its finest DCT coefficients, and its *texture* is the mean square of the
others (see `blocks`). The steps are:

1. Rank the blocks by their texture, and take the flattest.
2. What the bands share of those blocks' details is signal, and factor analysis sets it aside. What
   is left of each band, its *unique variance*, is noise.
3. Repeat that on the next flattest blocks, and extrapolate to blocks with no texture at all.
4. Repeat it in bins of brightness. If the variance clearly rises with the brightness, the noise is
   Poisson-Gaussian, and else it is Gaussian.

Variances are (bands,) arrays in the image's units, squared.
"""

import math

import numpy as np

from talgebra_cli.arrays import Array, ceil_div
from talgebra_cli.restoration.noise.blocks import Blocks
from talgebra_cli.restoration.noise.model import Noise

# Keeps a divisor above zero.
_TINY = 1e-300

# All the constants below are empirical.

# Choosing blocks.
# An image is a drawing, and has no noise, if this share of a typical block's pixels repeat.
_DRAWING_REPEAT_SHARE = 0.3
# Clipped and gappy blocks are left out, unless less than this share of all would remain.
_LEAST_SOUND_SHARE = 0.1
# The share of its mean energy that keeps a band's first, median estimate above zero.
_MEAN_ENERGY_SHARE = 1e-9
# The share of the blocks that count as flat. Lower it if texture is taken for noise.
_FLATTEST_SHARE = 0.12
# More are taken, up to half of all, until each band has this many details. That is 285 blocks, so
# on a small image this decides and the shares do not.
_LEAST_DETAILS = 6000
# With many bands, each needs this many details times the number of bands, if that is more.
_LEAST_DETAILS_A_BAND = 40

# Factor analysis.
# Its most rounds.
_MOST_ROUNDS = 60
# It has converged once no variance changes by this share.
_CONVERGED = 2e-3
# At most one factor is fitted for this many of a band's details.
_DETAILS_A_FACTOR = 8
# Overlapping blocks' details are correlated. For the noise's largest eigenvalue, this many count
# as one. It lies between 1 and 4, since a pixel is in at most four blocks.
_DETAIL_REDUNDANCY = 2.5
# A factor's eigenvalue is at least this many times the largest that noise would give. Raise it to
# take fewer factors, and so more for noise.
_EDGE_MARGIN = 1.05
# A band's noise is at least this share of its details' variance, which keeps divisions finite.
_LEAST_NOISE_SHARE = 1e-14
# The correction for filled samples takes at least this share of a band to be valid.
_LEAST_VALID_SHARE = 0.05

# Extrapolating to no texture.
# It needs this many blocks beyond the flattest.
_LEAST_BUSY_BLOCKS = 60
# A band's variance must be larger in those by this factor. Lower it to extrapolate more often.
_LEAST_RISE_WITH_TEXTURE = 1.15
# For sampling error, that factor is raised by this, over the root of the band's number of details.
_TEXTURE_SAMPLING_MARGIN = 10
# Taking texture out lowers a variance by at most this factor.
_MOST_TEXTURE_CORRECTION = 16

# Telling Poisson-Gaussian noise.
# The blocks are sorted into this many bins of brightness.
_BRIGHTNESS_BINS = 5
# Each bin needs this many blocks.
_LEAST_BLOCKS_A_BIN = 60
# The share of each bin's blocks that count as flat, unless `_LEAST_DETAILS` asks for more.
_FLATTEST_SHARE_OF_A_BIN = 0.3
# The median band's variance must rise by this factor from dark to bright. Lower it to find
# Poisson-Gaussian noise more often.
_LEAST_RISE_WITH_BRIGHTNESS = 1.15
# For sampling error, that factor is raised by this, over the root of a bin's number of details.
# Those of all bands count, because the median is over all bands.
_BRIGHTNESS_SAMPLING_MARGIN = 6
# Up to this many bands cannot set much texture aside.
_FEW_BANDS = 16
# With so few, a rise is not believed if the bright blocks' texture is this many times their noise.
_MOST_TEXTURE = 4
# The fitted line is followed down to this share of the least variance that was measured.
_FLOOR_SHARE = 0.5


def estimate_noise(blocks: Blocks) -> Noise:
    """Each band's noise, from the blocks of bands that are neither constant nor made of others."""
    medians = np.median(blocks.means, axis=0)
    is_varied = np.asarray(blocks.texture.any(axis=1) | blocks.details.any(axis=(1, 2)))
    if np.median(blocks.repeat_shares[is_varied]) > _DRAWING_REPEAT_SHARE:
        # Even beside its edges, a drawing's pixels repeat as noise would never let them.
        return Noise.gaussian(medians, np.zeros(len(medians)))

    is_sound = blocks.is_sound & is_varied
    has_enough_sound = is_sound.sum() >= max(_LEAST_SOUND_SHARE * blocks.block_count, 1)
    blocks = blocks.chosen(is_sound if has_enough_sound else is_varied)
    energies = np.mean(blocks.details**2, axis=1)
    rough_variances = np.median(energies, axis=0) + _MEAN_ENERGY_SHARE * energies.mean(axis=0)
    variances = _variances_without_texture(blocks, np.maximum(rough_variances, _TINY))
    return _poisson_gaussian(blocks, variances) or Noise.gaussian(medians, np.sqrt(variances))


def _unique_variances(blocks: Blocks) -> Array:
    """Factor analysis of the details: each band's variance beside the factors that bands share.

    Each round whitens the bands by the variances so far. Eigenvalues above the Marchenko-Pastur
    edge are then factors, and all others are noise, which corrects the variances.
    """
    bands = blocks.means.shape[1]
    details = blocks.details.reshape(-1, bands)
    count = len(details)
    covariance = details.T @ details / count
    total_variances = np.maximum(np.diag(covariance), _TINY)
    # More factors than Ledermann's bound could explain anything.
    ledermann_bound = int((2 * bands + 1 - math.sqrt(8 * bands + 1)) / 2)
    most_factors = min(ledermann_bound, count // _DETAILS_A_FACTOR)
    edge = _EDGE_MARGIN * (1 + math.sqrt(_DETAIL_REDUNDANCY * bands / count)) ** 2

    variances = total_variances
    for _ in range(_MOST_ROUNDS if most_factors else 0):
        deviations = np.sqrt(variances)
        values, vectors = np.linalg.eigh(covariance / deviations / deviations[:, None])
        # The variances start too high, which puts the noise's eigenvalues below 1, around their
        # median. The edge is lowered with them, but no factor has an eigenvalue below 1.
        is_factor = (values > edge * min(np.median(values), 1)) & (values > 1)
        is_factor[: bands - most_factors] = False  # The eigenvalues ascend.
        # Along a factor, the noise is taken to be 1. Elsewhere it is the eigenvalue, corrected for
        # the degrees of freedom that the factors took: one of `count` each.
        noise_values = np.where(is_factor, 1, values / (1 - is_factor.sum() / count))
        corrections = vectors**2 @ noise_values
        variances = np.clip(
            variances * corrections, _LEAST_NOISE_SHARE * total_variances, total_variances
        )
        if np.abs(corrections - 1).max() < _CONVERGED:
            break
    # A sample that was filled in has no noise.
    return np.asarray(variances / np.maximum(blocks.valid_shares.mean(axis=0), _LEAST_VALID_SHARE))


def _by_flatness(blocks: Blocks, variances: Array, share: float) -> tuple[Blocks, Blocks]:
    """The flattest `share` of the blocks, and as many of the next flattest.

    Flatness is the sum over the bands of a block's texture over the band's noise variance.
    """
    least_details = max(_LEAST_DETAILS, _LEAST_DETAILS_A_BAND * len(variances))
    least_blocks = min(least_details // blocks.details.shape[1], ceil_div(blocks.block_count, 2))
    count = max(int(share * blocks.block_count), least_blocks)
    flattest_first = (blocks.texture / variances).sum(axis=1).argsort(kind="stable")
    return blocks.chosen(flattest_first[:count]), blocks.chosen(flattest_first[count : 2 * count])


def _variances_without_texture(blocks: Blocks, rough_variances: Array) -> Array:
    """The bands' unique variances, extrapolated to blocks that have no texture at all.

    A band can have detail that no other shares, as Sentinel-2's finest do. Unlike noise, that
    grows with the texture, so it shows between the flattest blocks and the next.
    """
    flat, busy = _by_flatness(blocks, rough_variances, _FLATTEST_SHARE)
    flat_variances = _unique_variances(flat)
    if busy.block_count < _LEAST_BUSY_BLOCKS:
        return flat_variances
    busy_variances = _unique_variances(busy)
    flat_texture = flat.texture.mean(axis=0)
    busy_texture = busy.texture.mean(axis=0)

    sampling_margin = _TEXTURE_SAMPLING_MARGIN / math.sqrt(busy.details[..., 0].size)
    least_rise = _LEAST_RISE_WITH_TEXTURE + sampling_margin
    grows = (busy_variances > flat_variances * least_rise) & (busy_texture > flat_texture)
    rises = np.where(grows, busy_variances - flat_variances, 0)
    slopes = rises / np.where(grows, busy_texture - flat_texture, 1)
    # Noise alone gives a block as much texture as its variance.
    real_texture = np.maximum(flat_texture - flat_variances, 0)
    variances = flat_variances - slopes * real_texture
    return np.asarray(np.maximum(variances, flat_variances / _MOST_TEXTURE_CORRECTION))


def _poisson_gaussian(blocks: Blocks, variances: Array) -> Noise | None:
    """Noise whose variance rises with the brightness, if that clearly holds; else None.

    Each band's variance is measured in bins of brightness, and a straight line is fitted to those.
    """
    if blocks.block_count < _LEAST_BLOCKS_A_BIN * _BRIGHTNESS_BINS:
        return None
    darkest_first = (blocks.means / np.sqrt(variances)).sum(axis=1).argsort(kind="stable")
    bins = [
        _by_flatness(blocks.chosen(indices), variances, _FLATTEST_SHARE_OF_A_BIN)[0]
        for indices in np.array_split(darkest_first, _BRIGHTNESS_BINS)
    ]
    # Both are (bins, bands).
    bin_means = np.array([flat.means.mean(axis=0) for flat in bins])
    bin_variances = np.array([_unique_variances(flat) for flat in bins])
    # Texture grows with the brightness too, and could be taken for noise.
    bright_texture = np.median(bins[-1].texture.mean(axis=0) / bin_variances[-1])
    if len(variances) <= _FEW_BANDS and bright_texture > _MOST_TEXTURE:
        return None

    # Weighted least squares: a measured variance's error is in proportion to itself.
    least_variances = bin_variances.min(axis=0)
    weights = (least_variances / bin_variances) ** 2
    centre_means = np.average(bin_means, axis=0, weights=weights)
    centre_variances = np.average(bin_variances, axis=0, weights=weights)
    offsets = bin_means - centre_means
    covariances = (weights * offsets * (bin_variances - centre_variances)).sum(axis=0)
    slopes = np.maximum(covariances / np.maximum((weights * offsets**2).sum(axis=0), _TINY), 0)

    brightness_ranges = np.ptp(bin_means, axis=0)
    rise = np.median(1 + slopes * brightness_ranges / least_variances)
    sampling_margin = _BRIGHTNESS_SAMPLING_MARGIN / math.sqrt(bins[0].details.size)
    if rise < _LEAST_RISE_WITH_BRIGHTNESS + sampling_margin:
        return None
    # The model's origin is where the line reaches its floor, and below it the variance is constant.
    # It is at most one whole range of brightness below the darkest bin.
    to_floor = (centre_variances - _FLOOR_SHARE * least_variances) / np.maximum(slopes, _TINY)
    to_lowest_origin = centre_means - bin_means.min(axis=0) + brightness_ranges
    descents = np.minimum(to_floor, to_lowest_origin)
    deviations = np.sqrt(centre_variances - slopes * descents)
    return Noise(centre_means - descents, deviations, growths=slopes / deviations)
