"""SSIM and spectral angle, as sums that add up block by block."""

import numpy as np
from scipy import ndimage

from talgebra_cli.arrays import Array

WINDOW = 7
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2


def ssim_sums(first: Array, second: Array, valid: Array | None, peak: float) -> Array:
    """The sum and the count of SSIM over one band's windows that are whole and free of nodata.

    As Wang et al. define it and scikit-image computes it by default: uniform 7 x 7 windows and
    sample covariances.
    """
    inner = (slice(WINDOW // 2, -(WINDOW // 2)),) * 2
    known = np.ones(first.shape, bool) if valid is None else valid
    x, y = (np.where(known, band, 0).astype(np.float64) / peak for band in (first, second))
    # Taking out a large offset first keeps the variances' digits.
    offset = x[known].mean() if known.any() else 0.0
    x, y = (x - offset) * known, (y - offset) * known
    mean_x, mean_y, xx, yy, xy = (
        ndimage.uniform_filter(plane, WINDOW)[inner] for plane in (x, y, x * x, y * y, x * y)
    )
    unbiased = WINDOW**2 / (WINDOW**2 - 1)
    covariance = unbiased * (xy - mean_x * mean_y)
    variances = unbiased * (xx - mean_x**2 + yy - mean_y**2)
    mean_x, mean_y = mean_x + offset, mean_y + offset
    luminance = (2 * mean_x * mean_y + _LUMINANCE_FLOOR) / (
        mean_x**2 + mean_y**2 + _LUMINANCE_FLOOR
    )
    index = luminance * (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR)
    if valid is not None:
        index = index[ndimage.minimum_filter(valid, WINDOW)[inner]]
    return np.array([index.sum(), index.size])


def angle_sums(first: Array, second: Array, valid: Array | None) -> Array:
    """The sum and the count of the angles, in degrees, between spectra that are not zero.

    Each pixel's angle is over the bands that are valid there, if they are at least two.
    """
    known = np.ones(first.shape, bool) if valid is None else valid
    spectra = [np.where(known, cube, 0).astype(np.float64) for cube in (first, second)]
    scales = [np.abs(cube).max(axis=2) for cube in spectra]
    counted = (scales[0] > 0) & (scales[1] > 0) & (known.sum(axis=2) > 1)
    u, v = (
        cube[counted] / scale[counted, None] for cube, scale in zip(spectra, scales, strict=True)
    )
    u, v = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in (u, v))
    # Unlike the arc cosine, this keeps its digits at small angles.
    angles = 2 * np.arctan2(np.linalg.norm(u - v, axis=1), np.linalg.norm(u + v, axis=1))
    return np.array([np.degrees(angles).sum(), angles.size])
