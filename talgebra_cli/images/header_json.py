"""A header as JSON, for the files that store one. Fields at their defaults are left out."""

import base64
import dataclasses
import math
from typing import Any

import numpy as np

from talgebra_cli.images.header import Band, Header, Place, Stack
from talgebra_cli.images.nodata import as_sample

_BYTES_FIELDS = ("icc", "exif", "xmp", "png_colour", "png_text")


def to_json(value: Any) -> Any:
    """A header, or any part of one, as plain lists, dictionaries, text and numbers."""
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if getattr(value, field.name) not in (field.default, {}, [])
        }
        if "nodata" in fields:
            fields["nodata"] = repr(fields["nodata"])  # JSON has no NaN.
        return to_json(fields)
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def _restored(fields: dict[str, Any]) -> dict[str, Any]:
    """Header fields with their bytes and parts as objects again."""
    fields = dict(fields)
    for name, value in fields.items():
        if value is not None and name in _BYTES_FIELDS:
            fields[name] = base64.b64decode(value)
        elif value is not None and name in ("place", "stack"):
            fields[name] = (Place if name == "place" else Stack)(**value)
        elif name == "companions":
            fields[name] = {key: base64.b64decode(text) for key, text in value.items()}
    return fields


def from_json(fields: dict[str, Any]) -> Header:
    """The header that `to_json` gave. Raises ValueError, TypeError or KeyError if it is none."""
    if np.dtype(fields["dtype"]).kind not in "iuf":
        raise ValueError(f"samples of type {fields['dtype']}")

    def bands(name: str) -> tuple[Band, ...]:
        return tuple(
            dataclasses.replace(
                Band(**band),
                nodata=as_sample(band.get("nodata"), band.get("dtype") or fields["dtype"]),
                own=_restored(band.get("own", {})),
            )
            for band in fields.get(name, ())
        )

    band_shape = fields.get("band_shape")
    header = dataclasses.replace(
        Header(**_restored(fields)),
        bands=bands("bands"),
        untouched=bands("untouched"),
        band_shape=None if band_shape is None else tuple(band_shape),
    )
    if min(header.shape) < 1 or math.prod(header.shape[2:]) != len(header.bands):
        raise ValueError(f"an image of shape {header.shape} with {len(header.bands)} bands")
    header.joined()  # Fails if the untouched bands and their places do not match.
    return header
