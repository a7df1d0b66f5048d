"""The residual layer, which brings lossy samples within a bound, or makes them exact."""

import math
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.entropy import Coder
from talgebra_cli.codec.integers import code_planes
from talgebra_cli.codec.ranges import Range

# A step of zero stands for counting the type's own values.
EXACT = 0.0
_GUIDE_LEVELS, _EXACT_GUIDE_LEVELS = 2.0**16, 2.0**12


class Residual(NamedTuple):
    """Whole steps to add, as bands x rows x columns. The step is in levels."""

    step: float
    counts: Array


def step_within(bound: float, span: Range) -> float:
    """The largest step that leaves no error above `bound`."""
    if not span.is_float:
        bound, rounding = min(bound, span.span), span.span * 2.0**-49
        if span.span < 2**52:
            return 2.0 * math.floor(bound) + 1
        return 2 * (bound - rounding) if bound > 2 * rounding else EXACT
    # The sum is rounded to the type once more. Where that breaks the bound, a sample is stored.
    rounding = float(np.spacing(np.abs(span.ends).max() / 2)) * 2
    step = min(max(bound - rounding, 0.99 * bound), 2 * span.span)
    return step if bound > rounding / 4 and span.span < 2**52 * step else EXACT


def _ordinals(samples: Array) -> Array:
    """Whole numbers in the order of the samples, one apart for neighbouring values of the type."""
    if samples.dtype.kind != "f":
        return samples.astype(np.int64)
    bits = samples.view(f"i{samples.itemsize}").astype(np.int64)
    return np.where(bits < 0, bits ^ (2 ** (8 * samples.itemsize - 1) - 1), bits)


def _from_ordinals(ordinals: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "f":
        ordinals = np.where(ordinals < 0, ordinals ^ (2 ** (8 * dtype.itemsize - 1) - 1), ordinals)
    return ordinals.astype(f"i{dtype.itemsize}").view(dtype)


def residual_of(
    samples: Array, base: Array, valid: Array | None, span: Range, step: float
) -> Residual:
    is_narrow = samples.itemsize <= 2 and not span.is_float
    counts = np.empty((samples.shape[2], *samples.shape[:2]), np.int32 if is_narrow else np.int64)
    for band, plane in enumerate(counts):
        wanted, given = samples[..., band], base[..., band]
        wanted = wanted if valid is None else np.where(valid[..., band], wanted, given)
        if step == EXACT:
            plane[...] = _ordinals(wanted) - _ordinals(given)
        else:
            plane[...] = np.rint((span.levels(wanted) - span.levels(given)) / step)
    return Residual(step, counts)


def corrected(base: Array, counts: Array, span: Range, step: float) -> Array:
    """One band with its residual."""
    if step == EXACT:
        return _from_ordinals(_ordinals(base) + counts, base.dtype)
    return span.samples(span.levels(base) + counts * step)


def code_residual(
    coder: Coder, base: Array, span: Range, step: float, counts: Array | None
) -> Array:
    """Write a residual or, given None, read one. Returns the corrected samples."""
    levels = _EXACT_GUIDE_LEVELS if step == EXACT else min(span.span / step, _GUIDE_LEVELS)
    shape, samples = (base.shape[2], *base.shape[:2]), np.empty_like(base)
    planes = code_planes(
        coder, shape, counts, lambda band: np.floor(span.picture(base[..., band]) * levels)
    )
    for band, plane in enumerate(planes):
        samples[..., band] = corrected(base[..., band], plane, span, step)
    return samples
