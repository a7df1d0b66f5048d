"""SSIM and spectral angle, as sums that add up block by block."""

import numpy as np
from scipy import ndimage

from talgebra_cli.arrays import Array

# The side of SSIM's window, in pixels. Fixed to agree with scikit-image's default.
WINDOW = 7
# SSIM's C1 for a peak of 1, which steadies the luminance term near black. Fixed likewise.
_LUMINANCE_FLOOR = 0.01**2
# SSIM's C2 for a peak of 1, which steadies the other term in flat areas. Fixed likewise.
_CONTRAST_FLOOR = 0.03**2


def ssim_sums(first: Array, second: Array, valid: Array | None, peak: float) -> Array:
    """The sum and the count of SSIM over one band's windows that are whole and free of nodata.

    The arrays are (rows, columns). The structural similarity is as scikit-image computes it by
    default: with uniform 7 x 7 windows and sample covariances.
    """
    inner = (slice(WINDOW // 2, -(WINDOW // 2)),) * 2

    def window_means(plane: Array) -> Array:
        return np.asarray(ndimage.uniform_filter(plane, WINDOW)[inner])

    is_valid = np.ones(first.shape, bool) if valid is None else valid
    x = np.where(is_valid, first, 0).astype(np.float64) / peak
    y = np.where(is_valid, second, 0).astype(np.float64) / peak
    # Taking out a large offset first keeps the variances' digits.
    offset = x[is_valid].mean() if is_valid.any() else 0.0
    x = (x - offset) * is_valid
    y = (y - offset) * is_valid

    mean_x = window_means(x)
    mean_y = window_means(y)
    unbiased = WINDOW**2 / (WINDOW**2 - 1)
    covariance = unbiased * (window_means(x * y) - mean_x * mean_y)
    variance_sum = unbiased * (window_means(x * x) - mean_x**2 + window_means(y * y) - mean_y**2)

    mean_x = mean_x + offset
    mean_y = mean_y + offset
    squared_means = mean_x**2 + mean_y**2
    luminance = (2 * mean_x * mean_y + _LUMINANCE_FLOOR) / (squared_means + _LUMINANCE_FLOOR)
    ssim = luminance * (2 * covariance + _CONTRAST_FLOOR) / (variance_sum + _CONTRAST_FLOOR)
    if valid is not None:
        is_window_valid = ndimage.minimum_filter(valid, WINDOW)[inner]
        ssim = ssim[is_window_valid]
    return np.array([ssim.sum(), ssim.size])


def angle_sums(first: Array, second: Array, valid: Array | None) -> Array:
    """The sum and the count of the angles, in degrees, between spectra that are not zero.

    The arrays are (rows, columns, bands). Each pixel's angle is over the bands that are valid
    there, if they are at least two.
    """
    is_valid = np.ones(first.shape, bool) if valid is None else valid
    first = np.where(is_valid, first, 0).astype(np.float64)
    second = np.where(is_valid, second, 0).astype(np.float64)
    first_largest = np.abs(first).max(axis=2)
    second_largest = np.abs(second).max(axis=2)
    is_counted = (first_largest > 0) & (second_largest > 0) & (is_valid.sum(axis=2) > 1)
    u = _unit_vectors(first[is_counted], first_largest[is_counted])
    v = _unit_vectors(second[is_counted], second_largest[is_counted])
    # Unlike the arc cosine, this keeps its digits at small angles.
    angles = 2 * np.arctan2(np.linalg.norm(u - v, axis=1), np.linalg.norm(u + v, axis=1))
    return np.array([np.degrees(angles).sum(), angles.size])


def _unit_vectors(spectra: Array, largest: Array) -> Array:
    """Normalise (pixels, bands). Dividing by each one's `largest` first keeps squares in range."""
    scaled = spectra / largest[:, None]
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
