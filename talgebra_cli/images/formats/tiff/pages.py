"""The pixels of one TIFF page, decoded a window at a time.

A page is stored in segments, which are strips or tiles and are each compressed on their own.
"""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.tag_codes import Compression, Photometric
from talgebra_cli.images.header import Window, shifted, size_of
from talgebra_cli.images.model import FileError
from talgebra_cli.images.raw import RawArray
from talgebra_cli.runtime import parallel

_JPEG_COMPRESSIONS = (
    Compression.OLD_JPEG,
    Compression.JPEG,
    Compression.ALTERNATIVE_JPEG,
    Compression.LOSSY_JPEG,
)
# The axes of `PageShape` in the order of an image: rows, columns, depth, planes, samples.
_IMAGE_ORDER = (2, 3, 1, 0, 4)


class PageShape(NamedTuple):
    """The five axes of any page in their stored order, as in tifffile's `page.shaped`."""

    planes: int  # A pixel's samples, if they are stored in separate planes; else 1.
    depth: int  # The layers of a volume; else 1.
    rows: int
    columns: int
    samples: int  # A pixel's samples, if they are interleaved; else 1.


class Page:
    """One page's pixels. It keeps no file open, as a folder may have a thousand bands.

    `block_shape` is the least (rows, columns) that a read decodes, or None for the whole page.
    Segments that a sparse file leaves out are read as `fill`.
    """

    def __init__(self, page: Any, dtype: np.dtype, fill: float = 0) -> None:
        """Choose how to read a tifffile page, and refuse one that is truncated or undecodable."""
        import tifffile

        # tifffile may parse only one of a stack's like pages in full.
        keyframe = page.keyframe
        self.path = Path(page.parent.filehandle.path)
        self.dtype = dtype
        self._shape = PageShape(*keyframe.shaped)
        self.channels = self._shape.planes * self._shape.depth * self._shape.samples
        self.block_shape: tuple[int, int] | None
        self._fill = fill
        # The offset and the length of each, in bytes.
        self._segments = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        # Reads a window where that is not done segment by segment.
        self._read_directly: Callable[[Window], Array] | None = None

        if _needs_libtiff(keyframe):
            self._page_index = page.index
            self._read_directly = self._read_with_libtiff
            self.block_shape = None
        elif keyframe.is_final and keyframe.dtype.kind != "b" and _are_contiguous(self._segments):
            # The page lies in the file as a plain array.
            stored_dtype = keyframe.dtype.newbyteorder(page.parent.byteorder)
            offset = page.dataoffsets[0]
            raw = RawArray(self.path, offset, stored_dtype, keyframe.shaped, _IMAGE_ORDER)
            raw.check_size()
            self._read_directly = raw.read
            self.block_shape = (1, 1)
            return
        elif keyframe.is_tiled:
            self.block_shape = (keyframe.tilelength, keyframe.tilewidth)
        else:
            strip_rows = min(keyframe.rowsperstrip, keyframe.imagelength)
            self.block_shape = (strip_rows, keyframe.imagewidth)

        file_size = page.parent.filehandle.size
        if any(offset + length > file_size for offset, length in self._segments):
            raise FileError(f"{self.path} is truncated: its pixels run past its end; copy it again")
        compression = keyframe.compression
        if compression not in tifffile.TIFF.DECOMPRESSORS and not self._read_directly:
            raise NotImplementedError(f"compression {getattr(compression, 'name', compression)}")
        self._compression = compression
        self._segment_depth = keyframe.tiledepth
        self._decode = keyframe.decode
        self._jpeg_tables = page.jpegtables
        self._jpeg_header = keyframe.jpegheader

    def read(self, window: Window) -> Array:
        """Read a window as (rows, columns, channels)."""
        if self._read_directly:
            return self._read_directly(window)
        return self._read_segments(window)

    def _read_with_libtiff(self, window: Window) -> Array:
        rgba = imagecodecs.tiff_decode(self.path.read_bytes(), self._page_index, asrgb=True)
        return rgba[window][..., :3]

    def _decode_segment(self, data: bytes, index: int) -> Array:
        """Decode one strip or tile to (depth, rows, columns, samples)."""
        if self._compression == Compression.JPEG and self._shape.planes > 1:
            # tifffile asks for colour from a stream that holds one plane.
            plane = imagecodecs.jpeg8_decode(data, tables=self._jpeg_tables)
            return plane[np.newaxis, ..., np.newaxis]
        if self._compression == Compression.LERC and self.dtype.kind == "f":
            # LERC stores NaN as a mask, which tifffile drops.
            values, is_valid = imagecodecs.lerc_decode(data, masks=True)
            if is_valid is not None:
                values[~is_valid] = np.nan
                if is_valid.ndim > 2:  # With a mask for each band, the bands come first.
                    values = np.moveaxis(values, 0, 2)
                return np.atleast_3d(values)[np.newaxis]
        segment, _, _ = self._decode(
            data, index, jpegtables=self._jpeg_tables, jpegheader=self._jpeg_header
        )
        return np.asarray(segment)

    def _read_segments(self, window: Window) -> Array:
        """Decode the segments that a window touches, with each row of them as a parallel task."""
        assert self.block_shape is not None
        shape = self._shape
        height, width = self.block_shape
        row_span, column_span = window
        block_shape = (*size_of(window), shape.depth, shape.planes, shape.samples)
        block = np.full(block_shape, self._fill, self.dtype)
        slab_count = _ceiling_division(shape.depth, self._segment_depth)
        # The file lists its segments in the C order of this grid.
        grid = (
            shape.planes,
            slab_count,
            _ceiling_division(shape.rows, height),
            _ceiling_division(shape.columns, width),
        )
        if len(self._segments) < np.prod(grid):
            raise FileError(f"{self.path} is damaged: it lists too few strips; export it again")

        def paste(segment: Array, plane: int, layer: int, top: int, left: int) -> None:
            """Copy to `block` what the window holds of a segment that starts at this position."""
            # Segments at the page's edges are padded.
            rows = _overlap(row_span, top, min(height, shape.rows - top))
            columns = _overlap(column_span, left, min(width, shape.columns - left))
            source = segment[: shape.depth - layer, shifted(rows, top), shifted(columns, left)]
            target = block[shifted(rows, row_span.start), shifted(columns, column_span.start)]
            target[:, :, layer : layer + len(source), plane] = source.transpose(1, 2, 0, 3)

        def decode_grid_row(position: tuple[int, ...]) -> None:
            """Decode and paste the window's segments in one row of the grid."""
            plane, slab, grid_row = position
            with self.path.open("rb") as file:
                for grid_column in _segments_touched(column_span, width):
                    index = int(np.ravel_multi_index((*position, grid_column), grid))
                    offset, length = self._segments[index]
                    if not offset or not length:
                        continue  # A sparse file leaves out blocks of nodata.
                    file.seek(offset)
                    paste(
                        self._decode_segment(file.read(length), index),
                        plane,
                        layer=slab * self._segment_depth,
                        top=grid_row * height,
                        left=grid_column * width,
                    )

        grid_rows = _segments_touched(row_span, height)
        positions = itertools.product(range(shape.planes), range(slab_count), grid_rows)
        parallel.run(decode_grid_row, positions)
        return block.reshape(*size_of(window), -1)


def _needs_libtiff(keyframe: Any) -> bool:
    """Whether a page is YCbCr that tifffile would not convert to RGB: all but interleaved JPEG."""
    if keyframe.photometric != Photometric.YCBCR:
        return False
    return keyframe.compression not in _JPEG_COMPRESSIONS or PageShape(*keyframe.shaped).planes > 1


def _are_contiguous(segments: list[tuple[int, int]]) -> bool:
    """Whether every segment is stored, and each begins where the one before it ends."""
    if not all(offset and length for offset, length in segments):
        return False
    pairs = itertools.pairwise(segments)
    return all(offset + length == next_offset for (offset, length), (next_offset, _) in pairs)


def _ceiling_division(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _segments_touched(span: slice, segment_size: int) -> range:
    """The indices, along one axis, of the segments that a span of pixels touches."""
    return range(span.start // segment_size, _ceiling_division(span.stop, segment_size))


def _overlap(span: slice, start: int, length: int) -> slice:
    return slice(max(span.start, start), min(span.stop, start + length))
