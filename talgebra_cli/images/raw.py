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
    """An array in a file. `shape` is as stored; `axes` lists it as rows, columns, others."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: Shape
    axes: Shape

    @classmethod
    def interleaved(cls, path: Path, offset: int, dtype: np.dtype, header: Header) -> "RawArray":
        return cls(path, offset, dtype, (header.rows, header.columns, header.channels), (0, 1, 2))

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_size(self) -> None:
        size = self.path.stat().st_size
        if size < self.end:
            raise FileError(
                f"{self.path} is truncated: its header calls for {self.end:,} bytes "
                f"but it has {size:,}; copy it again"
            )

    def _box(self, window: Window) -> list[slice]:
        box = [slice(0, size) for size in self.shape]
        box[self.axes[0]], box[self.axes[1]] = window
        return box

    def _runs(self, box: list[slice], block: Array) -> Iterator[tuple[int, Array]]:
        """The file position and the bytes of each stretch that is contiguous on disk."""
        cut = max((axis for axis, n in enumerate(self.shape) if block.shape[axis] < n), default=0)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        start = sum(span.start * stride for span, stride in zip(box, strides, strict=True))
        for index in np.ndindex(block.shape[:cut]):
            position = start + sum(i * stride for i, stride in zip(index, strides, strict=False))
            yield self.offset + position * self.dtype.itemsize, block[index].ravel().view(np.uint8)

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
        box = self._box(window)
        channels = channels.reshape([box[axis].stop - box[axis].start for axis in self.axes])
        block = np.ascontiguousarray(channels.transpose(np.argsort(self.axes)), self.dtype)
        with self.path.open("r+b") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                file.write(run.data)

    def fill_from(self, raster: Raster) -> None:
        for window in raster.blocks():
            self.write(window, raster.read(window).channels())

    def raster(self, header: Header) -> Raster:
        self.check_size()

        def read(window: Window) -> Pixels:
            channels = self.read(window).astype(header.dtype, copy=False)
            return Pixels.split(channels, bool(header.alpha))

        return Raster(header, read, [self.path], block_shape=(1, 1))
