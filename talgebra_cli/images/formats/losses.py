"""What a header carries, field by field, so that no output can drop any of it unsaid."""

import dataclasses
from collections.abc import Callable
from typing import Any

from talgebra_cli.images.formats.companions import WAVELENGTH_NAMES
from talgebra_cli.images.formats.envi_header import PLACE_FIELDS
from talgebra_cli.images.header import Band, Header

# Fields that lay out the samples or say how they were read. Every other field is metadata.
_NOT_METADATA = {
    *("format", "rows", "columns", "dtype", "bands", "band_shape", "untouched", "untouched_at"),
    *("transparent_is_nodata", "geotiff", "is_compressed", "variable", "matlab_class", "encoding"),
    *("unkept", "file", "source_format"),
}
# What a warning calls each. A field with no row here is called by its name.
WORDS = {
    "place": "georeferencing",
    "nodata": "the nodata value",
    "has_mask": "the mask",
    "wavelength": "wavelengths",
    "wavelength_units": "the wavelengths' unit",
    "fwhm": "band widths",
    "name": "band names",
    "scale": "scale and offset",
    "offset": "scale and offset",
    "unit": "band units",
    "role": "which bands are no measurements",
    "colour": "the bands' colours",
    "icc": "the ICC profile",
    "orientation": "the orientation tag",
    "alpha": "the alpha flag (alpha becomes the last band)",
    "photometric": "the colour model",
    "maximum": "the bit depth",
    "resolution": "the resolution",
    "stack": "the stack's axes and calibration",
    "exif": "EXIF and GPS data",
    "xmp": "XMP data",
    "png_colour": "PNG's colour chunks",
    "png_text": "PNG's text",
    "companions": "the arrays beside the image",
    "envi": "other ENVI header fields",
    "items": "other metadata",
    "own": "each band file's own metadata",
}
# Where not every value of a field says something.
_SAYS_SOMETHING: dict[str, Callable[[Any], object]] = {
    "nodata": lambda value: value is not None,
    "scale": lambda value: value not in (None, 1),
    "colour": lambda value: value not in (None, "Gray", "Undefined"),
    "photometric": lambda value: value not in (None, "grey", "rgb"),
    "companions": lambda arrays: any(name.lower() not in WAVELENGTH_NAMES for name in arrays),
    "envi": lambda fields: fields.keys() - {"interleave", "bbl", *PLACE_FIELDS},
}


def _fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in _NOT_METADATA]


METADATA = frozenset((*_fields(Header), *_fields(Band)))


def carried(header: Header) -> list[str]:
    """The metadata fields that say something in this header or its bands."""
    owners: list[tuple[str, list[Any]]] = [(name, [header]) for name in _fields(Header)]
    bands = list({id(band): band for band in header.bands}.values())
    found = {
        name
        for name, each in [*owners, *((name, bands) for name in _fields(Band))]
        if any(_SAYS_SOMETHING.get(name, bool)(getattr(owner, name)) for owner in each)
    }
    return [name for name in dict.fromkeys([*WORDS, *sorted(found)]) if name in found]
