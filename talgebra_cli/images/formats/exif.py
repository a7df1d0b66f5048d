"""EXIF and XMP, without what would be false of an output: the thumbnail and the orientation."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

from talgebra_cli.images.formats.orientation import TURNED_ORIENTATIONS
from talgebra_cli.images.formats.tag_codes import TagCode
from talgebra_cli.images.header import Header

# What a JPEG, and Pillow, put before the EXIF data itself.
PREFIX = b"Exif\0\0"
# The tags that point to the directories on the exposure and on the GPS position.
SUBDIRECTORY_TAGS = (TagCode.EXIF_IFD, TagCode.GPS_IFD)
# The tags of the main directory that describe the camera and the photograph.
CAMERA_TAGS = (
    TagCode.MAKE,
    TagCode.MODEL,
    TagCode.HOST_COMPUTER,
    TagCode.RATING,
    TagCode.RATING_PERCENT,
    TagCode.XP_TITLE,
    TagCode.XP_COMMENT,
    TagCode.XP_AUTHOR,
    TagCode.XP_KEYWORDS,
    TagCode.XP_SUBJECT,
    TagCode.UNIQUE_CAMERA_MODEL,
    TagCode.BLACK_LEVEL_REPEAT_DIM,
    TagCode.BLACK_LEVEL,
    TagCode.WHITE_LEVEL,
    TagCode.CAMERA_SERIAL_NUMBER,
)
# The text tags, by GDAL's names. A TIFF's are in `Header.items` under these names.
TEXT_TAGS = {
    "TIFFTAG_IMAGEDESCRIPTION": TagCode.IMAGE_DESCRIPTION,
    "TIFFTAG_ARTIST": TagCode.ARTIST,
    "TIFFTAG_COPYRIGHT": TagCode.COPYRIGHT,
    "TIFFTAG_DATETIME": TagCode.DATE_TIME,
}
# Dropped from the sub-directories: an offset into the input, and a size that may change.
_STALE_TAGS = (TagCode.INTEROPERABILITY_IFD, TagCode.PIXEL_X_DIMENSION, TagCode.PIXEL_Y_DIMENSION)
# In XMP: the orientation as an attribute, or the orientation or the thumbnails as an element.
_STALE_XMP = re.compile(
    rb"""\s+tiff:Orientation=("[^"]*"|'[^']*')|<(tiff:Orientation|x[am]p:Thumbnails)\b.*?</\2>""",
    re.DOTALL,
)
_UNREADABLE = "EXIF data that could not be read"


def tags_in(exif: bytes) -> Any:
    """Parse EXIF data into Pillow's `Exif`, a mapping from tag codes to values."""
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif)
    return tags


def _exif_bytes(tags: Any, codes: Sequence[int]) -> bytes | None:
    """Serialise these tags of a Pillow `Exif`, and its sub-directories; None if there are none."""
    from PIL import Image

    kept = Image.Exif()
    kept.update({code: tags[code] for code in codes if code in tags})
    for pointer in SUBDIRECTORY_TAGS:
        directory = tags.get_ifd(pointer)
        entries = {code: value for code, value in directory.items() if code not in _STALE_TAGS}
        if entries:
            kept[pointer] = entries
    return kept.tobytes() if len(kept) else None


def with_exif(header: Header, exif: bytes | None, xmp: bytes | str | None) -> Header:
    """Add a picture's EXIF, XMP and orientation to its header."""
    header = with_xmp(header, xmp)
    if not exif:
        return header
    try:
        with warnings.catch_warnings(action="ignore"):
            tags = tags_in(exif)
            orientation = tags.get(TagCode.ORIENTATION)
            if orientation in TURNED_ORIENTATIONS:
                header = replace(header, orientation=int(orientation))
            codes = (*CAMERA_TAGS, TagCode.SOFTWARE, *TEXT_TAGS.values())
            return replace(header, exif=_exif_bytes(tags, codes))
    except Exception:  # Cameras write all manner of malformed tags, which do the pixels no harm.
        return replace(header, unkept=[*header.unkept, _UNREADABLE])


def with_tiff_exif(header: Header, file: IO[bytes], page: Any) -> Header:
    """Add the EXIF of a tifffile page to its header, whose items have the text tags already."""
    from PIL import Image

    tags = Image.Exif()
    tags.endian = page.parent.byteorder
    tags.bigtiff = page.parent.is_bigtiff
    try:
        with warnings.catch_warnings(action="ignore"):
            tags.load_from_fp(file, page.offset)
            return replace(header, exif=_exif_bytes(tags, (*CAMERA_TAGS, TagCode.SOFTWARE)))
    except Exception:  # As in `with_exif`.
        return replace(header, unkept=[*header.unkept, _UNREADABLE])


def picture_exif(header: Header) -> bytes | None:
    """The EXIF to write to a picture: the header's, with any text tags from its items."""
    texts = {TEXT_TAGS[name]: text.encode() for _, name, text in header.items if name in TEXT_TAGS}
    if not texts:
        return header.exif
    tags = tags_in(header.exif or b"")
    tags.update(texts)
    return _exif_bytes(tags, tuple(tags))


def keeps_items(header: Header) -> list[str]:
    """["items"] if a picture's EXIF can store all of the header's items, or else an empty list."""
    are_all_text_tags = all(name in TEXT_TAGS for _, name, _ in header.items)
    if are_all_text_tags and not any(band.items for band in header.bands):
        return ["items"]
    return []


def with_xmp(header: Header, xmp: bytes | str | None) -> Header:
    """Add an XMP packet to a header, without its orientation and thumbnails."""
    if isinstance(xmp, str):
        xmp = xmp.encode()
    # A damaged tag may have any type.
    if not isinstance(xmp, bytes) or not xmp:
        return header
    return replace(header, xmp=_STALE_XMP.sub(b"", xmp))
