"""Read a variable's attributes, and put what the CF conventions say of them into a header."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.variables.stores import Attributes, Variable
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.nodata import as_sample

# The attributes that may give the nodata value, in order of precedence.
_FILL_NAMES = ("_FillValue", "missing_value", "Data_Ignore_Value", "data ignore value", "nodata")
_RANGE_NAMES = ("valid_range", "valid_min", "valid_max")
# Attributes that are read into fields of the header, or that would be false of an output.
_NOT_ITEMS = (
    *_FILL_NAMES,
    *_RANGE_NAMES,
    "scale_factor",
    "add_offset",
    "units",
    "grid_mapping",
    "coordinates",
    "spatial_ref",
    "geotransform",
    "actual_range",
    "Conventions",
)
# A limit of our own: an attribute of more values than this is not copied to an output.
_MAX_VALUES = 4096


def texts_of(value: Any) -> list[str]:
    """Each element of a scalar or an array, as text."""
    return [
        element.decode(errors="replace") if isinstance(element, bytes) else str(element)
        for element in np.ravel(value)
    ]


def text_attribute(attrs: Attributes, *names: str) -> str | None:
    """The first value of the first of these attributes that has any, as text."""
    for name in names:
        if texts := texts_of(attrs.get(name, ())):
            return texts[0]
    return None


def number_attribute(attrs: Attributes, *names: str) -> float | None:
    text = text_attribute(attrs, *names)
    return None if text is None else float(text)


def floats(values: Any) -> list[float]:
    """The numbers of a `Variable` or an array; an empty list for None."""
    if values is None:
        return []
    if isinstance(values, Variable):
        values = values.values()
    numbers = np.ravel(values) * 1  # The product turns booleans into integers.
    # By way of text, so that float32's 450.1 stays 450.1.
    return [float(str(number)) for number in numbers]


def with_band_values(header: Header, field: str, values: Sequence[Any]) -> Header:
    """Set one field of every band, if there is exactly one value for each."""
    if len(values) != len(header.bands):
        return header
    bands = tuple(
        replace(band, **{field: value}) for band, value in zip(header.bands, values, strict=True)
    )
    return replace(header, bands=bands)


def with_good_band_flags(header: Header, flags: Any) -> Header:
    """Mark as bad each band whose flag is zero."""
    return with_band_values(header, "role", [None if is_good else "bad" for is_good in flags])


def as_unsigned(values: Array, variable: Variable) -> Array:
    """Reinterpret signed integers as unsigned, if netCDF's `_Unsigned` says that they are."""
    is_unsigned = (text_attribute(variable.attrs, "_Unsigned") or "").lower() == "true"
    if is_unsigned and values.dtype.kind == "i":
        return values.astype(f"u{variable.dtype.itemsize}")
    return values


def valid_range(variable: Variable) -> tuple[Any, Any] | None:
    """The least and the greatest stored value that is data, if the attributes say so."""
    attrs = variable.attrs
    if not any(name in attrs for name in _RANGE_NAMES):
        return None
    separate_ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    ends = attrs.get("valid_range", separate_ends)
    if np.shape(ends)[:1] != (2,):
        return None
    low, high = (as_unsigned(np.ravel(end), variable)[0] for end in ends)
    # Beside packed integers, a range of floats is in the unpacked units.
    is_unpacked = variable.dtype.kind != "f" and any(
        np.isfinite(end) and end.dtype.kind == "f" for end in (low, high)
    )
    if is_unpacked or low.dtype.kind not in "iuf":
        return None
    return low, high


def _fill_text(variable: Variable) -> str | None:
    """A variable's nodata value, as text."""
    declared = (variable.attrs[name] for name in _FILL_NAMES if name in variable.attrs)
    fill = next(declared, variable.default_fill)
    if fill is None:
        return None
    return texts_of(as_unsigned(np.ravel(fill), variable))[0]


def with_cf_attributes(header: Header, variable: Variable) -> Header:
    """Give a header the type, nodata value, scale, offset and unit of the CF conventions."""
    dtype = as_unsigned(np.zeros(0, header.dtype), variable).dtype.name
    band = Band(
        nodata=as_sample(_fill_text(variable), dtype),
        scale=number_attribute(variable.attrs, "scale_factor"),
        offset=number_attribute(variable.attrs, "add_offset"),
        unit=text_attribute(variable.attrs, "units"),
    )
    return replace(header, dtype=dtype, bands=(band,) * len(header.bands))


def with_items(header: Header, *attribute_sets: Attributes) -> Header:
    """Make other attributes the header's items. Of two with one name, the later wins."""
    text_by_name = {}
    unkept = list(header.unkept)
    for attrs in attribute_sets:
        for name, value in attrs.items():
            if name.startswith("_") or name in _NOT_ITEMS:
                continue
            if isinstance(value, dict):
                texts = [json.dumps(value)]
            else:
                texts = texts_of(np.array(value, object))
            if len(texts) > _MAX_VALUES:
                unkept.append(f"the attribute {name}")
            elif len(texts) == 1:
                text_by_name[name] = texts[0]
            elif texts:
                text_by_name[name] = "{" + ",".join(texts) + "}"  # As GDAL writes a list.
    items = [("", name, text) for name, text in text_by_name.items()]
    return replace(header, items=items, unkept=unkept)
