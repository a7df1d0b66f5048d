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
    """An image in a scratch file. `is_planar` suits a reader that takes one band at a time."""

    path: Path
    header: Header
    is_planar: bool = False

    def _array(self, offset: int, dtype: str, count: int) -> RawArray:
        size = self.header.rows, self.header.columns
        if self.is_planar:
            return RawArray(self.path, offset, np.dtype(dtype), (count, *size), (1, 2, 0))
        return RawArray(self.path, offset, np.dtype(dtype), (*size, count), (0, 1, 2))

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
        """Copy an image in, block by block, and give it as it is read from here."""
        blocks = raster.blocks()
        for done, window in enumerate(blocks):
            progress("decoding", done, len(blocks))
            self.write(window, raster.read(window))
        return self.raster()

    def read(self, window: Window) -> Pixels:
        pixels = Pixels.split(self._channels.read(window), bool(self.header.alpha))
        return pixels._replace(
            mask=self._mask.read(window) if self.header.has_mask else None,
            untouched=self._untouched.read(window) if self.header.untouched else None,
        )

    def _read_plane(self, window: Window, index: int) -> Pixels:
        def plane(array: RawArray, index: int) -> RawArray:
            size = (array.end - array.offset) // array.shape[0]
            offset = array.offset + index % array.shape[0] * size
            return replace(array, offset=offset, shape=(1, *array.shape[1:]))

        mask = plane(self._mask, index).read(window) if self.header.has_mask else None
        beyond = index - self.header.channels
        array = plane(self._channels, index) if beyond < 0 else plane(self._untouched, beyond)
        return Pixels(array.read(window), None, mask)

    def raster(self) -> Raster:
        by_plane = self._read_plane if self.is_planar else None
        return Raster(self.header, self.read, block_shape=(1, 1), read_channel=by_plane)
