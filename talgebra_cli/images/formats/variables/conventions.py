"""The layout of any cube, from its dimensions' names, its coordinates and the CF conventions."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.axes import array_header, long_axes, named_axes, shape_notes
from talgebra_cli.images.formats.companions import as_wavelengths
from talgebra_cli.images.formats.variables import layout as about
from talgebra_cli.images.formats.variables.layout import Layout, attribute, floats, texts_of
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.gdal.access import opened
from talgebra_cli.images.gdal.place import place_of, wkt_of
from talgebra_cli.images.header import Header, Place
from talgebra_cli.images.model import ReadOptions

_BAD_BAND_LISTS = ("bbl", "good_wavelengths")


def _nearest(store: Store, name: str, other: str | None) -> Variable | None:
    """The variable that `name` means by `other`: in its own group, or else in one above."""
    paths = (str(group / other).replace("\\", "/") for group in Path(name).parents if other)
    return next((store.variables[path] for path in paths if path in store.variables), None)


def _band_lists(store: Store, cube: Variable) -> dict[str, Array]:
    """The variables and attributes that could have one value a band; the nearest last."""
    lists = {name: v.values() for name, v in store.variables.items() if 1 < v.size in cube.shape}
    for attrs in (store.attrs, cube.group, cube.attrs):
        lists |= {
            n: np.ravel(v) for n, v in attrs.items() if 1 < np.array(v, object).size in cube.shape
        }
    return lists


def _axes_by_wavelengths(cube: Variable, lists: dict[str, Array]) -> tuple[str, ...] | None:
    """The axes of a cube that has just one as long as its wavelengths."""
    lengths = {values.size for name, values in lists.items() if as_wavelengths(name, values)}
    fitting = [axis for axis, size in enumerate(cube.shape) if size in lengths]
    if len(cube.shape) != 3 or len(fitting) != 1:
        return None
    return (*("rows", "cols")[: fitting[0]], "bands", *("rows", "cols")[fitting[0] :])


def _with_band_lists(
    header: Header, store: Store, lists: dict[str, Array], axes: Sequence[str]
) -> Header:
    """A header with the lists that describe its bands. `axes` are the bands' dimensions."""
    for name, values in lists.items():
        word, attrs = name.rpartition("/")[2], getattr(store.variables.get(name), "attrs", {})
        is_text, units = values.dtype.kind in "SUOT", attribute(attrs, "units", "Units")
        if values.size != len(header.bands):
            continue
        if wavelengths := as_wavelengths(name, values):
            header = replace(
                about.with_values(header, "wavelength", wavelengths), wavelength_units=units
            )
        elif is_text and word.lower() in (*axes, "band_names", "channel_names", "long_name"):
            header = about.with_values(header, "name", texts_of(values))
        elif not is_text and word.lower() == "fwhm":
            header = about.with_values(header, "fwhm", floats(values))
        elif not is_text and word.lower() in _BAD_BAND_LISTS:
            header = about.with_values(
                header, "role", [None if v else "bad" for v in values.ravel()]
            )
        elif word in axes and not np.array_equal(values, np.arange(1, values.size + 1)):
            items = [[("", word, f"{text} {units or ''}".strip())] for text in texts_of(values)]
            header = about.with_values(header, "items", items)
    return header


def _transform(y: Array, x: Array) -> list[float] | None:
    """The transform of pixels whose centres have these coordinates, if they are evenly spaced."""
    steps = [np.diff(axis.astype(float)) for axis in (y, x)]
    if not all(
        step.size and step.mean() and np.allclose(step, step.mean(), 0.01, 0) for step in steps
    ):
        return None
    down, across = (float(step.mean()) for step in steps)
    return [float(x[0]) - across / 2, across, 0.0, float(y[0]) - down / 2, 0.0, down]


def _gdals_place(path: Path, store: Store, name: str) -> Place:
    """The place that GDAL finds for a variable, with the CRS of its grid mapping failing that."""
    attrs, place = store.variables[name].attrs, None
    if not path.is_dir():
        with (
            contextlib.suppress(OSError, ValueError),
            opened(f'NETCDF:"{path.absolute()}":{name}') as dataset,
        ):
            place = place_of(dataset)
    mapping = _nearest(store, name, attribute(attrs, "grid_mapping") or "spatial_ref")
    own: Any = mapping.attrs if mapping else attrs.get("_CRS", {})
    crs = wkt_of(attribute(own, "crs_wkt", "spatial_ref", "wkt"))
    return Place(place.crs or crs, place.transform) if place else Place(crs)


def _gridded(
    path: Path, store: Store, name: str, order: Sequence[int]
) -> tuple[Place | None, bool]:
    """A grid's place, north up, and whether its rows are stored from the south."""
    cube = store.variables[name]
    y, x = (_nearest(store, name, cube.dimensions[axis]) for axis in order[:2])
    has_mapping = (
        bool(cube.attrs.keys() & {"grid_mapping", "_CRS"}) or "spatial_ref" in store.variables
    )
    # GDAL takes the last two axes for the rows and columns, whatever their names.
    is_gdals_order = list(order[:2]) == [len(order) - 2, len(order) - 1]
    if not (
        y and x and len(y.shape) == len(x.shape) == 1 and {y.dtype.kind, x.dtype.kind} <= set("iuf")
    ):
        place = _gdals_place(path, store, name) if has_mapping else Place()
        return place if place.transform else None, "GDAL" in store.attrs
    rows = y.values()
    is_bottom_up = bool(rows[-1] > rows[0])
    transform = _transform(rows[:: -1 if is_bottom_up else 1], x.values())
    is_degrees = (
        "lat" in cube.dimensions[order[0]].lower()[:3]
        or "degrees_n" in (attribute(y.attrs, "units") or "").lower()
    )
    # Coordinates that only count the pixels are no place.
    if not transform or not (
        has_mapping
        or is_degrees
        or y.attrs.keys() & {"axis", "standard_name"}
        or abs(transform[5]) != 1
        or "GDAL" in store.attrs
    ):
        return None, False
    place = _gdals_place(path, store, name)
    crs = place.crs or (wkt_of("4326") if is_degrees else None)
    return Place(crs, (is_gdals_order and place.transform) or transform), is_bottom_up


def cube_layout(path: Path, store: Store, names: Sequence[str], options: ReadOptions) -> Layout:
    """The layout of a cube, or of several variables of one shape as its bands."""
    cube = store.variables[names[0]]
    lists = _band_lists(store, cube) if len(names) == 1 else {}
    if not options.axes and (named := named_axes(cube.dimensions)):
        order = [named.index("rows"), named.index("cols")]
        order += [axis for axis in range(len(named)) if axis not in order]
        shape = tuple(cube.shape[axis] for axis in order)
        header = array_header(path, "", (*shape[:2], *long_axes(shape[2:])), cube.dtype, options)[0]
        notes = shape_notes(header, replace(options, axes=named))
    else:
        options = replace(options, axes=options.axes or _axes_by_wavelengths(cube, lists))
        header, order = array_header(path, "", cube.shape, cube.dtype, options)
        notes = shape_notes(header, options)
    parts = [about.with_attributes(header, store.variables[name]) for name in names]
    header = _with_band_lists(parts[0], store, lists, [cube.dimensions[a] for a in order[2:]])
    if len(names) > 1:
        bands = (
            replace(b, name=name)
            for name, part in zip(names, parts, strict=True)
            for b in part.bands
        )
        header = replace(header, bands=tuple(bands), band_shape=None)
    place, flips_rows = _gridded(path, store, names[0], order)
    header = about.with_items(
        replace(header, place=place), store.attrs, *[cube.attrs] * (len(names) == 1)
    )
    if not place:
        by_name = {key.rpartition("/")[2].lower(): v for key, v in store.variables.items()}
        grids = (by_name.get(word, by_name.get(word[:3])) for word in ("latitude", "longitude"))
        header = about.with_geolocation(header, *grids)
    if not header.place and all(_nearest(store, names[0], cube.dimensions[a]) for a in order[:2]):
        header = replace(header, unkept=[*header.unkept, "the rows' and columns' coordinates"])
    return Layout(names, order, header, notes, flips_rows)
