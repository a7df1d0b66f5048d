"""Where an image lies in a file of variables, and what the usual attributes say of it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.variables.stores import Variable
from talgebra_cli.images.gdal.place import wkt_of
from talgebra_cli.images.header import Band, Header, Place
from talgebra_cli.images.nodata import as_sample

_POINTS_A_SIDE = 12
_FILL_VALUES = ("_FillValue", "missing_value", "Data_Ignore_Value", "data ignore value", "nodata")
# Attributes that are read into the header, or that would be false of an output.
_READ = (
    *(
        *_FILL_VALUES,
        "scale_factor",
        "add_offset",
        "units",
        "valid_range",
        "valid_min",
        "valid_max",
    ),
    *("grid_mapping", "coordinates", "spatial_ref", "geotransform", "actual_range", "Conventions"),
)
_MOST_VALUES = 4096

Attributes = Mapping[str, Any]


class Layout(NamedTuple):
    """The variables whose bands make up an image, each with `order` for rows, columns and bands."""

    names: Sequence[str]
    order: Sequence[int]
    header: Header
    notes: Sequence[str] = ()
    # Whether the rows, and each variable's bands, are stored last first.
    flips_rows: bool = False
    flips_bands: bool = False


def texts_of(value: Any) -> list[str]:
    items = np.ravel(value)
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def attribute(attrs: Attributes, *names: str) -> str | None:
    """The first of these attributes that is there, as text."""
    return next((text for name in names for text in texts_of(attrs.get(name, ()))[:1]), None)


def number(attrs: Attributes, *names: str) -> float | None:
    text = attribute(attrs, *names)
    return None if text is None else float(text)


def floats(values: Any) -> list[float]:
    """A list's numbers, by way of text so that float32's 450.1 stays 450.1."""
    values = values.values() if isinstance(values, Variable) else () if values is None else values
    return [float(str(value)) for value in np.ravel(values) * 1]


def with_values(header: Header, field: str, values: Sequence[Any]) -> Header:
    """A header with one value a band in this field, if there is one for each."""
    if len(values) != len(header.bands):
        return header
    changed = (replace(b, **{field: v}) for b, v in zip(header.bands, values, strict=True))
    return replace(header, bands=tuple(changed))


def as_unsigned(values: Array, variable: Variable) -> Array:
    """Stored values as the unsigned ones that netCDF's `_Unsigned` says they are."""
    is_marked = (attribute(variable.attrs, "_Unsigned") or "").lower() == "true"
    return (
        values.astype(f"u{variable.dtype.itemsize}")
        if is_marked and values.dtype.kind == "i"
        else values
    )


def valid_range(variable: Variable) -> tuple[Any, Any] | None:
    """The least and the greatest sample that is data, if the attributes say so."""
    attrs = variable.attrs
    ends = attrs.get(
        "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    )
    if not attrs.keys() & {"valid_range", "valid_min", "valid_max"} or np.shape(ends)[:1] != (2,):
        return None
    low, high = (as_unsigned(np.ravel(end), variable)[0] for end in ends)
    # Beside packed integers, a range of floats is in the unpacked units.
    is_unpacked = variable.dtype.kind != "f" and any(
        np.isfinite(e) and e.dtype.kind == "f" for e in (low, high)
    )
    return None if is_unpacked or low.dtype.kind not in "iuf" else (low, high)


def with_attributes(header: Header, variable: Variable) -> Header:
    """A header with the type, fill value, scale and unit that the CF conventions give."""
    attrs, dtype = variable.attrs, as_unsigned(np.zeros(0, header.dtype), variable).dtype.name
    fills = [attrs[name] for name in _FILL_VALUES if name in attrs] or [variable.default_fill]
    fill = None if fills[0] is None else texts_of(as_unsigned(np.ravel(fills[0]), variable))[0]
    band = Band(
        nodata=as_sample(fill, dtype),
        scale=number(attrs, "scale_factor"),
        offset=number(attrs, "add_offset"),
        unit=attribute(attrs, "units"),
    )
    return replace(header, dtype=dtype, bands=(band,) * len(header.bands))


def with_items(header: Header, *owners: Attributes) -> Header:
    """A header with attributes as its items. A list is written in braces, as GDAL does."""
    items, left = {}, []
    for name, value in (entry for attrs in owners for entry in attrs.items()):
        if name.startswith("_") or name in _READ:
            continue
        texts = (
            [json.dumps(value)] if isinstance(value, dict) else texts_of(np.array(value, object))
        )
        if len(texts) > _MOST_VALUES:
            left.append(f"the attribute {name}")
        elif texts:
            items[name] = texts[0] if len(texts) == 1 else "{" + ",".join(texts) + "}"
    listed = [("", name, text) for name, text in items.items()]
    return replace(header, items=listed, unkept=[*header.unkept, *left])


def with_geolocation(header: Header, latitude: Any, longitude: Any) -> Header:
    """A swath's header with a grid of control points from each pixel's latitude and longitude."""
    if not all(getattr(grid, "shape", None) == header.shape[:2] for grid in (latitude, longitude)):
        return header
    rows, columns = (
        np.unique(np.linspace(0, n - 1, _POINTS_A_SIDE).astype(int)) for n in header.shape[:2]
    )
    y, x = (
        np.array([grid.data[row, :][columns] for row in rows.tolist()])
        * (number(grid.attrs, "scale_factor") or 1.0)
        for grid in (latitude, longitude)
    )
    points = [
        (rows[i] + 0.5, columns[j] + 0.5, x[i, j], y[i, j], 0.0)
        for i, j in np.argwhere((np.abs(y) <= 90) & (np.abs(x) <= 360))
    ]
    place = Place(wkt_of("4326"), points=np.array(points).tolist()) if points else None
    unkept = "each pixel's latitude and longitude (a grid of control points stands for them)"
    return replace(header, place=place, unkept=[*header.unkept, unkept])
