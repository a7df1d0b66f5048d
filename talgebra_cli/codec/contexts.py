"""Predict each value of some planes, in size and sign, from those that are already known.

Planes are coded together in four interleaved phases, so that a phase is a few array operations.
Arrays here are float32 that hold whole numbers below 2**24, whose sums are exact in any order.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.entropy import CLASSES, UNIT_CLASS

PHASES = ((0, 0), (1, 1), (0, 1), (1, 0))
# Contexts see no magnitude above the first, and local regression none above the second.
CAP, SMALL_CAP = 4095, 127
# Logarithms are in 64ths of an octave, and weights in 64ths.
UNIT = 64
SIGN_CLASSES = 8
_OWN_SIZES, _OWN_SIGNS = 8, 4
# By class, the half-octaves that an expected value must have to count for anything.
_SIGN_FLOORS = (np.maximum(np.arange(CLASSES) - UNIT_CLASS + 1, 0) * 2 // 3 + 8).astype(np.int32)


def capped(values: Array, cap: int = CAP) -> Array:
    """Values within plus and minus `cap`. On small arrays np.clip takes several times as long."""
    return np.minimum(np.maximum(values, -cap), cap)


def _log_bits(values: Array) -> Array:
    """64 log2(1 + value), along straight lines between the powers of two."""
    return ((values + np.float32(1)).view(np.int32) >> 17) - 127 * UNIT


def smoothed(planes: Array) -> Array:
    """Sums over 3 x 3 with the weights 1 2 1 each way, and zeros outside."""
    shape = (*planes.shape[:-2], planes.shape[-2] + 2, planes.shape[-1] + 2)
    size, width = math.prod(shape), shape[-1]
    flat = np.zeros(size + 2 * width + 2, np.float32)
    flat[:size].reshape(shape)[..., 1:-1, 1:-1] = planes
    # On the flat array each step is one long loop; what wraps around lands in the padding.
    for step in (1, 1, width, width):
        flat = flat[:-step] + flat[step:]
    return flat.reshape(shape)[..., :-2, :-2]


def pooled(planes: Array) -> Array:
    """Sums over 2 x 2."""
    pairs = planes[..., ::2, :] + planes[..., 1::2, :]
    return np.asarray(pairs[..., ::2] + pairs[..., 1::2])


def fitted(planes: Array, size: Sequence[int]) -> Array:
    """Planes cut to a size, or filled up to it with zeros."""
    if planes.shape[-2:] == tuple(size):
        return planes
    out = np.zeros((*planes.shape[:-2], *size), np.float32)
    part = np.s_[..., : min(planes.shape[-2], size[0]), : min(planes.shape[-1], size[1])]
    out[part] = planes[part]
    return out


def slopes(sums: Array) -> Array:
    """In sixteenths, local regression coefficients from sums of products and of squares."""
    products, squares = smoothed(sums)
    return capped(
        np.trunc(np.divide(16 * products, squares + 48, dtype=np.float64)).astype(np.float32), 64
    )


class Context(NamedTuple):
    """What is known of some planes before any of their values.

    Each array has features or references first, and then the planes. Coarse ones have an entry
    for each 2 x 2 block, and fine ones for each value.
    """

    constants: Array
    coarse_sizes: Array
    fine_sizes: Array
    fine_signs: Array
    # For each plane, a fine blend of known sizes on the scale of eight neighbours.
    blend: Array
    # Known planes that these may be locally proportional to, and the coarse sums of products and
    # of squares for each.
    references: Array
    sums: Array
    # Whether down and across change places in the first plane, so that one set of weights serves.
    turns_first: bool = False


class Weights(NamedTuple):
    """For each phase, the weights of the size features and of the sign features."""

    sizes: Array
    signs: Array


class Prediction(NamedTuple):
    """One phase's features, one row each, and what the weights make of them for each plane."""

    size_features: Array
    sign_features: Array
    classes: Array
    # From 1 up for a value expected to be positive, and from -1 down for a negative one.
    signs: Array


def _pair(planes: Array, is_down: bool, phase: int) -> Array:
    """The sum of the two entries of another phase on either side of each of this one."""
    total = planes.copy()
    first, last = (
        (np.s_[..., :-1, :], np.s_[..., 1:, :]) if is_down else (np.s_[..., :-1], np.s_[..., 1:])
    )
    total[first if phase else last] += planes[last if phase else first]
    return total


class Predictor:
    """Walks the phases: `predict` one, and then `learn` its values."""

    def __init__(self, context: Context, weights: Weights) -> None:
        self._context, self._weights = context, weights
        shape = context.coarse_sizes.shape[1:]
        # Each known phase's magnitudes and values.
        self._known: dict[tuple[int, int], Array] = {}
        self._total, self._sums = np.zeros(shape, np.float32), context.sums
        self._varying = _OWN_SIZES + len(context.fine_sizes)
        self._features = np.empty((self._varying + len(context.coarse_sizes), *shape), np.float32)
        self._features[self._varying :] = _log_bits(context.coarse_sizes)

    def _neighbours(self, row: int, column: int) -> Array:
        """The sums of the known magnitudes and values across, down and diagonally."""
        sums = np.zeros((2, 3, *self._total.shape), np.float32)
        if (across := self._known.get((row, 1 - column))) is not None:
            sums[:, 0] = _pair(across, False, column)
        if (down := self._known.get((1 - row, column))) is not None:
            sums[:, 1] = _pair(down, True, row)
            if self._context.turns_first:
                sums[:, :2, 0] = sums[:, 1::-1, 0]
        if (diagonal := self._known.get((1 - row, 1 - column))) is not None:
            sums[:, 2] = _pair(_pair(diagonal, False, column), True, row)
        return sums

    def predict(self) -> Prediction:
        context, index, shape = self._context, len(self._known), self._total.shape
        at = np.s_[..., PHASES[index][0] :: 2, PHASES[index][1] :: 2]
        sizes, signs = (
            self._features[: self._varying],
            np.empty((_OWN_SIGNS + len(context.fine_signs), *shape), np.float32),
        )
        sizes[:3], signs[:3] = self._neighbours(*PHASES[index])
        signs[3], signs[_OWN_SIGNS:] = 0, context.fine_signs[at]
        if len(context.references):
            signs[3] = np.trunc(
                (slopes(self._sums)[:, None] * context.references[at]).sum(axis=0)
                * np.float32(0.25)
            )
        sizes[3] = smoothed(self._total) if index else 0
        sizes[4], sizes[5] = self._total.sum(axis=0) - self._total, sizes[3].sum(axis=0) - sizes[3]
        np.abs(signs[3], out=sizes[6])
        sizes[7] = (
            16 * (sizes[0] + sizes[1])
            + 8 * sizes[2]
            + sizes[3]
            + 2 * sizes[4]
            + 4 * context.blend[at]
        )
        sizes[_OWN_SIZES:] = context.fine_sizes[at]
        sizes[...] = _log_bits(sizes)

        size_features, weights = (
            self._features.reshape(len(self._features), -1),
            self._weights.sizes[index],
        )
        levels = (weights[: len(size_features)] @ size_features).reshape(len(self._total), -1)
        levels += (weights[len(size_features) :] @ context.constants)[:, None]
        classes = np.minimum(
            np.maximum((levels.astype(np.int32) * 3 >> 12) + UNIT_CLASS, 0), CLASSES - 1
        )
        sign_features = capped(signs.reshape(len(signs), -1), 2 * CAP)
        expected = (self._weights.signs[index] @ sign_features).reshape(classes.shape)
        strengths = (_log_bits(np.abs(expected)) >> 5) - _SIGN_FLOORS.take(classes)
        strengths = np.minimum(np.maximum(strengths, 1), SIGN_CLASSES).astype(np.int8)
        strengths *= 1 - 2 * (expected < 0).view(np.int8)
        return Prediction(size_features, sign_features, classes.astype(np.uint8), strengths)

    def learn(self, values: Array) -> None:
        row, column = PHASES[len(self._known)]
        if len(self._known) == len(PHASES) - 1:
            return
        known = self._known[row, column] = np.empty((2, *values.shape), np.float32)
        known[1] = capped(values)
        self._total += np.abs(known[1], out=known[0])
        if len(self._context.references):
            theirs = capped(self._context.references[..., row::2, column::2], SMALL_CAP)
            self._sums = self._sums + 2 * regression_sums(capped(known[1], SMALL_CAP), theirs)


def regression_sums(own: Array, theirs: Array) -> Array:
    """Each reference's products with these planes and its squares, summed over the planes."""
    return np.stack([(own * theirs).sum(axis=1), (theirs * theirs).sum(axis=1)])
