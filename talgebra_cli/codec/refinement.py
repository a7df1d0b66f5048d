"""Move each decoded coefficient towards what its surroundings suggest. No bits are spent on it."""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.contexts import SMALL_CAP, capped, pooled, regression_sums, slopes, smoothed
from talgebra_cli.codec.subbands import Level
from talgebra_cli.runtime import parallel

# The weights are in 256ths of a step.
_UNIT = 256
FEATURES = 15
_EARLIER, _LATER = 3, 1
_LARGE, _FIT_VALUES = 2**15, 200_000


def _expected(level: Level, component: int) -> Array:
    """In quarter steps, a component's planes as a local regression on its neighbours gives them."""
    coded = np.flatnonzero(level.means.any(axis=1)).tolist()
    place = coded.index(component)
    others = coded[max(place - _EARLIER, 0) : place] + coded[place + 1 : place + 1 + _LATER]
    own = capped(level.values[component], SMALL_CAP)
    total, parents = np.zeros_like(own), capped(level.parents(component), SMALL_CAP)
    # One at a time where the arrays are large, so that they stay in the cache.
    for some in [[other] for other in others] if own.size > _LARGE else [others] * bool(others):
        theirs = capped(level.values[some], SMALL_CAP)
        sums = pooled(regression_sums(own, theirs)) + regression_sums(
            parents, capped(level.parents(some), SMALL_CAP)
        )
        total += (slopes(sums).repeat(2, 1).repeat(2, 2)[:, None] * theirs).sum(axis=0)
    return np.trunc(total * np.float32(0.25))


def _features(level: Level, component: int) -> tuple[Array, Array]:
    """The places in a component's planes that may move, and their features."""
    expected, planes = _expected(level, component), capped(level.values[component])
    rows, columns = planes.shape[1:]
    activity = smoothed(np.abs(planes))
    is_coded = level.means[component, :, None, None] > 0
    places = np.flatnonzero(((activity != 0) | (expected != 0)) & is_coded)
    padded, width = np.zeros((3, rows + 2, columns + 2), np.float32), columns + 2
    padded[:, 1:-1, 1:-1] = planes
    lines = places // columns
    centres = places + 2 * lines + (lines // rows * 2 + 1) * width + 1
    own, guess = padded.take(centres), expected.take(places)
    across, down, falling, rising = (
        padded.take(centres - step) + padded.take(centres + step)
        for step in (1, width, width + 1, width - 1)
    )
    across, down = np.where(lines < rows, (down, across), (across, down))
    features, sizes = np.empty((FEATURES, len(places)), np.int8), np.abs(own)
    is_alone = activity.take(places) < 4 * sizes + 6
    features[:5] = (
        sizes == 1,
        sizes == 2,
        sizes > 2,
        is_alone & (sizes == 1),
        is_alone & (sizes > 1),
    )
    features[:5] *= (4 * np.sign(own)).astype(np.int8)
    features[10:] = (
        capped(across, 4),
        capped(down, 4),
        capped(falling + rising, 4),
        capped(guess, 2),
        capped(guess, 8),
    )
    features[5:10] = features[10:] * (sizes == 0)
    features[10:] -= features[5:10]
    return places, features


class Refinement:
    """The features of some levels' coefficients, to fit weights to and to apply them."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self._levels = levels
        owners = [(index, k) for index, level in enumerate(levels) for k, _ in level.coded()]
        found = parallel.run(lambda owner: _features(levels[owner[0]], owner[1]), owners)
        self._found = dict(zip(owners, found, strict=True))

    def fit(self, wanted: Sequence[Array], step: float) -> Array:
        """The weights that bring the levels nearest to the unquantised coefficients."""
        gram, moments = np.eye(FEATURES) * 400.0, np.zeros(FEATURES)
        stride = sum(len(places) for places, _ in self._found.values()) // _FIT_VALUES | 1
        for (index, component), (places, features) in self._found.items():
            exact, coded = (
                v[component].take(places[::stride])
                for v in (wanted[index], self._levels[index].values)
            )
            some = features[:, ::stride].astype(np.float32)
            gram += some @ some.T
            moments += some @ (exact / np.float32(step) - coded)
        return np.asarray(
            np.rint(np.linalg.solve(gram, moments) * _UNIT).clip(-127, 127), np.float32
        )

    def applied(self, component: int, weights: Array) -> list[Array]:
        """One component's planes at each level, in steps."""
        details = [level.values[component].astype(np.float64) for level in self._levels]
        for index, planes in enumerate(details):
            if found := self._found.get((index, component)):
                planes.ravel()[found[0]] += weights @ found[1].astype(np.float32) / _UNIT
        return details
