"""What a TIFF's tags say about its pixels."""

import contextlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from talgebra_cli.images.formats import exif
from talgebra_cli.images.formats.tiff import geotiff
from talgebra_cli.images.gdal import metadata
from talgebra_cli.images.header import CENTIMETRE, Band, Header
from talgebra_cli.images.nodata import as_sample

PHOTOMETRICS = {"white-is-zero": 0, "grey": 1, "rgb": 2, "cmyk": 5, "lab": 8}
GDAL_METADATA, GDAL_NODATA, ORIENTATION, XMP = 42112, 42113, 274, 700
# Besides those below 700, which lay out the pixels or are read here: the tags that are kept, those
# of volumes and LERC, and ImageJ's.
_KNOWN = (
    *(
        XMP,
        GDAL_METADATA,
        GDAL_NODATA,
        33432,
        34675,
        exif.EXIF_IFD,
        exif.GPS_IFD,
        *exif.CAMERA_TAGS,
    ),
    *(*geotiff.TAG_TYPES, 32995, 32996, 32997, 32998, 50674, 50838, 50839),
)

_PER_CENTIMETRE = {
    "nm": 1e7,
    "micron": 1e4,
    "um": 1e4,
    "µm": 1e4,
    "\\u00B5m": 1e4,
    "mm": 10,
    "cm": 1,
}


def nodata_of(page: Any, dtype: str) -> float | int | None:
    with contextlib.suppress(ValueError):
        text = page.tags.valueof(GDAL_NODATA)
        return as_sample(text and str(text).replace(",", "."), dtype)
    return None


def _ome_pixels(tiff: Any) -> ElementTree.Element | None:
    return ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels") if tiff.is_ome else None


def _resolution(tiff: Any, page: Any) -> tuple[float, float, int] | None:
    ome = _ome_pixels(tiff)
    if ome is not None and (unit := _PER_CENTIMETRE.get(ome.get("PhysicalSizeXUnit", "µm"))):
        sizes = [float(ome.get(f"PhysicalSize{axis}", 0)) for axis in "XY"]
        if all(sizes):
            return unit / sizes[0], unit / sizes[1], CENTIMETRE
    fractions = [page.tags.valueof(code) for code in (282, 283)]
    if not all(isinstance(pair, tuple) and len(pair) == 2 and all(pair) for pair in fractions):
        return None
    across, down = (top / bottom for top, bottom in fractions)
    if scale := _PER_CENTIMETRE.get((tiff.imagej_metadata or {}).get("unit", "")):
        return across * scale, down * scale, CENTIMETRE
    code = int(page.tags.valueof(296, 2))
    return (
        None
        if code not in (1, 2, 3) or (code == 1 and across == down == 1)
        else (across, down, code)
    )


def _unkept(tiff: Any, page: Any) -> list[str]:
    names = [tag.name for tag in page.tags if tag.code > XMP and tag.code not in _KNOWN]
    shaped = [
        key
        for each in tiff.shaped_metadata or ()
        for key in each
        if key not in ("shape", "truncated")
    ]
    return [
        *[f"the TIFF tags {', '.join(names)}"] * bool(names),
        *[f"tifffile's description ({', '.join(dict.fromkeys(shaped))})"] * bool(shaped),
    ]


def describe(tiff: Any, page: Any, dtype: str, channels: int, bits: int) -> Header:
    """The header as if every channel were a band. `bits` is the depth of the deepest page."""
    texts = [("", name, page.tags.valueof(code)) for name, code in exif.TEXT_TAGS.items()]
    # These descriptions lay out the pages, and would be false of the output.
    texts = texts[1:] if tiff.is_imagej or tiff.is_ome or tiff.is_shaped else texts
    is_short = np.dtype(dtype).kind == "u" and bits < 8 * np.dtype(dtype).itemsize
    senses = {code: name for name, code in PHOTOMETRICS.items()} | {6: "rgb"}
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    header = Header(
        "tiff",
        page.imagelength,
        page.imagewidth,
        dtype,
        (Band(nodata=nodata_of(page, dtype)),) * channels,
        maximum=2 ** int(bits) - 1 if is_short else None,
        # tifffile reports white-is-zero where the tag is missing.
        photometric=senses.get(page.tags.valueof(262), "grey"),
        geotiff=geotiff.tags_of(page),
        resolution=_resolution(tiff, page),
        icc=page.iccprofile if isinstance(page.iccprofile, bytes) else None,
        orientation=orientation if 2 <= orientation <= 8 else None,
        items=[item for item in texts if isinstance(item[2], str) and item[2]],
        is_compressed=page.compression != 1,
        unkept=_unkept(tiff, page),
    )
    header = exif.with_xmp(header, page.tags.valueof(XMP))
    if any(code in page.tags for code in (exif.EXIF_IFD, exif.GPS_IFD, *exif.CAMERA_TAGS)):
        with Path(page.parent.filehandle.path).open("rb") as file:
            header = exif.with_tiff_exif(header, file, page)
    xml = page.tags.valueof(GDAL_METADATA)
    return metadata.with_entries(header, metadata.tag_entries(xml if isinstance(xml, str) else ""))
