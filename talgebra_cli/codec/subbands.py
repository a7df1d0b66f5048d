"""The quantised detail subbands of all components, and what each plane's context is made of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec import wavelet
from talgebra_cli.codec.contexts import (
    CAP,
    SMALL_CAP,
    UNIT,
    Context,
    Weights,
    capped,
    fitted,
    pooled,
    regression_sums,
    smoothed,
)

_REFERENCES = 2
# Across, down, diagonal, wide, local, blend; the fine and coarse sizes; the constants.
_USUAL_SIZES = (
    (0, 0, 0, 0, 0, 0, 16, 29, 11, 21, 5, 14, -5, 5, 20, -10, 39, -38, -9, -70, -2, 6),
    (0, 0, 10, 2, -4, 7, 13, 51, 9, 16, 4, -2, -7, -1, 6, -8, 6, -9, 3, -72, 0, 13),
    (14, 0, 0, 13, 0, 2, 13, 54, 7, 12, 2, -6, -8, 0, 2, -6, -2, -3, 4, -76, 0, 14),
    (16, 2, -8, 10, 1, 2, 13, 59, 8, 13, 4, -8, -10, 1, 2, -8, -2, -3, 5, -76, 0, 10),
)
_USUAL_SIGNS = (
    (0, 0, 0, 14),
    (0, 0, 0, 15),
    (2, -15, 0, 14),
    (4, -15, 2, 15),
)
USUAL_WEIGHTS = Weights(np.array(_USUAL_SIZES, np.float32), np.array(_USUAL_SIGNS, np.float32))


@dataclass
class Level:
    """One level's planes, by component and orientation, in whole steps."""

    size: wavelet.Size
    values: Array
    # Each plane's mean magnitude in half-octaves from 2**-12 at 1; 0 for a plane that is not coded.
    means: Array
    coarser: "Level | None"
    # For each component, a running mean of the earlier ones' magnitudes, in eighths.
    earlier: list[Array]

    @classmethod
    def empty(cls, size: wavelet.Size, components: int, coarser: "Level | None") -> "Level":
        values = np.zeros((components, 3, *wavelet.padded_size(size)), np.float32)
        return cls(size, values, np.zeros((components, 3), np.int64), coarser, [])

    def coded(self) -> Iterator[tuple[int, Array]]:
        """Each component that has coded planes, with their orientations."""
        return (
            (int(k), np.flatnonzero(self.means[k])) for k in np.flatnonzero(self.means.any(axis=1))
        )

    def parents(self, components: int | Sequence[int]) -> Array:
        """Some components' planes at the coarser level, with an entry for each 2 x 2 block."""
        size = [side // 2 for side in self.values.shape[2:]]
        return fitted(
            self.coarser.values[components] if self.coarser else self.values[components, :, :0],
            size,
        )

    def earlier_than(self, component: int) -> Array:
        """The running mean for a component, once all earlier ones are known."""
        while (done := len(self.earlier)) <= component:
            if not done:
                self.earlier.append(np.zeros_like(self.values[0]))
            elif self.means[done - 1].any():
                sizes = np.minimum(np.abs(self.values[done - 1]), CAP)
                self.earlier.append(np.floor(self.earlier[-1] * np.float32(0.5)) + 4 * sizes)
            else:
                self.earlier.append(self.earlier[-1])
        return self.earlier[component]


def context_of(level: Level, component: int, orientations: Array) -> Context:
    """The context of a component's planes, from the coarser level and the earlier components."""
    earlier, coarser = level.earlier_than(component), level.coarser
    parents = capped(level.parents(component))
    parent_sizes, before = np.abs(parents), pooled(earlier)
    above = fitted(coarser.earlier_than(component), before.shape[1:]) if coarser else 0 * before
    coarse = np.empty((6, len(orientations), *before.shape[1:]), np.float32)
    coarse[0] = 4 * parent_sizes[orientations]
    coarse[1:4] = smoothed(np.stack([part[orientations] for part in (parent_sizes, before, above)]))
    coarse[4:] = smoothed(np.stack([parent_sizes.sum(axis=0), before.sum(axis=0)]))[:, None]
    fine = np.empty((2, len(orientations), *earlier.shape[1:]), np.float32)
    fine[0] = earlier[orientations]
    fine[1] = smoothed(fine[0])
    blend = np.floor(
        (16 * fine[0] + fine[1] + 8 * coarse[1].repeat(2, -2).repeat(2, -1)) * np.float32(1 / 32)
    )
    others = np.flatnonzero(level.means[:component].any(axis=1))[-_REFERENCES:].tolist()
    means = np.zeros((3, 3), np.int64)
    means[0], means[1] = level.means[component], coarser.means[component] if coarser else 0
    means[2] = level.means[others[-1]] if others else 0
    flags = np.array([(1, 1, 1), (0, 0, 1), (not others,) * 3])
    return Context(
        np.vstack([UNIT // 2 * (means - 25), 8 * UNIT * flags])[:, orientations].astype(np.float32),
        coarse,
        fine,
        fine[:0],
        blend,
        capped(level.values[np.ix_(others, orientations)]),
        regression_sums(capped(parents, SMALL_CAP), capped(level.parents(others), SMALL_CAP)),
        turns_first=not orientations[0],
    )
