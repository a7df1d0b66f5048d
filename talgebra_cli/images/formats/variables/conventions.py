"""The layout of any cube, from its dimensions' names, its coordinates and the CF conventions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.axes import array_header, long_axes, named_axes, shape_notes
from talgebra_cli.images.formats.companions import as_wavelengths
from talgebra_cli.images.formats.variables.attributes import (
    floats,
    text_attribute,
    texts_of,
    with_band_values,
    with_cf_attributes,
    with_good_band_flags,
    with_items,
)
from talgebra_cli.images.formats.variables.georeferencing import (
    grid_place,
    nearest_variable,
    with_geolocation,
)
from talgebra_cli.images.formats.variables.layout import Layout
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import ReadOptions

# The names, in lower case, of the lists that flag the good bands and of those that name the bands.
_GOOD_BAND_LISTS = ("bbl", "good_wavelengths")
_BAND_NAME_LISTS = ("band_names", "channel_names", "long_name")
_TEXT_KINDS = "SUOT"  # numpy's kinds for bytes, Unicode, objects and variable-length strings.


def _band_lists(store: Store, cube: Variable) -> dict[str, Array]:
    """The variables and attributes that could have one value a band; the cube's own come last."""

    def fits_an_axis(size: int) -> bool:
        return size > 1 and size in cube.shape

    lists = {
        name: variable.values()
        for name, variable in store.variables.items()
        if fits_an_axis(variable.size)
    }
    for attrs in (store.attrs, cube.group_attrs, cube.attrs):
        for name, value in attrs.items():
            if fits_an_axis(np.array(value, object).size):
                lists[name] = np.ravel(value)
    return lists


def _axes_by_wavelengths(cube: Variable, lists: dict[str, Array]) -> tuple[str, ...] | None:
    """A cube's axes in the words of --axes, if just one of them is as long as its wavelengths."""
    lengths = {values.size for name, values in lists.items() if as_wavelengths(name, values)}
    band_axes = [axis for axis, size in enumerate(cube.shape) if size in lengths]
    if len(cube.shape) != 3 or len(band_axes) != 1:
        return None
    axes = ["rows", "cols"]
    axes.insert(band_axes[0], "bands")
    return tuple(axes)


def _with_band_lists(
    header: Header, store: Store, lists: dict[str, Array], band_dimensions: Sequence[str]
) -> Header:
    """Take the bands' wavelengths, names, widths, flags and coordinates from these lists."""
    for path, values in lists.items():
        name = path.rpartition("/")[2]
        attrs = store.variables[path].attrs if path in store.variables else {}
        units = text_attribute(attrs, "units", "Units")
        is_text = values.dtype.kind in _TEXT_KINDS
        if values.size != len(header.bands):
            continue
        if wavelengths := as_wavelengths(path, values):
            header = with_band_values(header, "wavelength", wavelengths)
            header = replace(header, wavelength_units=units)
        elif is_text and name.lower() in (*band_dimensions, *_BAND_NAME_LISTS):
            header = with_band_values(header, "name", texts_of(values))
        elif not is_text and name.lower() == "fwhm":
            header = with_band_values(header, "fwhm", floats(values))
        elif not is_text and name.lower() in _GOOD_BAND_LISTS:
            header = with_good_band_flags(header, values.ravel())
        elif name in band_dimensions and not np.array_equal(values, np.arange(1, values.size + 1)):
            # A coordinate such as time or depth, which does not just number the bands.
            items = [[("", name, f"{text} {units or ''}".strip())] for text in texts_of(values)]
            header = with_band_values(header, "items", items)
    return header


def _bare_header(
    path: Path, cube: Variable, lists: dict[str, Array], options: ReadOptions
) -> tuple[Header, list[int], list[str]]:
    """A cube's header without metadata, the permutation of its axes, and notes on its shape.

    The axes are those of --axes, or else of the dimensions' names, or else of the wavelengths.
    The header's format is left for the caller.
    """
    axes = None if options.axes else named_axes(cube.dimensions)
    if not axes:
        options = replace(options, axes=options.axes or _axes_by_wavelengths(cube, lists))
        header, order = array_header(path, "", cube.shape, cube.dtype, options)
        return header, order, shape_notes(header, options)
    # Several dimensions may be "bands", which --axes and `array_header` do not allow.
    order = [axes.index("rows"), axes.index("cols")]
    order += [axis for axis in range(len(axes)) if axis not in order]
    rows, columns, *band_sizes = (cube.shape[axis] for axis in order)
    shape = (rows, columns, *long_axes(tuple(band_sizes)))
    header, _ = array_header(path, "", shape, cube.dtype, options)
    return header, order, shape_notes(header, replace(options, axes=axes))


def _with_swath_points(header: Header, store: Store) -> Header:
    """Add control points from variables called latitude and longitude, in any group."""
    by_name = {
        path.rpartition("/")[2].lower(): variable for path, variable in store.variables.items()
    }
    latitude = by_name.get("latitude", by_name.get("lat"))
    longitude = by_name.get("longitude", by_name.get("lon"))
    return with_geolocation(header, latitude, longitude)


def cube_layout(path: Path, store: Store, names: Sequence[str], options: ReadOptions) -> Layout:
    """The layout of a cube, or of several variables of one shape as its bands."""
    cube = store.variables[names[0]]
    is_one_variable = len(names) == 1
    lists = _band_lists(store, cube) if is_one_variable else {}
    header, order, notes = _bare_header(path, cube, lists, options)

    headers = [with_cf_attributes(header, store.variables[name]) for name in names]
    band_dimensions = [cube.dimensions[axis] for axis in order[2:]]
    header = _with_band_lists(headers[0], store, lists, band_dimensions)
    if not is_one_variable:
        bands = tuple(
            replace(band, name=name)
            for name, variable_header in zip(names, headers, strict=True)
            for band in variable_header.bands
        )
        header = replace(header, bands=bands, band_shape=None)

    place, flips_rows = grid_place(path, store, names[0], order)
    header = replace(header, place=place)
    header = with_items(header, store.attrs, cube.attrs if is_one_variable else {})
    if not place:
        header = _with_swath_points(header, store)
    coordinates = (nearest_variable(store, names[0], cube.dimensions[axis]) for axis in order[:2])
    if not header.place and all(coordinates):
        header = replace(header, unkept=[*header.unkept, "the rows' and columns' coordinates"])
    return Layout(names, order, header, notes, flips_rows=flips_rows)
