"""EXIF in a TIFF that tifffile writes, which has no sub-directories of its own.

The page gets a stand-in for each pointer. Afterwards the directories are added at the file's end,
and the stand-ins are turned into pointers to them.
"""

import numbers
import struct
from typing import Any

from talgebra_cli.images.formats.exif import EXIF_IFD, GPS_IFD, tags_in
from talgebra_cli.images.formats.tiff.geotiff import Tag


def _tag(code: int, value: Any) -> Tag:
    if isinstance(value, str):
        return code, "s", 0, value.encode("latin-1", "replace"), True
    if isinstance(value, bytes):
        return code, "B", len(value), value, True
    values = value if isinstance(value, tuple) else (value,)
    if all(isinstance(each, numbers.Integral) for each in values):
        return code, "H" if max(values) < 2**16 else "I", len(values), values, True
    pairs = [part for each in values for part in (each.numerator, each.denominator)]
    return code, "2I", len(values), pairs, True


def page_tags(exif: bytes, *, is_bigtiff: bool) -> list[Tag]:
    """The tags for the page itself. A stand-in's code is one less than its pointer's."""
    return [
        (code - 1, "Q" if is_bigtiff else "I", 1, 0, True)
        if code in (EXIF_IFD, GPS_IFD)
        else _tag(code, value)
        for code, value in tags_in(exif).items()
    ]


def _as_bigtiff(directory: bytes, place: int) -> bytes:
    """A directory that was laid out for offset 0, in BigTIFF's form, which older Pillows lack."""
    import tifffile

    count = int.from_bytes(directory[:2], "little")
    entries, values = struct.pack("<Q", count), b""
    for code, kind, items, field in struct.iter_unpack("<HHI4s", directory[2 : 2 + 12 * count]):
        size = items * struct.calcsize(tifffile.TIFF.DATA_FORMATS[kind])
        value = field if size <= 4 else directory[int.from_bytes(field, "little") :][:size]
        if size > 8:
            offset = place + 16 + 20 * count + len(values)
            values += value + bytes(size % 2)
            value = struct.pack("<Q", offset)
        entries += struct.pack("<HHQ8s", code, kind, items, value)
    return entries + bytes(8) + values


def add_directories(page: Any, exif: bytes) -> None:
    """Finish a page of a little-endian file that is open for writing."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    file, tags = page.parent.filehandle, tags_in(exif)
    for code in (EXIF_IFD, GPS_IFD):
        if stand_in := page.tags.get(code - 1):
            directory = ImageFileDirectory_v2(b"II*\0" + bytes(4), group=code)
            directory.update(tags.get_ifd(code))
            file.seek(0, 2)
            file.write(bytes(file.tell() % 2))
            place = file.tell()
            is_big = page.parent.is_bigtiff
            file.write(
                _as_bigtiff(directory.tobytes(), place) if is_big else directory.tobytes(place)
            )
            stand_in.overwrite(place)
            file.seek(stand_in.offset)
            file.write(struct.pack("<H", code))
