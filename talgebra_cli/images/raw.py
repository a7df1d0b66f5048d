"""Uncompressed arrays on disk, read and written by window.

Plain reads are used instead of a memory map, whose touched pages would count as resident.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import FileError, Pixels, Raster


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array in C order, `offset` bytes into a file.

    `shape` is as stored. `axes` lists the stored axes in the order rows, columns, others: for
    band-sequential data, stored as (bands, rows, columns), it is (1, 2, 0).
    """

    path: Path
    offset: int
    dtype: np.dtype
    shape: Shape
    axes: Shape

    @classmethod
    def interleaved(cls, path: Path, offset: int, dtype: np.dtype, header: Header) -> "RawArray":
        """An image stored as (rows, columns, channels)."""
        shape = (header.rows, header.columns, header.channels)
        return cls(path, offset, dtype, shape, axes=(0, 1, 2))

    @property
    def end(self) -> int:
        """The file position just after the array, in bytes."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_size(self) -> None:
        """Refuse a file that ends before the array does."""
        size = self.path.stat().st_size
        if size < self.end:
            raise FileError(
                f"{self.path} is truncated: its header calls for {self.end:,} bytes "
                f"but it has {size:,}; copy it again"
            )

    def _box(self, window: Window) -> list[slice]:
        """A window as one slice for each stored axis."""
        box = [slice(0, size) for size in self.shape]
        box[self.axes[0]], box[self.axes[1]] = window
        return box

    def _runs(self, box: list[slice], block: Array) -> Iterator[tuple[int, Array]]:
        """The file position and the bytes of each stretch of a box that is contiguous on disk.

        `block` is the box in memory, with its axes as stored. The bytes are views of it.
        """
        # A run goes along the last axis that the box cuts short, and over all axes after that.
        cut_axes = [axis for axis, size in enumerate(self.shape) if block.shape[axis] < size]
        run_axis = max(cut_axes, default=0)
        # The strides and positions are in samples.
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        start = sum(span.start * stride for span, stride in zip(box, strides, strict=True))
        for index in np.ndindex(block.shape[:run_axis]):
            position = start + sum(i * stride for i, stride in zip(index, strides, strict=False))
            run = block[index].ravel().view(np.uint8)
            yield self.offset + position * self.dtype.itemsize, run

    def read(self, window: Window) -> Array:
        """Read a window as rows, columns and channels, in native byte order."""
        box = self._box(window)
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                if file.readinto(run.data) < len(run):
                    raise FileError(f"{self.path} is truncated; copy it again")
        block = block.transpose(self.axes)
        block = np.ascontiguousarray(block, self.dtype.newbyteorder("="))
        return block.reshape(*block.shape[:2], -1)

    def write(self, window: Window, channels: Array) -> None:
        """Write (rows, columns, channels) into a window. The file must exist."""
        box = self._box(window)
        channels = channels.reshape([box[axis].stop - box[axis].start for axis in self.axes])
        block = np.ascontiguousarray(channels.transpose(np.argsort(self.axes)), self.dtype)
        with self.path.open("r+b") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                file.write(run.data)

    def fill_from(self, raster: Raster) -> None:
        """Write a whole image's bands and alpha, block by block."""
        for window in raster.blocks():
            self.write(window, raster.read(window).channels())

    def raster(self, header: Header) -> Raster:
        """The array as the pixels of an image with this header."""
        self.check_size()

        def read(window: Window) -> Pixels:
            channels = self.read(window).astype(header.dtype, copy=False)
            return Pixels.split(channels, has_alpha=bool(header.alpha))

        return Raster(header, read, [self.path], block_shape=(1, 1))
