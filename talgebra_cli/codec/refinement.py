"""Move each decoded coefficient towards what its surroundings suggest (docs/thz.md, "Refining").

A linear model predicts the quantisation error from the quantised values alone. Only its 15 weights
are stored, and the encoder fits them by ridge regression. The features are three groups of five:

- the value's own sign, by its magnitude and by whether it is *alone* (has small neighbours);
- where the value is 0, the sums of its neighbours across, down and diagonally, and an estimate by
  local regression on *references* (the same subband of nearby components) under two caps; and
- the same five where the value is not 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.contexts import (
    MAX_WEIGHT,
    REGRESSION_CAP,
    capped,
    in_quarter_steps,
    pooled,
    regression_sums,
    slopes,
    smoothed,
    unpooled,
)
from talgebra_cli.codec.subbands import Level
from talgebra_cli.runtime import parallel

# --- Fixed by the format: a change breaks stored files. ---

# The number of features, and so of weights.
FEATURES = 15
# A weight is the move for each unit of its feature, in 256ths of a step.
_WEIGHT_UNIT = 256
# A component is regressed on up to this many coded components before it...
_EARLIER_REFERENCES = 3
# ...and this many after it.
_LATER_REFERENCES = 1
# A value is alone if its neighbours' magnitudes, weighted as by `smoothed`, add up to less.
_ALONE_BELOW = 6
# The features of the first group are 0, or this times the value's sign.
_SIGN_FEATURE = 4
# A sum of neighbours is capped at this.
_NEIGHBOUR_CAP = 4
# The regression's estimate, in quarter steps, is one feature when capped at this...
_TIGHT_ESTIMATE_CAP = 2
# ...and another when capped at this.
_LOOSE_ESTIMATE_CAP = 8

# --- The encoder's choices: any value gives a valid file. ---

# About how many coefficients the weights are fitted to. Empirical.
_FITTED_VALUES = 200_000
# The ridge penalty, added to the diagonal of the features' Gram matrix. Raise it for smaller moves,
# above all in small blocks. Empirical.
_RIDGE = 400.0

# --- For speed alone: no result depends on it. ---

# With more values in a component, references are taken singly, to stay in the cache. Empirical.
_CACHED_VALUES = 2**15


class _Movable(NamedTuple):
    """The coefficients of one component in one level whose features may not all be zero."""

    # Flat indices into (orientations, rows, columns).
    places: Array
    # As int8 (features, places).
    features: Array


def _regression_estimates(level: Level, component: int) -> Array:
    """e: a component's planes by local regression on nearby components, in quarter steps."""
    coded = level.coded_components()
    position = coded.index(component)
    earlier = coded[:position][-_EARLIER_REFERENCES:]
    later = coded[position + 1 :][:_LATER_REFERENCES]
    references = earlier + later

    planes = capped(level.values[component], REGRESSION_CAP)
    parents = capped(level.parents(component), REGRESSION_CAP)
    batch_size = 1 if planes.size > _CACHED_VALUES else _EARLIER_REFERENCES + _LATER_REFERENCES
    estimates = np.zeros_like(planes)
    for start in range(0, len(references), batch_size):
        batch = references[start : start + batch_size]
        reference_planes = capped(level.values[batch], REGRESSION_CAP)
        reference_parents = capped(level.parents(batch), REGRESSION_CAP)
        sums = pooled(regression_sums(planes, reference_planes))
        sums += regression_sums(parents, reference_parents)
        estimates += (unpooled(slopes(sums))[:, None] * reference_planes).sum(axis=0)
    return in_quarter_steps(estimates)


def _neighbour_sums(planes: Array, places: Array) -> tuple[Array, Array, Array]:
    """The sums of the neighbours across, down and diagonally, at flat places in three planes.

    In the first plane, across and down change places.
    """
    count, rows, columns = planes.shape
    width = columns + 2
    padded = np.zeros((count, rows + 2, width), np.float32)
    padded[:, 1:-1, 1:-1] = planes
    # The same places in `padded`, which has 2 more entries a line and 2 more lines a plane.
    lines = places // columns
    plane_numbers = lines // rows
    centres = places + 2 * lines + (2 * plane_numbers + 1) * width + 1

    def both_sides(offset: int) -> Array:
        return np.asarray(padded.take(centres - offset) + padded.take(centres + offset))

    horizontal = both_sides(1)
    vertical = both_sides(width)
    is_first_plane = plane_numbers == 0
    across = np.where(is_first_plane, vertical, horizontal)
    down = np.where(is_first_plane, horizontal, vertical)
    return across, down, both_sides(width + 1) + both_sides(width - 1)


def _movable(level: Level, component: int) -> _Movable:
    """The places in a component's coded planes that may move, and their features."""
    all_estimates = _regression_estimates(level, component)
    planes = capped(level.values[component])
    activity = smoothed(np.abs(planes))
    is_coded = level.magnitude_codes[component, :, None, None] > 0
    places = np.flatnonzero(((activity != 0) | (all_estimates != 0)) & is_coded)

    values = planes.take(places)
    magnitudes = np.abs(values)
    estimates = all_estimates.take(places)
    across, down, diagonal = _neighbour_sums(planes, places)
    # `smoothed` counts the value itself four times.
    is_alone = activity.take(places) < 4 * magnitudes + _ALONE_BELOW

    features = np.empty((FEATURES, len(places)), np.int8)
    by_own_value, where_zero, where_not_zero = features.reshape(3, FEATURES // 3, len(places))
    by_own_value[...] = (
        magnitudes == 1,
        magnitudes == 2,
        magnitudes > 2,
        is_alone & (magnitudes == 1),
        is_alone & (magnitudes > 1),
    )
    by_own_value *= (_SIGN_FEATURE * np.sign(values)).astype(np.int8)
    # The surroundings have one set of weights for zeros, and another for all other values.
    where_not_zero[...] = (
        capped(across, _NEIGHBOUR_CAP),
        capped(down, _NEIGHBOUR_CAP),
        capped(diagonal, _NEIGHBOUR_CAP),
        capped(estimates, _TIGHT_ESTIMATE_CAP),
        capped(estimates, _LOOSE_ESTIMATE_CAP),
    )
    where_zero[...] = where_not_zero * (magnitudes == 0)
    where_not_zero -= where_zero
    return _Movable(places, features)


class Refinement:
    """The features of some levels' coefficients, to fit weights to and to apply them."""

    def __init__(self, levels: Sequence[Level]) -> None:
        """Compute the features of every coded component in every level."""
        self._levels = levels
        keys = [
            (level_index, component)
            for level_index, level in enumerate(levels)
            for component in level.coded_components()
        ]
        movables = parallel.run(lambda key: _movable(levels[key[0]], component=key[1]), keys)
        self._movables = dict(zip(keys, movables, strict=True))

    def fit(self, details: Sequence[Array], step: float) -> Array:
        """The float32 integer weights that bring the levels nearest to the unquantised `details`.

        Those have the shapes of the levels' values, and the units of `step`.
        """
        count = sum(len(movable.places) for movable in self._movables.values())
        stride = (count // _FITTED_VALUES) | 1
        gram = np.eye(FEATURES) * _RIDGE
        moments = np.zeros(FEATURES)
        for (level_index, component), movable in self._movables.items():
            places = movable.places[::stride]
            features = movable.features[:, ::stride].astype(np.float32)
            exact = details[level_index][component].take(places) / np.float32(step)
            quantised = self._levels[level_index].values[component].take(places)
            gram += features @ features.T
            moments += features @ (exact - quantised)
        weights = np.rint(np.linalg.solve(gram, moments) * _WEIGHT_UNIT)
        return np.asarray(weights.clip(-MAX_WEIGHT, MAX_WEIGHT), np.float32)

    def applied(self, component: int, weights: Array) -> list[Array]:
        """For each level, one component's refined planes, as float64 in steps."""
        details = []
        for level_index, level in enumerate(self._levels):
            planes = level.values[component].astype(np.float64)
            movable = self._movables.get((level_index, component))
            if movable is not None:
                shifts = weights @ movable.features.astype(np.float32) / _WEIGHT_UNIT
                planes.ravel()[movable.places] += shifts
            details.append(planes)
        return details
