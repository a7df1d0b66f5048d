"""EXIF and XMP, without what would be false of an output: the thumbnail and the orientation."""

import re
import warnings
from dataclasses import replace
from typing import IO, Any

import numpy as np

from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import Pixels, Raster

EXIF_IFD, GPS_IFD = 34665, 34853
PREFIX = b"Exif\0\0"
# Make, model, host, ratings, Windows' titles, and the camera's name, levels and serial number.
CAMERA_TAGS = (271, 272, 316, 18246, 18249, *range(40091, 40096), 50708, 50713, 50714, 50717, 50735)
# Under the names that GDAL gives them, by which a TIFF's are among its header's items.
TEXT_TAGS = {
    "TIFFTAG_IMAGEDESCRIPTION": 270,
    "TIFFTAG_ARTIST": 315,
    "TIFFTAG_COPYRIGHT": 33432,
    "TIFFTAG_DATETIME": 306,
}
_SOFTWARE = 305
_ORIENTATION, _INTEROPERABILITY, _WIDTH, _HEIGHT = 274, 40965, 40962, 40963
_STALE_XMP = re.compile(
    rb"""\s+tiff:Orientation=("[^"]*"|'[^']*')|<(tiff:Orientation|x[am]p:Thumbnails)\b.*?</\2>""",
    re.S,
)
_UNREADABLE = "EXIF data that could not be read"


def tags_in(exif: bytes) -> Any:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif)
    return tags


def _kept(tags: Any, codes: tuple[int, ...]) -> bytes | None:
    from PIL import Image

    kept = Image.Exif()
    kept.update({code: tags[code] for code in codes if code in tags})
    for code in (EXIF_IFD, GPS_IFD):
        # The size is the file's own to say.
        own = tags.get_ifd(code).items()
        if entries := {k: v for k, v in own if k not in (_INTEROPERABILITY, _WIDTH, _HEIGHT)}:
            kept[code] = entries
    return kept.tobytes() if len(kept) else None


def with_exif(header: Header, exif: bytes | None, xmp: bytes | str | None) -> Header:
    """A picture's header with its EXIF, XMP and orientation."""
    header = with_xmp(header, xmp)
    try:
        with warnings.catch_warnings(action="ignore"):
            tags: Any = tags_in(exif) if exif else {}
            if (turn := tags.get(_ORIENTATION)) in range(2, 9):
                header = replace(header, orientation=int(turn))
            return (
                replace(header, exif=_kept(tags, (*CAMERA_TAGS, _SOFTWARE, *TEXT_TAGS.values())))
                if exif
                else header
            )
    except Exception:  # Cameras write all manner of malformed tags, which do the pixels no harm.
        return replace(header, unkept=[*header.unkept, _UNREADABLE])


def with_tiff_exif(header: Header, file: IO[bytes], page: Any) -> Header:
    """A TIFF's header with the EXIF of its page, whose text tags the header has already."""
    from PIL import Image

    tags = Image.Exif()
    tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    try:
        with warnings.catch_warnings(action="ignore"):
            tags.load_from_fp(file, page.offset)
            return replace(header, exif=_kept(tags, (*CAMERA_TAGS, _SOFTWARE)))
    except Exception:
        return replace(header, unkept=[*header.unkept, _UNREADABLE])


def picture_exif(header: Header) -> bytes | None:
    """The EXIF for a picture, with a TIFF's text tags in it."""
    texts = {TEXT_TAGS[name]: text.encode() for _, name, text in header.items if name in TEXT_TAGS}
    if not texts:
        return header.exif
    tags = tags_in(header.exif or b"")
    tags.update(texts)
    return _kept(tags, tuple(tags))


def keeps_items(header: Header) -> list[str]:
    """The name of the items' field, if a picture's EXIF holds them all."""
    are_texts = all(name in TEXT_TAGS for _, name, _ in header.items)
    return ["items"] * (are_texts and not any(band.items for band in header.bands))


def with_xmp(header: Header, xmp: bytes | str | None) -> Header:
    xmp = xmp.encode() if isinstance(xmp, str) else xmp
    return (
        replace(header, xmp=_STALE_XMP.sub(b"", xmp)) if isinstance(xmp, bytes) and xmp else header
    )


def upright(raster: Raster) -> Raster:
    """A picture as a viewer shows it. One that has a place stays as stored, as in a GIS."""
    stored, turn = raster.header, raster.header.orientation
    header = replace(stored, orientation=None)
    if not turn:
        return raster
    if header.place:
        note = "not turned by its EXIF orientation, because its place is that of the stored pixels"
        return replace(raster, header=header, notes=[*raster.notes, note])
    down, across = -1 if turn in (3, 4, 7, 8) else 1, -1 if turn in (2, 3, 6, 7) else 1

    def read(window: Window) -> Pixels:
        parts = (
            None if part is None else (part.swapaxes(0, 1) if turn > 4 else part)[::down, ::across]
            for part in raster.read_all()
        )
        samples, *rest = (p if p is None else np.ascontiguousarray(p[window]) for p in parts)
        assert samples is not None
        return Pixels(samples, *rest)

    if turn > 4:
        per_unit = header.resolution
        resolution = per_unit and (per_unit[1], per_unit[0], per_unit[2])
        header = replace(header, rows=header.columns, columns=header.rows, resolution=resolution)
    return replace(raster, header=header, read=read, block_shape=None)
