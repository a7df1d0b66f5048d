"""Write EXIF to a TIFF, although tifffile cannot write EXIF's sub-directories.

The page gets a placeholder tag for each pointer. Afterwards the directories are added at the
file's end, and the placeholders are turned into pointers to them.
"""

import numbers
import os
import struct
from typing import Any

from talgebra_cli.images.formats.exif import SUBDIRECTORY_TAGS, tags_in
from talgebra_cli.images.formats.tiff.extra_tag import ExtraTag

# Fixed by TIFF. A directory is a count, that many entries, and the offset of the next directory.
# An entry has the tag's code, its type, the number of values, and a field with the values if they
# fit, or else with their offset.
_CLASSIC_COUNT_BYTES = 2
_CLASSIC_ENTRY = struct.Struct("<HHI4s")
_BIGTIFF_ENTRY = struct.Struct("<HHQ8s")
_BIGTIFF_WORD = struct.Struct("<Q")  # A count, an offset, or an entry's field.
_MAX_SHORT = 65535  # The largest value of TIFF's type SHORT.
# The header of a classic little-endian file, from which Pillow takes the byte order.
_LITTLE_ENDIAN_HEADER = b"II*\0\0\0\0\0"


def _placeholder_code(pointer_code: int) -> int:
    """tifffile refuses a pointer's own code. The one before it sorts to the same position."""
    return pointer_code - 1


def _as_extra_tag(code: int, value: Any) -> ExtraTag:
    """Convert a value from Pillow, which is text, bytes, integers or fractions, for writing."""
    if isinstance(value, str):
        return ExtraTag.text(code, value.encode("latin-1", "replace"))
    if isinstance(value, bytes):
        return ExtraTag(code, "B", len(value), value)
    values = value if isinstance(value, tuple) else (value,)
    if all(isinstance(number, numbers.Integral) for number in values):
        return ExtraTag(code, "H" if max(values) <= _MAX_SHORT else "I", len(values), values)
    terms = [term for fraction in values for term in (fraction.numerator, fraction.denominator)]
    return ExtraTag(code, "2I", len(values), terms)


def page_tags(exif: bytes, *, is_bigtiff: bool) -> list[ExtraTag]:
    """The tags of EXIF's main directory, with a placeholder for each pointer."""
    offset_type = "Q" if is_bigtiff else "I"
    tags = []
    for code, value in tags_in(exif).items():
        if code in SUBDIRECTORY_TAGS:
            tags.append(ExtraTag(_placeholder_code(code), offset_type, value_count=1, value=0))
        else:
            tags.append(_as_extra_tag(code, value))
    return tags


def _as_bigtiff(directory: bytes, offset: int) -> bytes:
    """Convert a classic directory, laid out for offset 0, to a BigTIFF one at this offset.

    Older versions of Pillow write only the classic form.
    """
    import tifffile

    entry_count = int.from_bytes(directory[:_CLASSIC_COUNT_BYTES], "little")
    classic_entries = directory[_CLASSIC_COUNT_BYTES:][: entry_count * _CLASSIC_ENTRY.size]
    # Values that fit no entry follow the count, the entries and the next directory's offset.
    long_values_offset = offset + 2 * _BIGTIFF_WORD.size + entry_count * _BIGTIFF_ENTRY.size
    entries = b""
    long_values = b""
    for code, tag_type, value_count, field in _CLASSIC_ENTRY.iter_unpack(classic_entries):
        size = value_count * struct.calcsize(tifffile.TIFF.DATA_FORMATS[tag_type])
        if size <= len(field):
            value = field
        else:
            start = int.from_bytes(field, "little")
            value = directory[start : start + size]
        if size <= _BIGTIFF_WORD.size:
            new_field = value
        else:
            new_field = _BIGTIFF_WORD.pack(long_values_offset + len(long_values))
            long_values += value + bytes(size % 2)  # Offsets must be even.
        entries += _BIGTIFF_ENTRY.pack(code, tag_type, value_count, new_field)
    no_next_directory = _BIGTIFF_WORD.pack(0)
    return _BIGTIFF_WORD.pack(entry_count) + entries + no_next_directory + long_values


def add_directories(page: Any, exif: bytes) -> None:
    """Append EXIF's sub-directories, and point the page's placeholders to them.

    The page's file must be little-endian, and open for writing.
    """
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    file = page.parent.filehandle
    tags = tags_in(exif)
    for pointer_code in SUBDIRECTORY_TAGS:
        placeholder = page.tags.get(_placeholder_code(pointer_code))
        if not placeholder:
            continue
        directory = ImageFileDirectory_v2(_LITTLE_ENDIAN_HEADER, group=pointer_code)
        directory.update(tags.get_ifd(pointer_code))
        file.seek(0, os.SEEK_END)
        file.write(bytes(file.tell() % 2))  # Offsets must be even.
        offset = file.tell()
        if page.parent.is_bigtiff:
            file.write(_as_bigtiff(directory.tobytes(), offset))
        else:
            file.write(directory.tobytes(offset))
        placeholder.overwrite(offset)
        # An entry begins with its tag's code.
        file.seek(placeholder.offset)
        file.write(struct.pack("<H", pointer_code))
