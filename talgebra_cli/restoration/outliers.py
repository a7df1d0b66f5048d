"""Keep what a denoiser would remove although it is far too strong to be noise.

A small target's spectrum is too rare for the subspace, and a pixel like no other is lost among its
patches. All values here are whitened, so that the noise has a variance of 1.
"""

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.axes import BAND_AXIS

# A chi-squared variable of k degrees exceeds k + 2 sqrt(k x) + 2 x with a probability below
# exp(-x). This is x. Higher lets less noise through, and loses fainter targets. Empirical.
_TAIL_EXPONENT = 8
# A square of 2 x 2 pixels must pass that bound by this factor. Empirical.
_SQUARE_MARGIN = 1.2
# A pixel is part of its square's target if its projection on the square's unit spectrum is above
# this many sigmas. Empirical.
_LEAST_AMPLITUDE = 3
# Keeps a divisor above zero.
_TINY = 1e-9


def _stands_out(energies: Array, degrees: int) -> Array:
    """Where sums of `degrees` squares exceed the chi-squared bound of `_TAIL_EXPONENT`."""
    return np.asarray(
        energies > degrees + 2 * np.sqrt(_TAIL_EXPONENT * degrees) + 2 * _TAIL_EXPONENT
    )


def spare_rare_spectra(residual: Array, degrees: int) -> None:
    """Take out of a residual, in place, what stands out in one pixel or in 2 x 2.

    `residual` is the (rows, columns, bands) part of an image outside its subspace, and `degrees` is
    the bands less the components. The caller subtracts the residual from the image, so whatever is
    taken out of it here stays in the image.
    """
    energies = np.vecdot(residual, residual)
    is_lone = _stands_out(energies, degrees)
    # The Wiener gain would be 1 - degrees / energy. Squaring the ratio keeps more.
    lone_signal = residual[is_lone] * (1 - (degrees / energies[is_lone]) ** 2)[:, None]
    lone_noise = residual[is_lone] - lone_signal
    _spare_squares(residual, degrees)
    residual[is_lone] = lone_noise


def _spare_squares(residual: Array, degrees: int) -> None:
    """The same for targets that stand out only in the sum of four pixels."""
    pairs = residual[1:] + residual[:-1]
    sums = pairs[:, 1:] + pairs[:, :-1]
    energies = np.vecdot(sums, sums) / 4  # The sum of four has a variance of 4.
    tops, lefts = np.nonzero(_stands_out(energies / _SQUARE_MARGIN, degrees))
    # Of the squares that a pixel is in, the strongest is written last.
    weakest_first = energies[tops, lefts].argsort(kind="stable")
    tops = tops[weakest_first]
    lefts = lefts[weakest_first]
    energies = energies[tops, lefts]

    # Each square's spectrum at unit length, and how much of it each of its four pixels has.
    spectra = sums[tops, lefts] / (2 * np.sqrt(energies))[:, None]
    pixels = tops[:, None] + [0, 0, 1, 1], lefts[:, None] + [0, 1, 0, 1]
    amplitudes = np.vecdot(residual[pixels], spectra[:, None])
    wiener_gains = 1 - degrees / energies
    amplitudes *= (amplitudes > _LEAST_AMPLITUDE) * wiener_gains[:, None]
    residual[pixels] = residual[pixels] - amplitudes[..., None] * spectra[:, None]


def restore_lone_pixels(estimate: Array, noisy: Array, first_estimate: Array) -> None:
    """Give back to an estimate, in place, most of what it lost in pixels that are like no other.

    All are (rows, columns, components). Such a pixel is one that the first pass of `groups`, whose
    result is `first_estimate`, changed by more than noise explains.
    """
    degrees = noisy.shape[BAND_AXIS]
    first_change = first_estimate - noisy
    is_lone = _stands_out(np.vecdot(first_change, first_change), degrees)
    lost = noisy[is_lone] - estimate[is_lone]
    wiener_gains = np.maximum(1 - degrees / (np.vecdot(lost, lost) + _TINY), 0)
    estimate[is_lone] += lost * wiener_gains[:, None]
