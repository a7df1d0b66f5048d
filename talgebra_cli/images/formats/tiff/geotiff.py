"""A TIFF's georeferencing tags, carried as they are. What they mean is left to GDAL.

They are held as in `Header.geotiff`: by the tag's code as text, with a string or a list of numbers.
"""

import io
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from talgebra_cli.images.formats.tag_codes import TagCode
from talgebra_cli.images.formats.tiff.extra_tag import ExtraTag

# Each tag's TIFF type, as a struct code.
TAG_TYPES: dict[int, str] = {
    TagCode.MODEL_PIXEL_SCALE: "d",
    TagCode.MODEL_TIEPOINT: "d",
    TagCode.MODEL_TRANSFORMATION: "d",
    TagCode.GEO_KEY_DIRECTORY: "H",
    TagCode.GEO_DOUBLE_PARAMS: "d",
    TagCode.GEO_ASCII_PARAMS: "s",
    TagCode.RPC_COEFFICIENTS: "d",
}


def tags_of(page: Any) -> dict[str, Any]:
    """Read a page's georeferencing tags."""
    tags: dict[str, Any] = {}
    for code, tag_type in TAG_TYPES.items():
        tag = page.tags.get(code)
        if not tag:
            continue
        if tag_type == "s":
            # tifffile strips the text, which would shift the keys that point into it.
            file = page.parent.filehandle
            file.seek(tag.valueoffset)
            tags[str(code)] = file.read(tag.count).rstrip(b"\0").decode("latin-1")
        else:
            tags[str(code)] = np.ravel(tag.value).tolist()
    return tags


def tags_in(file: IO[bytes]) -> dict[str, Any]:
    """Read the georeferencing tags of a TIFF file's first page."""
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        return tags_of(tiff.pages.first)


def as_extra_tags(tags: Mapping[str, Any]) -> list[ExtraTag]:
    """Convert the tags that are not empty for writing."""
    extra_tags = []
    for code_text, value in tags.items():
        if not value:
            continue
        code = int(code_text)
        if isinstance(value, str):
            extra_tags.append(ExtraTag.text(code, value.encode("latin-1", "replace")))
        else:
            extra_tags.append(ExtraTag(code, TAG_TYPES[code], len(value), value))
    return extra_tags


def one_pixel(tags: Mapping[str, Any]) -> bytes:
    """A TIFF file of one pixel with these tags, from which GDAL can say what they mean."""
    import tifffile

    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), np.uint8), extratags=as_extra_tags(tags))
    return file.getvalue()
