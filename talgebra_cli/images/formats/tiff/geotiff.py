"""A TIFF's georeferencing tags, carried as they are. What they mean is left to GDAL."""

import io
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

Tag = tuple[int, str, int, Any, bool]

# Each tag's TIFF type, as a struct code.
TAG_TYPES = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 50844: "d"}


def tags_of(page: Any) -> dict[str, Any]:
    tags: dict[str, Any] = {}
    for code, kind in TAG_TYPES.items():
        if (tag := page.tags.get(code)) and kind == "s":
            # tifffile strips the text, which would shift the keys that point into it.
            page.parent.filehandle.seek(tag.valueoffset)
            tags[str(code)] = page.parent.filehandle.read(tag.count).rstrip(b"\0").decode("latin-1")
        elif tag:
            tags[str(code)] = np.ravel(tag.value).tolist()
    return tags


def tags_in(file: IO[bytes]) -> dict[str, Any]:
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        return tags_of(tiff.pages.first)


def as_extra_tags(tags: Mapping[str, Any]) -> list[Tag]:
    """The tags as tifffile writes them."""
    return [
        (int(code), "s", 0, value.encode("latin-1", "replace"), True)
        if isinstance(value, str)
        else (int(code), TAG_TYPES[int(code)], len(value), value, True)
        for code, value in tags.items()
        if value
    ]


def one_pixel(tags: Mapping[str, Any]) -> bytes:
    """A TIFF file of one pixel with these tags."""
    import tifffile

    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), np.uint8), extratags=as_extra_tags(tags))
    return file.getvalue()
