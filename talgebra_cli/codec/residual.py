"""The residual layer, which brings lossy samples within a bound or makes them exact.

It is the lossy layer's error under a uniform quantiser, coded as a stack of integers. See
docs/thz.md, "The residual". *Base* samples are those that the lossy layer gives. The quantiser's
step is called its *width*, and is in *levels*: an integer's own units, or twice a float's (see
`ranges`). The base also serves the entropy coder as a *guide* (see `integers`).
"""

import math
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.entropy import Coder
from talgebra_cli.codec.integers import code_planes
from talgebra_cli.codec.ranges import Range

# --- Fixed by the format: a change breaks stored files. ---

# The width that stands for counting the type's own values, which is lossless.
EXACT = 0.0
# The guide is the base with one grey value (shade) for each width, but at most this many in all.
_MAX_GUIDE_SHADES = 2.0**16
# The guide's shades where the residual is exact.
_EXACT_GUIDE_SHADES = 2.0**12

# --- The encoder's choices: they must keep the bound, but the format leaves them open. ---

# Below this, float64 holds integers and the halves between them. Derived from its significand.
SAFE_INTEGERS = 2**52
# Allowed for float64's rounding of larger integers, as a share of the span: 16 roundings.
_ROUNDING_SHARE = 2.0**-49
# The least share of a float's bound that is used, however coarse the type's rounding. Empirical.
_MIN_BOUND_SHARE = 0.99
# A bound of at most this share of the gap between floats is met by coding exactly. Empirical.
_EXACT_BELOW_GAPS = 0.25


class Residual(NamedTuple):
    """What is added to the base samples: `counts` times `width`."""

    # The quantiser's step in levels, or EXACT.
    width: float
    # Integers, as (bands, rows, columns).
    counts: Array


def width_within(bound: float, sample_range: Range) -> float:
    """The largest width, in levels, that leaves no error above `bound`, in the samples' units."""
    span = sample_range.span
    if sample_range.is_float:
        # A width of w levels is 2 w in the samples' units, so rounding to it errs by at most w.
        # The sum is rounded to the type once more. Where that breaks the bound, the sample is
        # stored as an exception.
        gap = sample_range.level_spacing * sample_range.level_size
        width = min(max(bound - gap, _MIN_BOUND_SHARE * bound), 2 * span)
        if bound > gap * _EXACT_BELOW_GAPS and span < SAFE_INTEGERS * width:
            return width
        return EXACT
    bound = min(bound, span)
    if span < SAFE_INTEGERS:
        # Rounding an integer to a multiple of 2 b + 1 moves it by at most b.
        return 2.0 * math.floor(bound) + 1
    rounding = span * _ROUNDING_SHARE
    return 2 * (bound - rounding) if bound > 2 * rounding else EXACT


def _flip_negatives(integers: Array, itemsize: int) -> Array:
    """Invert all but the sign bit of the negative ones, so floats' bit patterns sort as they do.

    It is its own inverse.
    """
    magnitude_bits = 2 ** (8 * itemsize - 1) - 1
    return np.where(integers < 0, integers ^ magnitude_bits, integers)


def _ordinals(samples: Array) -> Array:
    """int64 in the order of the samples, one apart for neighbouring values of the type."""
    if samples.dtype.kind != "f":
        return samples.astype(np.int64)
    patterns = samples.view(f"i{samples.itemsize}").astype(np.int64)
    return _flip_negatives(patterns, samples.itemsize)


def _from_ordinals(ordinals: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "f":
        ordinals = _flip_negatives(ordinals, dtype.itemsize)
    return ordinals.astype(f"i{dtype.itemsize}").view(dtype)


def residual_of(
    samples: Array, base: Array, valid: Array | None, sample_range: Range, width: float
) -> Residual:
    """Quantise `samples` minus `base`, both (rows, columns, bands). It is 0 where not `valid`."""
    rows, columns, bands = samples.shape
    fits_int32 = samples.itemsize <= 2 and not sample_range.is_float
    counts = np.empty((bands, rows, columns), np.int32 if fits_int32 else np.int64)
    for band in range(bands):
        wanted = samples[..., band]
        given = base[..., band]
        if valid is not None:
            wanted = np.where(valid[..., band], wanted, given)
        if width == EXACT:
            counts[band] = _ordinals(wanted) - _ordinals(given)
        else:
            errors = sample_range.levels(wanted) - sample_range.levels(given)
            counts[band] = np.rint(errors / width)
    return Residual(width, counts)


def _corrected_band(base: Array, counts: Array, sample_range: Range, width: float) -> Array:
    if width == EXACT:
        return _from_ordinals(_ordinals(base) + counts, base.dtype)
    return sample_range.samples(sample_range.levels(base) + counts * width)


def corrected(base: Array, residual: Residual, sample_range: Range) -> Array:
    """The (rows, columns, bands) samples that a decoder makes of a base and its residual."""
    samples = np.empty_like(base)
    for band, counts in enumerate(residual.counts):
        samples[..., band] = _corrected_band(base[..., band], counts, sample_range, residual.width)
    return samples


def code_residual(
    coder: Coder, base: Array, sample_range: Range, width: float, counts: Array | None
) -> Array:
    """Write a residual's counts or, given None, read them. Returns the corrected samples."""
    if width == EXACT:
        shades = _EXACT_GUIDE_SHADES
    else:
        shades = min(sample_range.span / width, _MAX_GUIDE_SHADES)

    def guide(band: int) -> Array:
        return np.asarray(np.floor(sample_range.picture(base[..., band]) * shades))

    rows, columns, bands = base.shape
    samples = np.empty_like(base)
    for band, plane in enumerate(code_planes(coder, (bands, rows, columns), counts, guide)):
        samples[..., band] = _corrected_band(base[..., band], plane, sample_range, width)
    return samples
