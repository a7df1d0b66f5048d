"""Tell the gaps in a scene from the collar around it, which is no part of the scene.

A pixel with no band at all is *outside* if it has data on both sides neither in its row nor in its
column. It is *open* if, in some direction, no data lies between it and the image's edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array

Origin = tuple[int, int]

# Landsat 7's gaps are up to 28 pixels wide, in its panchromatic band.
DEFAULT_DISTANCE = 16
_NOWHERE = 2**40
# Scattered holes leave an edge ragged to about this depth.
_RAGGED = 3


class Outline(NamedTuple):
    """The first and the last place with data in each row, and in each column."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, has_data: Array, origin: Origin) -> "Outline":
        def ends(lines: Array, start: int) -> Array:
            found = [lines.argmax(axis=1), lines.shape[1] - 1 - lines[:, ::-1].argmax(axis=1)]
            return np.where(lines.any(axis=1), np.add(found, start), [[_NOWHERE], [-_NOWHERE]])

        return cls(ends(has_data, origin[1]), ends(has_data.T, origin[0]))

    @classmethod
    def joined(cls, parts: Sequence[tuple[Origin, "Outline"]], size: Sequence[int]) -> "Outline":
        whole = cls(*(np.repeat([[_NOWHERE], [-_NOWHERE]], n, axis=1) for n in size))
        for origin, part in parts:
            for ends, own, start in zip(whole, part, origin, strict=True):
                firsts, lasts = ends[:, start : start + own.shape[1]]
                np.minimum(firsts, own[0], out=firsts)
                np.maximum(lasts, own[1], out=lasts)
        return whole

    def sides(self, origin: Origin, size: Sequence[int]) -> tuple[Array, Array]:
        """Which pixels of a window are outside, and which are open."""
        rows, columns = (np.arange(start, start + n) for start, n in zip(origin, size, strict=True))
        across = (columns < self.rows[0, rows, None]) | (columns > self.rows[1, rows, None])
        down = (rows[:, None] < self.columns[0, columns]) | (
            rows[:, None] > self.columns[1, columns]
        )
        is_open = across | down
        # A line with no data at all, between lines that have some, reaches as far as they do.
        for lines, ends, own, other in (
            (across, self.rows, rows, columns),
            (down.T, self.columns, columns, rows),
        ):
            full = np.flatnonzero(ends[0] != _NOWHERE)
            if len(full) and (empty := ends[0, own] == _NOWHERE).any():
                first, last = (
                    np.interp(own[empty], full, end[full], np.nan, np.nan)[:, None] for end in ends
                )
                lines[empty] = ~((first <= other) & (other <= last))
        return across & down, is_open


def _distances(others: Array) -> Array:
    """How far each pixel is from the nearest one that is not among `others`."""
    from scipy.ndimage import distance_transform_edt

    return np.full(others.shape, np.inf) if others.all() else distance_transform_edt(others)


def depths(has_data: Array, outline: Outline, origin: Origin, inner: tuple[slice, slice]) -> Array:
    """How far from data a window's outside reaches, and how far its narrow open gaps do."""
    outside, is_open = (part[inner] for part in outline.sides(origin, has_data.shape))
    if not outside.any() and not is_open.any():
        return np.zeros(2)
    distances = _distances(~has_data)[inner]
    gaps = distances[is_open & ~outside]
    return np.array([distances[outside].max(initial=0), gaps.max(initial=0)])


def has_collar(outline: Outline, outside_depth: float, gap_depth: float) -> bool:
    """Whether the outside is more than the ends of gaps that the image's edge cuts through."""
    is_framed = any((ends[0, [0, -1]] == _NOWHERE).any() for ends in outline)
    return outside_depth > max(
        2 * min(gap_depth, DEFAULT_DISTANCE / 2), 0 if is_framed else _RAGGED
    )


def fillable(
    has_data: Array, outline: Outline, origin: Origin, distance: int, is_collared: bool
) -> tuple[Array, Array]:
    """The pixels of a window that have data or are to be filled, and those of the collar."""
    if has_data.all():
        return has_data, ~has_data
    distances = _distances(~has_data)
    outside, is_open = outline.sides(origin, has_data.shape)
    collar = outside & is_collared
    # A bay in a winding swath is collar too, if it is wider than any gap that would be closed.
    if is_collared and (deep := is_open & (distances > distance)).any():
        collar |= is_open & (_distances(~deep) <= distance + 1)
    return (distances <= distance) & ~collar, collar
