"""A quick, smooth fill of each band's holes, from coarse to fine."""

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array, along, by_pixel, exponent_of, row_spans
from talgebra_cli.runtime import parallel

_SMOOTHINGS = 3
# Beyond this, sums over many samples could overflow.
_LARGEST_EXPONENT, _HEADROOM = 960, 2.0**64


def _halved(planes: Array) -> Array:
    for axis in (planes.ndim - 2, planes.ndim - 1):
        first, second = (planes[along(axis, slice(start, None, 2))] for start in (0, 1))
        planes = first.copy()
        planes[along(axis, slice(second.shape[axis]))] += second
    return planes


class Pyramid:
    """The holes of a plane, or a stack of planes, at every scale.

    `weights` count the known pixels in each cell.
    """

    def __init__(self, weights: Array) -> None:
        height, width = weights.shape[-2:]
        self._weights = weights
        self._holes = holes = np.flatnonzero(weights == 0)
        self._coarser = None
        if len(holes) and height * width > 1:
            self._coarser = Pyramid(_halved(weights.astype(np.float32, copy=False)))
            lines = holes // width
            planes, columns = lines // height, holes - lines * width
            rows = lines - planes * height
            self._parents = (planes * -(-height // 2) + rows // 2) * -(-width // 2) + columns // 2
            self._neighbours = (
                np.where(rows > 0, holes - width, holes),
                np.where(rows < height - 1, holes + width, holes),
                holes - (columns > 0),
                holes + (columns < width - 1),
            )

    def fill(self, planes: Array, fallback: float = 0.0) -> None:
        """Fill, in place, contiguous planes whose holes are zero. Empty ones get `fallback`."""
        flat = planes.reshape(-1, copy=False)
        if self._coarser is None:
            flat[self._holes] = fallback
            return
        coarse = _halved(planes if self._weights.dtype == bool else planes * self._weights)
        coarse /= np.maximum(self._coarser._weights, 1)
        self._coarser.fill(coarse, fallback)
        flat[self._holes] = coarse.take(self._parents)
        for _ in range(_SMOOTHINGS):
            flat[self._holes] = sum(flat.take(places) / 4 for places in self._neighbours)


def with_zeros(array: Array, valid: Array, dtype: DTypeLike) -> Array:
    """A copy in C order, whose holes are zero."""
    values = np.zeros(array.shape, dtype)
    parallel.run(
        lambda span: np.copyto(values[span], array[span], where=valid[span]), row_spans(array.shape)
    )
    return values


def interpolated(array: Array, valid: Array) -> Array:
    """The array in float64, with each band's holes filled smoothly from around them."""
    values = with_zeros(array, valid, np.float64)
    if exponent_of(values.min(), values.max()) > _LARGEST_EXPONENT:
        return np.where(valid, values, interpolated(values / _HEADROOM, valid) * _HEADROOM)
    mean = float(values.sum()) / max(int(np.count_nonzero(valid)), 1)
    planes, known = (
        np.moveaxis(each.reshape(*array.shape[:2], -1), 2, 0) for each in (values, valid)
    )
    groups = row_spans(planes.shape)
    pixels = by_pixel(valid) if len(groups) == len(planes) else None
    common = None if pixels is None else Pyramid(pixels[None])

    def fill(group: slice) -> None:
        weights = known[group].copy()
        if not weights.all():
            part = planes[group].copy()
            (common or Pyramid(weights)).fill(part, mean)
            planes[group] = part

    parallel.run(fill, groups)
    return values
