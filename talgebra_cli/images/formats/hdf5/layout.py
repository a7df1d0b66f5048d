"""Where an image lies in an HDF5 file, and what the usual attributes say of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.images.gdal.place import wkt_of
from talgebra_cli.images.header import Band, Header, Place
from talgebra_cli.images.nodata import as_sample

_POINTS_A_SIDE = 12
_FILL_VALUES = ("_FillValue", "missing_value", "Data_Ignore_Value", "data ignore value", "nodata")
# Attributes that are read into the header, or that would be false of an output.
_READ = (
    *_FILL_VALUES,
    "scale_factor",
    "add_offset",
    "units",
    "grid_mapping",
    "coordinates",
    "spatial_ref",
)


class Layout(NamedTuple):
    """The datasets whose bands make up an image, each with `order` for rows, columns and bands."""

    names: Sequence[str]
    order: Sequence[int]
    header: Header
    notes: Sequence[str] = ()
    # Whether the rows, and each dataset's bands, are stored last first.
    flips_rows: bool = False
    flips_bands: bool = False


def text_of(value: Any) -> str:
    item = np.ravel(value)[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def attribute(node: Any, *names: str) -> str | None:
    """The first of these attributes that a node has, as text."""
    return next((text_of(node.attrs[n]) for n in names if np.size(node.attrs.get(n, ()))), None)


def number(node: Any, *names: str) -> float | None:
    text = attribute(node, *names)
    return None if text is None else float(text)


def floats(values: Any) -> list[float]:
    """A list's numbers, by way of text so that float32's 450.1 stays 450.1."""
    return [float(str(value)) for value in np.ravel(values[()])]


def with_values(header: Header, field: str, values: Sequence[Any]) -> Header:
    """A header with one value a band in this field, if there is one for each."""
    if len(values) != len(header.bands):
        return header
    changed = (replace(b, **{field: v}) for b, v in zip(header.bands, values, strict=True))
    return replace(header, bands=tuple(changed))


def with_attributes(header: Header, dataset: Any) -> Header:
    """A header with the fill value, scale and unit that the CF conventions give a dataset."""
    band = Band(
        nodata=as_sample(attribute(dataset, *_FILL_VALUES), header.dtype),
        scale=number(dataset, "scale_factor"),
        offset=number(dataset, "add_offset"),
        unit=attribute(dataset, "units"),
    )
    return replace(header, bands=(band,) * len(header.bands))


def with_items(header: Header, *nodes: Any) -> Header:
    """A header with the nodes' attributes that are one number or one text."""
    items = {
        name: text_of(value)
        for node in nodes
        for name in node.attrs
        if not name.startswith(("_", "DIMENSION_", "CLASS", "NAME")) and name not in _READ
        if (value := np.asarray(node.attrs[name])).size == 1 and value.dtype.kind in "iufSU"
    }
    return replace(header, items=[("", name, text) for name, text in items.items()])


def with_geolocation(header: Header, latitude: Any, longitude: Any) -> Header:
    """A swath's header with a grid of control points from each pixel's latitude and longitude."""
    if not all(getattr(grid, "shape", None) == header.shape[:2] for grid in (latitude, longitude)):
        return header
    rows, columns = (
        np.unique(np.linspace(0, n - 1, _POINTS_A_SIDE).astype(int)) for n in header.shape[:2]
    )
    y, x = (
        grid[rows][:, columns] * (number(grid, "scale_factor") or 1.0)
        for grid in (latitude, longitude)
    )
    points = [
        (rows[i] + 0.5, columns[j] + 0.5, x[i, j], y[i, j], 0.0)
        for i, j in np.argwhere((np.abs(y) <= 90) & (np.abs(x) <= 360))
    ]
    place = Place(wkt_of("4326"), points=np.array(points).tolist()) if points else None
    unkept = "each pixel's latitude and longitude (a grid of control points stands for them)"
    return replace(header, place=place, unkept=[*header.unkept, unkept])
