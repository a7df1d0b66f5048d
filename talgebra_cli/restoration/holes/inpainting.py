"""Predict missing samples from the other bands and from their surroundings.

The holes minimise trace(X' L X P). X is the image as (pixels, bands), L is the squared Laplacian
with a little of the Laplacian, and P is the inverse of the covariance of the bands' Laplacians. So
a hole gets the detail that the other bands predict for it. Where a pixel has no band at all, that
is biharmonic inpainting. `equations` solves for the holes, and P is refitted here as they improve.

A *round* is one such refit and solve. The *missing share* is the share of holes among the samples
of pixels that have some band. The covariance is not divided by the number of pixels, so that those
of tiles add up; P does not depend on its scale.
"""

from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, in_any_band, row_spans
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.restoration.holes.equations import HoleEquations, laplacian_of
from talgebra_cli.restoration.holes.pyramid import interpolate
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent

# The first round adds this share of the covariance's largest eigenvalue to all of them, because a
# rough fill makes the small ones unreliable. Empirical.
_FIRST_RIDGE = 3e-2
# The last round adds this share. Between the two it falls geometrically. Empirical.
_LAST_RIDGE = 1e-6
# The number of rounds at a small missing share. It rises linearly, to nearly double at a share
# near 1. At a share of 0 there is one round. Empirical.
_ROUNDS = 6
# The eigenvalues are raised to the power 1 - this x the missing share, so that a covariance that is
# largely measured on filled samples is nearer the identity. Empirical.
_DISTRUST = 0.4
# The covariance is measured on about this many pixels. It bounds the time.
_SAMPLED_PIXELS = 2**15
# The bands' scales are measured on about this many rows. It bounds the time.
_SAMPLED_ROWS = 64
# The bands' means are corrected from one row in this many. It bounds the time.
_MEAN_ROW_STEP = 3
# Samples are clipped to this many mean absolute deviations from their band's mean, so that an
# outlier cannot overflow sums of squares in float32.
_LARGEST_SCALED = 1e6
# In predicting a whole band, eigenvalues below this share of the largest are ignored. Empirical.
_REGRESSION_CUTOFF = 1e-6


class BandModel(NamedTuple):
    """How an image's bands are related, in its own units. Empty bands have zeros."""

    # (bands,).
    means: Array
    # The (bands, bands) products of the bands' Laplacians, summed over the pixels.
    covariance: Array


def inpaint(
    image: Array,
    valid: Array,
    domain: Array | None = None,
    scene: BandModel | None = None,
    progress: Progress = silent,
) -> tuple[Array, BandModel]:
    """An image of (rows, columns, bands) in float64 without holes, and its band model.

    Holes outside the (rows, columns) mask `domain`, by default the pixels that have some band, are
    only interpolated. A tile takes its `scene`'s model, which also gives it any band that it lacks.
    """
    values = interpolate(image, valid)
    has_samples = np.asarray(valid.any(axis=(0, 1)))
    model = BandModel(np.zeros(len(has_samples)), np.zeros((len(has_samples), len(has_samples))))
    if not has_samples.any():
        return values, model
    # Only these bands take part. A slice spares a copy.
    present = slice(None) if has_samples.all() else has_samples
    among_present = np.ix_(has_samples, has_samples)
    if domain is None:
        domain = in_any_band(valid)

    # `| 1` makes the step odd, so that it does not alias with patterns whose period is 2, 4, 8...
    means, scales = _means_and_scales(values[:: len(values) // _SAMPLED_ROWS | 1][..., present])
    scaled = np.empty((*values.shape[:BAND_AXIS], len(scales)), np.float32)

    def scale(rows: slice) -> None:
        unclipped = (values[rows][..., present] - means) / scales
        scaled[rows] = unclipped.clip(-_LARGEST_SCALED, _LARGEST_SCALED)

    def put_back(rows: slice) -> None:
        is_valid = valid[rows][..., present]
        unscaled = scaled[rows] * scales + means
        values[rows][..., present] = np.where(is_valid, values[rows][..., present], unscaled)

    parallel.run(scale, row_spans(values.shape))
    given = None if scene is None else scene.covariance[among_present] / scales / scales[:, None]
    covariance = _inpaint_scaled(scaled, valid[..., present], domain, given, progress)
    parallel.run(put_back, row_spans(values.shape))

    # The model's means are those of the filled image, over the domain.
    sampled_domain = domain[::_MEAN_ROW_STEP]
    sums = scaled[::_MEAN_ROW_STEP][sampled_domain].sum(axis=0)
    model.means[present] = means + sums / max(sampled_domain.sum(), 1) * scales
    with np.errstate(over="ignore"):
        model.covariance[among_present] = covariance * scales * scales[:, None]
    if scene is not None and not has_samples.all():
        _predict_absent_bands(values, has_samples, scene)
    return values, model


def _means_and_scales(sample: Array) -> tuple[Array, Array]:
    """Each band's mean, and its mean absolute deviation or, if that is zero, the largest one."""
    means = sample.mean(axis=(0, 1))
    scales = np.abs(sample - means).mean(axis=(0, 1))
    scales[scales == 0] = scales.max() or 1
    return means, scales


def _predict_absent_bands(values: Array, is_present: Array, scene: BandModel) -> None:
    """Set, in place, the bands that have no sample to their linear regression on the others."""
    covariance = scene.covariance[is_present]
    inverse = np.linalg.pinv(covariance[:, is_present], _REGRESSION_CUTOFF)
    slopes = inverse @ covariance[:, ~is_present]
    centred = values[..., is_present] - scene.means[is_present]
    values[..., ~is_present] = centred @ slopes + scene.means[~is_present]


def _inpaint_scaled(
    image: Array, valid: Array, domain: Array, covariance: Array | None, progress: Progress
) -> Array:
    """Improve a rough float32 fill in place, and return the covariance of its bands' Laplacians.

    Each round takes the given `covariance`, or else measures that of the fill so far.
    """
    laplacian = laplacian_of(domain)
    spectra = image.reshape(-1, image.shape[BAND_AXIS])
    domain_pixels = np.flatnonzero(domain)
    sampled_rows = laplacian[domain_pixels[:: len(domain_pixels) // _SAMPLED_PIXELS | 1]]

    def measure_covariance() -> Array:
        details = (sampled_rows @ spectra).astype(np.float64)
        return np.asarray(details.T @ details * (len(domain_pixels) / len(details)))

    holes = ~valid & domain[..., None]
    if holes.any():
        equations = HoleEquations(image, holes, domain, laplacian)
        samples_in_pixels_with_data = np.count_nonzero(in_any_band(valid)) * valid.shape[BAND_AXIS]
        missing_share = 1 - np.count_nonzero(valid) / samples_in_pixels_with_data
        # Where all bands miss the same pixels, their covariance plays no part.
        rounds = _ROUNDS + int(_ROUNDS * missing_share) if missing_share else 1
        for index, ridge in enumerate(np.geomspace(_FIRST_RIDGE, _LAST_RIDGE, rounds)):
            progress("filling", index, rounds)
            used = measure_covariance() if covariance is None else covariance
            equations.improve(_precision_matrix(used, ridge, missing_share))
    return measure_covariance()


def _precision_matrix(covariance: Array, ridge: float, missing_share: float) -> Array:
    """P: a regularised inverse of the covariance, on the scale of its largest eigenvalue."""
    values, vectors = np.linalg.eigh(covariance)
    relative_values = np.maximum(values, 0) / (values[-1] or 1)
    regularised = (relative_values + ridge) ** (1 - _DISTRUST * missing_share)
    return np.asarray(vectors / regularised @ vectors.T)
