"""Our own .thz: an image's header as its metadata, and its arrays in tiles that decode alone."""

import contextlib
import io
import json
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from talgebra_cli.arrays import Array, picked
from talgebra_cli.codec import container
from talgebra_cli.codec.container import Contents, Layout, NewerFormatError, band_groups
from talgebra_cli.codec.packing import Cursor, pack_mask, unpack_mask
from talgebra_cli.images.bands import joined
from talgebra_cli.images.header import Header, Window, overlap, size_of
from talgebra_cli.images.header_json import from_json, to_json
from talgebra_cli.images.model import FileError, Pixels, Raster, ReadOptions
from talgebra_cli.images.parts import checked_window, part_of, reduced_window

# The layout says these already.
_IN_LAYOUT = ("rows", "columns", "dtype")
_BYTES_A_SAMPLE = 24
_KEPT_TILES = 2


def layout_of(header: Header, side: int) -> Layout:
    """The tiles and arrays of an image: its samples, then any alpha and untouched bands."""
    arrays = [(len(header.bands), header.dtype), *[(1, header.dtype)] * bool(header.alpha)]
    arrays += [(len(header.untouched), header.untouched_dtype.name)] * bool(header.untouched)
    return Layout(header.rows, header.columns, min(side, max(header.shape[:2])), arrays)


def metadata_of(header: Header) -> bytes:
    fields = to_json(
        replace(header, format=header.source_format or header.format, source_format=None)
    )
    fields = {name: value for name, value in fields.items() if name not in _IN_LAYOUT}
    if not any(fields["bands"]):
        del fields["bands"]
    return json.dumps(fields, separators=(",", ":")).encode()


def _header(contents: Contents) -> Header:
    layout = contents.layout
    (count, dtype), own = layout.arrays[0], json.loads(contents.metadata)
    header = from_json(
        {
            "bands": [{}] * count,
            **own,
            "rows": layout.rows,
            "columns": layout.columns,
            "dtype": dtype,
        }
    )
    if list(layout_of(header, layout.side).arrays) != list(layout.arrays):
        raise ValueError("its metadata does not fit its arrays")
    return replace(header, format="thz", source_format=header.format)


def mask_section(mask: Array | None) -> list[bytes]:
    """What follows a tile's blocks: where it has no data, in one plane if its bands agree."""
    if mask is None:
        return []
    mask = mask[..., :1] if (mask == mask[..., :1]).all() else mask
    return [bytes([mask.shape[2] > 1]) + pack_mask(~mask)]


def decode_tile(
    data: bytes, header: Header, size: Sequence[int], coded: Sequence[int], factor: int = 1
) -> Pixels:
    """A tile's pixels at 1/`factor` of its `size`. `coded` is the size with its overlap."""
    from talgebra_cli.codec.blocks import decode_block

    cursor, arrays = Cursor(data), []
    for index, (channels, dtype) in enumerate(layout_of(header, 1).arrays):
        blocks = [
            decode_block(
                cursor.section(),
                (*(size if index else coded), group.stop - group.start),
                (size[0], size[1]),
                np.dtype(dtype),
                factor,
                is_smooth=not index,
            )
            for group in band_groups(channels)
        ]
        arrays.append(blocks[0] if len(blocks) == 1 else np.dstack(blocks))
    mask = None
    if header.has_mask:
        cursor = Cursor(cursor.section())
        depth = len(header.bands) if cursor.number() else 1
        mask = ~picked(unpack_mask(cursor.take(), (*size, depth)), factor)
    return Pixels(
        arrays[0],
        arrays[1] if header.alpha else None,
        mask,
        arrays[-1] if header.untouched else None,
    )


@contextlib.contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except NewerFormatError as error:
        raise FileError(
            f"{name} has .thz format {error}, which is newer than this thosvd's "
            f"{container.VERSION}; upgrade thosvd"
        ) from None
    except (FileError, MemoryError, OSError):
        raise
    except Exception as error:
        detail = str(error).strip()[:160] or type(error).__name__
        raise FileError(f"{name} is a damaged .thz file ({detail}); copy it again") from error


class _Tiles:
    """A file's tiles as one image, reduced by a factor that leaves them on one grid."""

    def __init__(
        self, name: object, open_file: Callable[[], IO[bytes]], options: ReadOptions
    ) -> None:
        self._name, self._open, self._options = name, open_file, options
        with _reading(name), open_file() as file:
            self._contents = Contents.of(file)
            self.header, self.layout = _header(self._contents), self._contents.layout
        asked = options.reduce or 1
        self.factor = asked if self.layout.count == 1 else math.gcd(asked, self.layout.side)
        self._kept: dict[int, Pixels] = {}
        self._lock = threading.Lock()

    def _decoded(self, index: int) -> Pixels:
        """A tile, kept for a while: writers and previews read it in many small windows."""
        # An lru_cache of a method would form a cycle, and hold tiles until the collector runs.
        with self._lock:
            kept = self._kept.pop(index, None)
            self._kept[index] = kept or self._decode(index)
            if len(self._kept) > _KEPT_TILES:
                del self._kept[next(iter(self._kept))]
            return self._kept[index]

    def _decode(self, index: int) -> Pixels:
        tile = self.layout.tile(index)
        size, coded = size_of(tile.window), size_of(tile.coded)
        self._options.check_decoding(
            self._name, math.prod(coded) * self.header.joined().channels * _BYTES_A_SAMPLE
        )
        with _reading(self._name), self._open() as file:
            return decode_tile(
                self._contents.tile(file, index), self.header, size, coded, self.factor
            )

    def read(self, window: Window) -> Pixels:
        rows, columns = (
            slice(s.start * self.factor, (s.stop - 1) * self.factor + 1) for s in window
        )
        parts: dict[int, Array] = {}
        for index in self.layout.tiles_under((rows, columns)):
            tile = reduced_window(self.layout.tile(index).window, self.factor)
            shared = overlap(tile, window)
            assert shared is not None
            source, target = shared
            pixels = self._decoded(index).cropped(source)
            if size_of(source) == size_of(window):
                return pixels
            for number, part in enumerate(pixels):
                if part is not None:
                    depth = len(self.header.bands) if part is pixels.mask else part.shape[2]
                    parts.setdefault(number, np.empty((*size_of(window), depth), part.dtype))[
                        target
                    ] = part
        return Pixels(parts[0], *map(parts.get, (1, 2, 3)))


def _raster(name: object, open_file: Callable[[], IO[bytes]], options: ReadOptions) -> Raster:
    """A file's image, or the part and size of it that the options ask for."""
    tiles, factor = _Tiles(name, open_file, options), options.reduce or 1
    window = reduced_window(checked_window(options.window, tiles.header), factor)
    further, ends = factor // tiles.factor, reduced_window(tiles.header.whole, tiles.factor)

    def read(wanted: Window) -> Pixels:
        rows, columns = (
            slice(
                (span.start + part.start) * further,
                min((span.stop + part.start) * further, end.stop),
            )
            for span, part, end in zip(wanted, window, ends, strict=True)
        )
        samples, *rest = (
            p if p is None else picked(p, further) for p in tiles.read((rows, columns))
        )
        assert samples is not None
        return Pixels(samples, *rest)

    side = -(-tiles.layout.side // factor)
    return Raster(part_of(tiles.header, window, factor), read, block_shape=(side, side))


def open_split(path: Path, options: ReadOptions | None = None) -> Raster:
    """A file's image with its untouched bands set aside, as they were when it was written."""
    return replace(_raster(path, lambda: path.open("rb"), options or ReadOptions()), files=[path])


def open_thz(path: Path, options: ReadOptions) -> Raster:
    return joined(open_split(path, options))


def open_bytes(data: bytes) -> Raster:
    if not data.startswith(container.SIGNATURE):
        raise FileError("the data is not that of a .thz file")
    return joined(_raster("the data", lambda: io.BytesIO(data), ReadOptions()))
