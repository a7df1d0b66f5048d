"""The pixels of one TIFF page, decoded a window at a time."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.model import FileError, Window, shifted, size_of
from talgebra_cli.images.raw import RawArray
from talgebra_cli.tucker import parallel

_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
YCBCR = 6


class Page:
    """Keeps no open file, so a folder of a thousand bands runs out of nothing."""

    def __init__(self, page: Any, fill: float = 0) -> None:
        key = page.keyframe
        self.path = Path(page.parent.filehandle.path)
        self.dtype = np.dtype(np.uint8 if key.dtype.kind == "b" else key.dtype)
        # Separate planes, depth, rows, columns, interleaved samples.
        self._shape = key.shaped
        self.channels = key.shaped[0] * key.shaped[1] * key.shaped[4]
        self._fill = fill
        self._segments = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        size = page.parent.filehandle.size
        self._direct: Callable[[Window], Array] | None = None
        self.grain: tuple[int, int] | None = (1, 1)
        if key.photometric == YCBCR and (
            key.compression not in _JPEG_COMPRESSIONS or key.shaped[0] > 1
        ):
            self._index = page.index
            self._direct, self.grain = self._converted_by_libtiff, None
        elif key.is_final and key.dtype.kind != "b" and _is_one_run(self._segments):
            stored = key.dtype.newbyteorder(page.parent.byteorder)
            raw = RawArray(self.path, page.dataoffsets[0], stored, key.shaped, (2, 3, 1, 0, 4))
            raw.check_size()
            self._direct = raw.read
            return
        elif key.is_tiled:
            self.grain = key.tilelength, key.tilewidth
        else:
            self.grain = min(key.rowsperstrip, key.imagelength), key.imagewidth
        if any(offset + count > size for offset, count in self._segments):
            raise FileError(f"{self.path} is truncated: its pixels run past its end; copy it again")
        self._depth = key.tiledepth
        self._decode = key.decode
        self._tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}

    def _converted_by_libtiff(self, window: Window) -> Array:
        import imagecodecs

        rgba = imagecodecs.tiff_decode(self.path.read_bytes(), self._index, asrgb=True)
        return rgba[window][..., :3]

    def read(self, window: Window) -> Array:
        if self._direct:
            return self._direct(window)
        assert self.grain is not None
        planes, depth, rows, columns, samples = self._shape
        height, width = self.grain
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
                    piece, (plane, layer, top, left, _), _ = self._decode(
                        file.read(count), index, **self._tables
                    )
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
