"""A quick, smooth fill of each band's holes, from coarse to fine.

Each level of the pyramid averages the known pixels of 2 x 2 cells. A hole takes its cell's value
from the level above, and a few Jacobi steps of Laplace's equation then smooth it.
"""

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array, along, by_pixel, ceil_div, exponent_of, row_spans
from talgebra_cli.runtime import parallel

# Jacobi steps at each level. Empirical.
_SMOOTHING_STEPS = 3
# Sums of up to 2**this many samples must not overflow.
_HEADROOM_EXPONENT = 64
# So an array with a larger binary exponent than this is first divided by that number. Derived:
# float64 ends at 2**1024.
_LARGEST_EXPONENT = 1024 - _HEADROOM_EXPONENT


def _cell_sums(planes: Array) -> Array:
    """Sums over 2 x 2 cells of the last two axes. An odd side ends in cells of one."""
    for axis in (planes.ndim - 2, planes.ndim - 1):
        odd = planes[along(axis, slice(1, None, 2))]
        planes = planes[along(axis, slice(0, None, 2))].copy()
        planes[along(axis, slice(odd.shape[axis]))] += odd
    return planes


class Pyramid:
    """The holes of a plane, or of a stack of planes, at every scale.

    `counts` has the number of known pixels in each cell. At the finest level it is a boolean mask.
    """

    def __init__(self, counts: Array) -> None:
        height, width = counts.shape[-2:]
        self._counts = counts
        # Holes, their cells and their neighbours are all flat indices.
        self._holes = holes = np.flatnonzero(counts == 0)
        self._coarser = None
        if len(holes) and height * width > 1:
            self._coarser = Pyramid(_cell_sums(counts.astype(np.float32, copy=False)))
            # A line is a row, counted through the whole stack. numpy's divmod is several times
            # slower than this.
            lines = holes // width
            columns = holes - lines * width
            planes = lines // height
            rows = lines - planes * height
            coarse_lines = planes * ceil_div(height, 2) + rows // 2
            self._cells = coarse_lines * ceil_div(width, 2) + columns // 2
            # At an edge, a hole is its own neighbour.
            self._neighbours = (
                np.where(rows > 0, holes - width, holes),
                np.where(rows < height - 1, holes + width, holes),
                np.where(columns > 0, holes - 1, holes),
                np.where(columns < width - 1, holes + 1, holes),
            )

    def fill(self, planes: Array, fallback: float = 0.0) -> None:
        """Fill, in place, contiguous planes in the shape of `counts`, whose holes must be zero.

        A plane with no known pixel gets `fallback`.
        """
        flat = planes.reshape(-1, copy=False)
        if self._coarser is None:
            flat[self._holes] = fallback
            return
        coarse = _cell_sums(planes if self._counts.dtype == bool else planes * self._counts)
        coarse /= np.maximum(self._coarser._counts, 1)
        self._coarser.fill(coarse, fallback)
        flat[self._holes] = coarse.take(self._cells)
        for _ in range(_SMOOTHING_STEPS):
            flat[self._holes] = sum(flat.take(neighbours) / 4 for neighbours in self._neighbours)


def with_zeros(array: Array, valid: Array, dtype: DTypeLike) -> Array:
    """A copy in C order, whose holes are zero."""
    values = np.zeros(array.shape, dtype)
    parallel.run(
        lambda rows: np.copyto(values[rows], array[rows], where=valid[rows]), row_spans(array.shape)
    )
    return values


def interpolate(array: Array, valid: Array) -> Array:
    """The array in float64, with each band's holes filled smoothly from around them.

    The modes after the second are the bands. An empty band gets the mean of all valid samples.
    """
    values = with_zeros(array, valid, np.float64)
    if exponent_of(values.min(), values.max()) > _LARGEST_EXPONENT:
        headroom = 2.0**_HEADROOM_EXPONENT
        return np.where(valid, values, interpolate(values / headroom, valid) * headroom)
    mean = float(values.sum()) / max(int(np.count_nonzero(valid)), 1)
    by_band = (*array.shape[:2], -1)
    planes = np.moveaxis(values.reshape(by_band), 2, 0)
    valid_planes = np.moveaxis(valid.reshape(by_band), 2, 0)

    # Small planes are filled several at a time. Large ones share a pyramid if they share their
    # holes.
    stacks = row_spans(planes.shape)
    valid_pixels = by_pixel(valid) if len(stacks) == len(planes) else None
    shared = None if valid_pixels is None else Pyramid(valid_pixels[None])

    def fill(bands: slice) -> None:
        is_known = valid_planes[bands].copy()
        if not is_known.all():
            stack = planes[bands].copy()
            (shared or Pyramid(is_known)).fill(stack, mean)
            planes[bands] = stack

    parallel.run(fill, stacks)
    return values
