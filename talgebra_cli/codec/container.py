"""The .thz file: a header, an index and independent tiles, each under a checksum."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, spans
from talgebra_cli.codec.packing import Cursor, number, section

SIGNATURE = b"\x89THZ\r\n\x1a\n"
VERSION = 1
DTYPES = (
    *("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64"),
)
# A block has at most this many bands, and this many samples beside its overlap.
BLOCK_BANDS, BLOCK_SAMPLES = 512, 2**24
_USUAL_SAMPLES, _SIDE_UNIT, _LONGEST_SIDE = 2**23, 64, 2**14
_START = struct.Struct("<8sHI")
_CHECKSUM = struct.Struct("<I")
_MOST_CHANNELS, _MOST_ARRAYS, _MOST_METADATA = 2**20, 8, 2**28


class NewerFormatError(ValueError):
    """A file of a later version of the format."""


class Tile(NamedTuple):
    window: tuple[slice, slice]
    # The window with one more row and column where the image has them, which hides the seams.
    coded: tuple[slice, slice]


def tile_side(rows: int, columns: int, bands: int) -> int:
    """The side of the largest tiles that keep memory low, and that divide an image evenly."""

    def samples(side: int) -> int:
        return min(side, rows) * min(side, columns) * bands

    longest = max(rows, columns)
    if longest <= _LONGEST_SIDE and samples(longest) <= _USUAL_SAMPLES:
        return longest
    sides = range(_SIDE_UNIT, _LONGEST_SIDE + 1, _SIDE_UNIT)
    side = max((side for side in sides if samples(side) <= _USUAL_SAMPLES), default=_SIDE_UNIT)
    return -(-longest // (-(-longest // side) * _SIDE_UNIT)) * _SIDE_UNIT


@dataclass(frozen=True)
class Layout:
    """An image's size and tiles, with each of its arrays' channels and type."""

    rows: int
    columns: int
    side: int
    arrays: Sequence[tuple[int, str]]

    def __post_init__(self) -> None:
        counts = [channels for channels, _ in self.arrays]
        if not (
            0 < len(counts) <= _MOST_ARRAYS and 0 < min(counts) <= max(counts) <= _MOST_CHANNELS
        ):
            raise ValueError(f"arrays of {counts} channels")
        area = min(self.side, self.rows) * min(self.side, self.columns)
        if not (
            0 < area * min(max(counts), BLOCK_BANDS) <= BLOCK_SAMPLES
            and max(self.rows, self.columns) < 2**31
        ):
            raise ValueError(f"tiles of side {self.side} in {self.rows} x {self.columns} pixels")

    @property
    def grid(self) -> tuple[int, int]:
        return -(-self.rows // self.side), -(-self.columns // self.side)

    @property
    def count(self) -> int:
        return self.grid[0] * self.grid[1]

    def tile(self, index: int) -> Tile:
        starts, sizes = (
            [place * self.side for place in divmod(index, self.grid[1])],
            (self.rows, self.columns),
        )
        (rows, columns), coded = (
            [
                slice(start, min(start + self.side + more, size))
                for start, size in zip(starts, sizes, strict=True)
            ]
            for more in (0, 1)
        )
        return Tile((rows, columns), (coded[0], coded[1]))

    def tiles_under(self, window: tuple[slice, slice]) -> Iterator[int]:
        down, across = (
            range(span.start // self.side, -(-span.stop // self.side)) for span in window
        )
        return (row * self.grid[1] + column for row in down for column in across)


def band_groups(channels: int) -> list[slice]:
    """The channels of each of an array's blocks."""
    return spans(channels, -(-channels // -(-channels // BLOCK_BANDS)))


def _checked(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def header_bytes(layout: Layout, metadata: bytes) -> bytes:
    numbers = [layout.rows, layout.columns, layout.side, len(layout.arrays)]
    numbers += [n for channels, dtype in layout.arrays for n in (channels, DTYPES.index(dtype))]
    body = b"".join(map(number, numbers)) + zlib.compress(metadata, 9, wbits=-15)
    return _checked(_START.pack(SIGNATURE, VERSION, len(body)) + body)


def tile_bytes(blocks: Iterable[bytes]) -> bytes:
    return b"".join(map(section, blocks))


def overhead(layout: Layout, metadata: bytes) -> int:
    """A file's bytes beside its tiles'."""
    return len(header_bytes(layout, metadata)) + 8 * layout.count + _CHECKSUM.size


def write(file: IO[bytes], layout: Layout, metadata: bytes, tiles: Sequence[bytes]) -> None:
    file.write(header_bytes(layout, metadata))
    index = np.array([(len(tile), zlib.crc32(tile)) for tile in tiles], "<u4")
    file.write(_checked(index.tobytes()))
    file.writelines(tiles)


class Contents(NamedTuple):
    """A file's header and index. Reading one raises ValueError for a file that is not sound."""

    layout: Layout
    metadata: bytes
    # Where each tile starts, and then where the last one ends.
    starts: Array
    checksums: Array

    @classmethod
    def of(cls, file: IO[bytes]) -> "Contents":
        size, _ = file.seek(0, 2), file.seek(0)

        def part(length: int, name: str, before: bytes = b"") -> bytes:
            if file.tell() + length + _CHECKSUM.size > size:
                raise ValueError(f"it ends inside its {name}")
            data = file.read(length)
            if _checked(before + data)[-_CHECKSUM.size :] != file.read(_CHECKSUM.size):
                raise ValueError(f"its {name} fails its checksum")
            return data

        start = file.read(_START.size)
        if len(start) < _START.size:
            raise ValueError("it ends inside its header")
        signature, version, length = _START.unpack(start)
        if signature != SIGNATURE:
            raise ValueError("its signature is altered, as by a transfer in text mode")
        if version > VERSION:
            raise NewerFormatError(version)
        cursor = Cursor(part(length, "header", start))
        rows, columns, side, count = (cursor.number() for _ in range(4))
        pairs = [(cursor.number(), cursor.number()) for _ in range(min(count, _MOST_ARRAYS + 1))]
        if not version or any(code >= len(DTYPES) for _, code in pairs):
            raise ValueError("its header is out of range")
        layout = Layout(rows, columns, side, [(channels, DTYPES[code]) for channels, code in pairs])
        metadata = zlib.decompressobj(-15).decompress(cursor.take(), _MOST_METADATA)
        index = np.frombuffer(part(8 * layout.count, "index"), "<u4").reshape(-1, 2)
        starts = np.append(0, index[:, 0].cumsum(dtype=np.int64)) + file.tell()
        if starts[-1] != size:
            raise ValueError(f"it has {size:,} bytes where its index says {starts[-1]:,}")
        return cls(layout, metadata, starts, index[:, 1])

    def tile(self, file: IO[bytes], index: int) -> bytes:
        file.seek(self.starts[index])
        data = file.read(self.starts[index + 1] - self.starts[index])
        if zlib.crc32(data) != self.checksums[index]:
            raise ValueError(f"tile {index + 1} fails its checksum")
        return data
