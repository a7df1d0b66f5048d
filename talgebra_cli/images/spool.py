"""A whole image in one scratch file, so that it need not be in memory."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.raw import RawArray
from talgebra_cli.runtime.progress import Progress


@dataclass(frozen=True)
class Spool:
    """An uncompressed image in a scratch file, written and read by window.

    The file holds three arrays in turn: the bands with alpha, the mask, and the untouched bands.
    With `is_planar` they are band-sequential, which suits a reader that takes one band at a time.
    """

    path: Path
    header: Header
    is_planar: bool = False

    def _array(self, offset: int, dtype: str, plane_count: int) -> RawArray:
        size = (self.header.rows, self.header.columns)
        if self.is_planar:
            shape = (plane_count, *size)
            return RawArray(self.path, offset, np.dtype(dtype), shape, axes=(1, 2, 0))
        return RawArray(self.path, offset, np.dtype(dtype), (*size, plane_count), axes=(0, 1, 2))

    @property
    def _channels(self) -> RawArray:
        return self._array(0, self.header.dtype, self.header.channels)

    @property
    def _mask(self) -> RawArray:
        return self._array(self._channels.end, "bool", len(self.header.bands))

    @property
    def _untouched(self) -> RawArray:
        header = self.header
        return self._array(self._mask.end, header.untouched_dtype.name, len(header.untouched))

    def write(self, window: Window, pixels: Pixels) -> None:
        self._channels.write(window, pixels.channels())
        if pixels.mask is not None:
            self._mask.write(window, np.broadcast_to(pixels.mask, pixels.samples.shape))
        if pixels.untouched is not None:
            self._untouched.write(window, pixels.untouched)

    def filled_from(self, raster: Raster, progress: Progress) -> Raster:
        """Copy an image in, block by block, and return the copy."""
        blocks = raster.blocks()
        for index, window in enumerate(blocks):
            progress("decoding", index, len(blocks))
            self.write(window, raster.read(window))
        return self.raster()

    def read(self, window: Window) -> Pixels:
        pixels = Pixels.split(self._channels.read(window), has_alpha=bool(self.header.alpha))
        return pixels._replace(
            mask=self._mask.read(window) if self.header.has_mask else None,
            untouched=self._untouched.read(window) if self.header.untouched else None,
        )

    def _read_plane(self, window: Window, index: int) -> Pixels:
        """One plane with its mask. `index` counts the bands, then alpha, then the untouched."""
        mask = None
        if self.header.has_mask:
            # Only bands have masks, so the planes after them borrow a band's.
            mask = _plane_of(self._mask, index % len(self.header.bands)).read(window)
        if index < self.header.channels:
            plane = _plane_of(self._channels, index)
        else:
            plane = _plane_of(self._untouched, index - self.header.channels)
        return Pixels(plane.read(window), mask=mask)

    def raster(self) -> Raster:
        read_channel = self._read_plane if self.is_planar else None
        return Raster(self.header, self.read, block_shape=(1, 1), read_channel=read_channel)


def _plane_of(array: RawArray, index: int) -> RawArray:
    """One plane of a band-sequential array, as an array of its own."""
    plane_bytes = (array.end - array.offset) // array.shape[0]
    return replace(array, offset=array.offset + index * plane_bytes, shape=(1, *array.shape[1:]))
