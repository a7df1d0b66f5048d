"""An HDF5 or netCDF-4 file as an image, read by window."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats.axes import (
    array_header,
    choose_variable,
    grid_transform,
    long_axes,
    named_axes,
    shape_notes,
)
from talgebra_cli.images.formats.companions import as_wavelengths
from talgebra_cli.images.formats.hdf5 import layout as about
from talgebra_cli.images.formats.hdf5.layout import Layout, attribute, floats
from talgebra_cli.images.formats.hdf5.sensors import SENSORS, Datasets
from talgebra_cli.images.gdal.access import opened
from talgebra_cli.images.gdal.place import place_of, wkt_of
from talgebra_cli.images.header import Header, Place, Window
from talgebra_cli.images.model import (
    FileError,
    Pixels,
    Raster,
    ReadOptions,
    UnsupportedError,
    decoding,
)

_BAD_BAND_LISTS = ("bbl", "good_wavelengths")


@contextlib.contextmanager
def _file(path: Path) -> Iterator[Any]:
    import h5py

    with decoding(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file


def _datasets(file: Any) -> dict[str, Any]:
    """The numeric and text datasets by their paths."""
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, node: found.update(
            {name: node} if getattr(node, "shape", None) is not None else {}
        )
    )
    return found


def _dimensions(dataset: Any) -> tuple[list[str], list[Any]]:
    """Each axis's name, and the dataset of its coordinates if it has one."""
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    names = [
        axis.label or ("" if scale is None else scale.name.rpartition("/")[2])
        for axis, scale in zip(dataset.dims, scales, strict=True)
    ]
    # netCDF makes an empty dataset for a dimension that has no coordinates.
    is_real = [
        s is not None and "not a netCDF variable" not in (attribute(s, "NAME") or "")
        for s in scales
    ]
    return names, [scale if real else None for scale, real in zip(scales, is_real, strict=True)]


def _band_lists(datasets: Datasets, cube: Any) -> dict[str, Any]:
    """The lists, as datasets or attributes, that could have one value a band; the nearest last."""
    lists = {
        name: node
        for name, node in datasets.items()
        if node.size in cube.shape and "not a netCDF" not in (attribute(node, "NAME") or "")
    }
    for node in (cube.file, cube.parent, cube):
        values = {name: np.asarray(node.attrs[name]) for name in node.attrs if name[0] != "_"}
        lists |= {name: array for name, array in values.items() if array.size in cube.shape}
    return {
        name: node for name, node in lists.items() if node.dtype.kind in "iufb" and node.size > 1
    }


def _axes(cube: Any, lists: dict[str, Any]) -> tuple[str, ...] | None:
    """The axes of a cube that has just one as long as its wavelengths."""
    lengths = {node.size for name, node in lists.items() if as_wavelengths(name, node[()])}
    fitting = [axis for axis, size in enumerate(cube.shape) if size in lengths]
    if cube.ndim != 3 or len(fitting) != 1:
        return None
    return (*("rows", "cols")[: fitting[0]], "bands", *("rows", "cols")[fitting[0] :])


def _with_band_lists(header: Header, lists: dict[str, Any]) -> Header:
    for name, node in lists.items():
        word = name.rpartition("/")[2].lower()
        if node.size == len(header.bands) and (wavelengths := as_wavelengths(name, node[()])):
            units = attribute(node, "units", "Units") if hasattr(node, "attrs") else None
            header = replace(
                about.with_values(header, "wavelength", wavelengths), wavelength_units=units
            )
        elif word == "fwhm":
            header = about.with_values(header, "fwhm", floats(node))
        elif word in _BAD_BAND_LISTS:
            header = about.with_values(
                header, "role", [None if flag else "bad" for flag in node[()].ravel()]
            )
    return header


def _gridded(path: Path, cube: Any, order: list[int]) -> tuple[Place | None, bool]:
    """A netCDF grid's place, north up, and whether its rows are stored from the south."""
    y, x = (_dimensions(cube)[1][axis] for axis in order[:2])
    mapping = cube.parent.get(attribute(cube, "grid_mapping") or "no mapping")
    if mapping is None and (y is None or x is None):
        return None, "GDAL" in cube.file.attrs
    place = None
    with (
        contextlib.suppress(OSError, ValueError),
        opened(f'NETCDF:"{path.absolute()}":{cube.name}') as dataset,
    ):
        place = place_of(dataset)
    crs = (
        (place and place.crs)
        or (mapping is not None and wkt_of(attribute(mapping, "crs_wkt", "spatial_ref")))
        or None
    )
    if y is None or x is None or min(y.size, x.size) < 2:
        return place, False
    is_bottom_up = bool(y[-1] > y[0])
    if not (transform := grid_transform(y[()][:: -1 if is_bottom_up else 1], x[()])):
        return None, False
    if not crs and (attribute(y, "units") or "").lower().startswith("degree"):
        crs = wkt_of("4326")
    # GDAL takes the last two axes for the rows and columns, whatever their names.
    if place and place.transform and order[:2] == [cube.ndim - 2, cube.ndim - 1]:
        transform = list(place.transform)
    is_map = (
        bool(crs) or "GDAL" in cube.file.attrs or attribute(y, "axis", "standard_name", "units")
    )
    return (Place(crs, transform), is_bottom_up) if is_map else (None, False)


def _any_layout(path: Path, datasets: Datasets, name: str, options: ReadOptions) -> Layout:
    """The layout of a dataset that no sensor's claims."""
    cube = datasets[name]
    lists = _band_lists(datasets, cube)
    if not options.axes and (named := named_axes(_dimensions(cube)[0])):
        order = [named.index("rows"), named.index("cols")]
        order += [axis for axis in range(cube.ndim) if axis not in order]
        shape = tuple(cube.shape[axis] for axis in order)
        shape = (*shape[:2], *long_axes(shape[2:]))
        header = array_header(path, "hdf5", shape, cube.dtype, options)[0]
        notes = shape_notes(header, replace(options, axes=named))
    else:
        options = replace(options, axes=options.axes or _axes(cube, lists))
        header, order = array_header(path, "hdf5", cube.shape, cube.dtype, options)
        notes = shape_notes(header, options)
    header = _with_band_lists(about.with_attributes(header, cube), lists)
    place, flips_rows = _gridded(path, cube, order)
    header = about.with_items(replace(header, place=place, variable=name), cube.file, cube)
    if not place:
        by_name = {key.rpartition("/")[2].lower(): node for key, node in datasets.items()}
        grids = (by_name.get(word, by_name.get(word[:3])) for word in ("latitude", "longitude"))
        header = about.with_geolocation(header, *grids)
    return Layout([name], order, header, notes, flips_rows)


def _layout(path: Path, datasets: Datasets, options: ReadOptions) -> Layout:
    shapes = {name: node.shape for name, node in datasets.items() if node.dtype.kind in "biufc"}
    name = options.variable and choose_variable(path, shapes, options.variable)
    # Of the cubes, a sensor's layout then sees only the one that was asked for.
    seen = {n: d for n, d in datasets.items() if not name or n == name or d.ndim < 3}
    for sensor in () if options.axes else SENSORS:
        if (layout := sensor(path, seen)) and (not name or name in layout.names):
            return layout
    return _any_layout(path, datasets, name or choose_variable(path, shapes, None), options)


def _sources(path: Path, dataset: Any) -> list[Path]:
    """The other files in which a dataset's samples lie. A missing one would read as fill values."""
    import h5py

    plan = dataset.id.get_create_plist()
    for index in range(plan.get_nfilters()):
        code, _, _, label = plan.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise UnsupportedError(
                f"{path} is compressed with an HDF5 filter that is not installed "
                f"({label.decode() or code}); "
                "set HDF5_PLUGIN_PATH, or repack it with 'h5repack -f GZIP=1'"
            )
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, _, _ in dataset.external or ()]
    files = [
        path.parent / name if (path.parent / name).exists() else Path(name)
        for name in names
        if name != "."
    ]
    if missing := [file for file in files if not file.exists()]:
        raise FileError(
            f"{path} keeps samples in {missing[0]}, which is no local file; put it there"
        )
    return files


def open_hdf5(path: Path, options: ReadOptions) -> Raster:
    with _file(path) as file:
        datasets = _datasets(file)
        names, order, header, notes, flips_rows, flips_bands = _layout(path, datasets, options)
        sources = [source for name in names for source in _sources(path, datasets[name])]
        chunks = datasets[names[0]].chunks

    def read_dataset(dataset: Any, window: Window) -> Array:
        rows, columns = window
        box = [slice(None)] * dataset.ndim
        box[order[0]] = (
            slice(header.rows - rows.stop, header.rows - rows.start) if flips_rows else rows
        )
        box[order[1]] = columns
        block = dataset[tuple(box)].transpose(order)
        block = block.reshape(*block.shape[:2], -1)
        return np.asarray(block[:: -1 if flips_rows else 1, :, :: -1 if flips_bands else 1])

    def read(window: Window) -> Pixels:
        with _file(path) as file:
            blocks = [read_dataset(file[name], window) for name in names]
        block = blocks[0] if len(blocks) == 1 else np.dstack(blocks)
        return Pixels(np.ascontiguousarray(block, header.dtype))

    block_shape = (chunks[order[0]], chunks[order[1]]) if chunks else (1, header.columns)
    return Raster(header, read, [path, *sources], notes, block_shape)
