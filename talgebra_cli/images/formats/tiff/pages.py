"""The pixels of one TIFF page, decoded a window at a time."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Window, shifted, size_of
from talgebra_cli.images.model import FileError
from talgebra_cli.images.raw import RawArray
from talgebra_cli.runtime import parallel

_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_JPEG, _LERC = 7, 34887
_YCBCR = 6


class Page:
    """One page's pixels. It keeps no file open, as a folder may have a thousand bands."""

    def __init__(self, page: Any, dtype: np.dtype, fill: float = 0) -> None:
        import tifffile

        key = page.keyframe
        self.path = Path(page.parent.filehandle.path)
        self.dtype = dtype
        # Separate planes, depth, rows, columns, interleaved samples.
        self._shape = key.shaped
        self.channels = key.shaped[0] * key.shaped[1] * key.shaped[4]
        self._fill = fill
        self._segments = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        size = page.parent.filehandle.size
        self._direct: Callable[[Window], Array] | None = None
        self.block_shape: tuple[int, int] | None = (1, 1)
        if key.photometric == _YCBCR and (
            key.compression not in _JPEG_COMPRESSIONS or key.shaped[0] > 1
        ):
            self._index = page.index
            self._direct, self.block_shape = self._converted_by_libtiff, None
        elif key.is_final and key.dtype.kind != "b" and _is_one_run(self._segments):
            stored = key.dtype.newbyteorder(page.parent.byteorder)
            raw = RawArray(self.path, page.dataoffsets[0], stored, key.shaped, (2, 3, 1, 0, 4))
            raw.check_size()
            self._direct = raw.read
            return
        elif key.is_tiled:
            self.block_shape = key.tilelength, key.tilewidth
        else:
            self.block_shape = min(key.rowsperstrip, key.imagelength), key.imagewidth
        if any(offset + count > size for offset, count in self._segments):
            raise FileError(f"{self.path} is truncated: its pixels run past its end; copy it again")
        if key.compression not in tifffile.TIFF.DECOMPRESSORS and not self._direct:
            raise NotImplementedError(
                f"compression {getattr(key.compression, 'name', key.compression)}"
            )
        self._depth, self._compression = key.tiledepth, key.compression
        self._decode = key.decode
        self._tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}

    def _converted_by_libtiff(self, window: Window) -> Array:
        rgba = imagecodecs.tiff_decode(self.path.read_bytes(), self._index, asrgb=True)
        return rgba[window][..., :3]

    def _segment(self, data: bytes, index: int) -> Array:
        """Decode one strip or tile to depth, rows, columns, samples."""
        if self._compression == _JPEG and self._shape[0] > 1:
            # tifffile asks for colour from a stream that holds one plane.
            return imagecodecs.jpeg8_decode(data, tables=self._tables["jpegtables"])[
                None, ..., None
            ]
        if self._compression == _LERC and self.dtype.kind == "f":
            # LERC stores NaN as a mask, which tifffile drops. With a mask a band, it is planar.
            values, valid = imagecodecs.lerc_decode(data, masks=True)
            if valid is not None:
                values[~valid] = np.nan
                return np.atleast_3d(np.moveaxis(values, 0, 2) if valid.ndim > 2 else values)[None]
        return np.asarray(self._decode(data, index, **self._tables)[0])

    def read(self, window: Window) -> Array:
        if self._direct:
            return self._direct(window)
        assert self.block_shape is not None
        planes, depth, rows, columns, samples = self._shape
        height, width = self.block_shape
        block = np.full((*size_of(window), depth, planes, samples), self._fill, self.dtype)
        grid = (planes, -(-depth // self._depth), -(-rows // height), -(-columns // width))
        if len(self._segments) < np.prod(grid):
            raise FileError(f"{self.path} is damaged: it lists too few strips; export it again")

        def decode_row(place: tuple[int, ...]) -> None:
            with self.path.open("rb") as file:
                for column in range(window[1].start // width, -(-window[1].stop // width)):
                    index = int(np.ravel_multi_index((*place, column), grid))
                    offset, count = self._segments[index]
                    if not offset or not count:
                        continue  # A sparse file leaves out blocks of nodata.
                    file.seek(offset)
                    piece = self._segment(file.read(count), index)
                    plane, layer = place[0], place[1] * self._depth
                    top, left = place[2] * height, column * width
                    down = _overlap(window[0], top, min(height, rows - top))
                    across = _overlap(window[1], left, min(width, columns - left))
                    piece = piece[: depth - layer, shifted(down, top), shifted(across, left)]
                    target = block[shifted(down, window[0].start), shifted(across, window[1].start)]
                    target[:, :, layer : layer + len(piece), plane] = piece.transpose(1, 2, 0, 3)

        down = range(window[0].start // height, -(-window[0].stop // height))
        parallel.run(decode_row, itertools.product(range(grid[0]), range(grid[1]), down))
        return block.reshape(*size_of(window), -1)


def _is_one_run(segments: list[tuple[int, int]]) -> bool:
    pairs = itertools.pairwise(segments)
    return all(map(all, segments)) and all(sum(first) == second[0] for first, second in pairs)


def _overlap(span: slice, start: int, length: int) -> slice:
    return slice(max(span.start, start), min(span.stop, start + length))
