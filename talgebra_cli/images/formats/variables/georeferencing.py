"""A variable's georeferencing: a map grid from its coordinates, or a swath's control points."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.variables.attributes import number_attribute, text_attribute
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.gdal.access import opened
from talgebra_cli.images.gdal.place import place_of, wkt_of
from talgebra_cli.images.header import Header, Place

_WGS_84 = "4326"  # The EPSG code of the CRS that is assumed for latitudes and longitudes.
_POINTS_A_SIDE = 12  # Our choice: a swath's control points form a grid of this side.
_MAX_LATITUDE = 90  # In degrees, of either sign. A greater value is a fill value.
_MAX_LONGITUDE = 360  # Likewise; some files count from 0 to 360.
# Empirical: coordinates are evenly spaced if no step differs from their mean by a greater share.
_SPACING_TOLERANCE = 0.01


def nearest_variable(store: Store, referrer: str, name: str | None) -> Variable | None:
    """The variable that `referrer` means by `name`: in its own group, or else in one above."""
    if not name:
        return None
    for group in Path(referrer).parents:
        path = str(group / name).replace("\\", "/")
        if path in store.variables:
            return store.variables[path]
    return None


def _even_spacing(coordinates: Array) -> float | None:
    steps = np.diff(coordinates.astype(float))
    if not steps.size or not steps.mean():
        return None
    is_even = np.allclose(steps, steps.mean(), rtol=_SPACING_TOLERANCE, atol=0)
    return float(steps.mean()) if is_even else None


def _transform(y: Array, x: Array) -> list[float] | None:
    """The transform of pixels whose centres have these coordinates, if they are evenly spaced."""
    down = _even_spacing(y)
    if down is None:
        return None
    across = _even_spacing(x)
    if across is None:
        return None
    return [float(x[0]) - across / 2, across, 0.0, float(y[0]) - down / 2, 0.0, down]


def _place_by_gdal(path: Path, store: Store, name: str) -> Place:
    """The place that GDAL finds for a variable, with the CRS of its grid mapping failing that."""
    place = None
    if not path.is_dir():
        with (
            contextlib.suppress(OSError, ValueError),
            opened(f'NETCDF:"{path.absolute()}":{name}') as dataset,
        ):
            place = place_of(dataset)
    attrs = store.variables[name].attrs
    mapping = nearest_variable(store, name, text_attribute(attrs, "grid_mapping") or "spatial_ref")
    crs_attrs = mapping.attrs if mapping else attrs.get("_CRS", {})
    crs = wkt_of(text_attribute(crs_attrs, "crs_wkt", "spatial_ref", "wkt"))
    return Place(place.crs or crs, place.transform) if place else Place(crs)


def _is_numeric_vector(variable: Variable) -> bool:
    return len(variable.shape) == 1 and variable.dtype.kind in "iuf"


def _is_latitude(dimension: str, coordinates: Variable) -> bool:
    if dimension.lower().startswith("lat"):
        return True
    return "degrees_n" in (text_attribute(coordinates.attrs, "units") or "").lower()


def grid_place(
    path: Path, store: Store, name: str, order: Sequence[int]
) -> tuple[Place | None, bool]:
    """A gridded variable's place, north up, and whether its rows are stored from the south.

    `order` lists the variable's axes as rows, columns, and any others.
    """
    cube = store.variables[name]
    row_axis, column_axis = order[:2]
    y = nearest_variable(store, name, cube.dimensions[row_axis])
    x = nearest_variable(store, name, cube.dimensions[column_axis])
    has_mapping = (
        "grid_mapping" in cube.attrs or "_CRS" in cube.attrs or "spatial_ref" in store.variables
    )
    is_written_by_gdal = "GDAL" in store.attrs
    if not (y and x and _is_numeric_vector(y) and _is_numeric_vector(x)):
        place = _place_by_gdal(path, store, name) if has_mapping else Place()
        # GDAL writes its rows from the south.
        return (place if place.transform else None), is_written_by_gdal

    y_values = y.values()
    is_bottom_up = bool(y_values[-1] > y_values[0])
    transform = _transform(y_values[::-1] if is_bottom_up else y_values, x.values())
    is_in_degrees = _is_latitude(cube.dimensions[row_axis], y)
    if not transform:
        return None, False
    # Coordinates that only count the pixels are no place.
    *_, row_step = transform
    is_labelled = "axis" in y.attrs or "standard_name" in y.attrs
    is_on_a_map = has_mapping or is_in_degrees or is_labelled or is_written_by_gdal
    if abs(row_step) == 1 and not is_on_a_map:
        return None, False

    place = _place_by_gdal(path, store, name)
    crs = place.crs or (wkt_of(_WGS_84) if is_in_degrees else None)
    # GDAL takes the last two axes for the rows and columns, whatever their names.
    is_in_gdal_order = (row_axis, column_axis) == (len(order) - 2, len(order) - 1)
    if is_in_gdal_order and place.transform:
        return Place(crs, place.transform), is_bottom_up
    return Place(crs, transform), is_bottom_up


def _sampled_degrees(grid: Variable, rows: Array, columns: Array) -> Array:
    """Read a grid of latitudes or longitudes where these rows and columns cross."""
    stored = np.array([grid.data[row, :][columns] for row in rows.tolist()])
    return np.asarray(stored * (number_attribute(grid.attrs, "scale_factor") or 1.0))


def with_geolocation(
    header: Header, latitude: Variable | None, longitude: Variable | None
) -> Header:
    """Give a swath a grid of control points, if it has each pixel's latitude and longitude."""
    if latitude is None or longitude is None:
        return header
    size = (header.rows, header.columns)
    if latitude.shape != size or longitude.shape != size:
        return header
    rows, columns = (
        np.unique(np.linspace(0, length - 1, _POINTS_A_SIDE).astype(int)) for length in size
    )
    y = _sampled_degrees(latitude, rows, columns)
    x = _sampled_degrees(longitude, rows, columns)
    is_valid = (np.abs(y) <= _MAX_LATITUDE) & (np.abs(x) <= _MAX_LONGITUDE)
    # Each point lies at its pixel's centre, at a height of zero.
    points = [
        (rows[i] + 0.5, columns[j] + 0.5, x[i, j], y[i, j], 0.0) for i, j in np.argwhere(is_valid)
    ]
    place = Place(wkt_of(_WGS_84), points=np.array(points).tolist()) if points else None
    unkept = "each pixel's latitude and longitude (a grid of control points stands for them)"
    return replace(header, place=place, unkept=[*header.unkept, unkept])
