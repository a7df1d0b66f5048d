"""An HDF5, netCDF or Zarr file as an image, read by window."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError
from talgebra_cli.images.formats.array_choice import choose_variable
from talgebra_cli.images.formats.variables import stores
from talgebra_cli.images.formats.variables.attributes import as_unsigned, valid_range
from talgebra_cli.images.formats.variables.conventions import cube_layout
from talgebra_cli.images.formats.variables.layout import Layout
from talgebra_cli.images.formats.variables.sensors import SENSORS
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.header import Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions

_OPENERS = {"hdf5": stores.open_hdf5, "netcdf": stores.open_netcdf3, "zarr": stores.open_zarr}


def _sensor_layout(path: Path, store: Store, asked_names: Sequence[str]) -> Layout | None:
    """The layout of the sensor whose product this is, if it has every variable asked for."""
    if asked_names:
        # Hide the other cubes, so that a sensor does not prefer one of them.
        variables = {
            name: variable
            for name, variable in store.variables.items()
            if name in asked_names or len(variable.shape) < 3
        }
        store = Store(variables, store.attrs)
    for sensor in SENSORS:
        layout = sensor(path, store)
        if layout and set(asked_names) <= set(layout.names):
            return layout
    return None


def _default_names(path: Path, store: Store, shapes: Mapping[str, Shape]) -> list[str]:
    """The variables to read when --variable names none."""
    # GDAL writes each band of an image as a variable.
    band_names = [name for name in shapes if re.fullmatch(r"Band\d+", name)]
    if band_names and "GDAL" in store.attrs:
        return sorted(band_names, key=lambda name: int(name.removeprefix("Band")))
    return [choose_variable(path, shapes, asked=None)]


def _find_layout(path: Path, store: Store, options: ReadOptions) -> Layout:
    """Find the image in a store: by a sensor's layout, or else by the general conventions."""
    variables = store.variables
    shapes = {
        name: variable.shape
        for name, variable in variables.items()
        if variable.dtype.kind in "biufc"
    }
    asked = options.variable.split(",") if options.variable else []
    asked_names = [choose_variable(path, shapes, name) for name in asked]
    if not options.axes and (layout := _sensor_layout(path, store, asked_names)):
        return layout
    names = asked_names or _default_names(path, store, shapes)
    if len({(shapes[name], variables[name].dtype) for name in names}) > 1:
        raise UsageError(
            f"{', '.join(names)} differ in shape or type; give --variable ones that agree"
        )
    return cube_layout(path, store, names, options)


def _read_variable(variable: Variable, layout: Layout, window: Window) -> Array:
    """Read one variable's share of a window, as a new array of (rows, columns, bands)."""
    rows, columns = window
    if layout.flips_rows:
        rows = slice(layout.header.rows - rows.stop, layout.header.rows - rows.start)
    index = [slice(None)] * len(layout.order)
    index[layout.order[0]] = rows
    index[layout.order[1]] = columns
    block = as_unsigned(np.asarray(variable.data[tuple(index)]), variable).transpose(layout.order)
    block = block.reshape(*block.shape[:2], -1)
    if layout.flips_rows:
        block = block[::-1]
    if layout.flips_bands:
        block = block[..., ::-1]
    return np.array(block, layout.header.dtype, order="C")


def _in_valid_range(block: Array, variable: Variable) -> Array:
    low, high = valid_range(variable) or (-np.inf, np.inf)
    return np.asarray((low <= block) & (block <= high))


def open_variables(format_name: str, path: Path, options: ReadOptions) -> Raster:
    """Open a store in one of the formats of `_OPENERS`. Each read opens it again."""
    open_store = _OPENERS[format_name]
    files = [path]
    with open_store(path) as store:
        layout = _find_layout(path, store, options)
        variables = [store.variables[name] for name in layout.names]
        if format_name == "hdf5":
            for variable in variables:
                stores.check_hdf5_filters(path, variable)
                files += stores.hdf5_sources(path, variable)
        has_valid_range = any(valid_range(variable) for variable in variables)
        chunks = variables[0].chunks
    header = replace(
        layout.header,
        format=format_name,
        variable=layout.names[0] if len(layout.names) == 1 else "cube",
        has_mask=has_valid_range and layout.header.nodata is None,
    )

    def read(window: Window) -> Pixels:
        """Samples outside the valid range become the nodata value, or without one are masked."""
        blocks = []
        masks = []
        with open_store(path, layout.names) as store:
            for name in layout.names:
                blocks.append(_read_variable(store.variables[name], layout, window))
                if has_valid_range:
                    masks.append(_in_valid_range(blocks[-1], store.variables[name]))
        samples = blocks[0] if len(blocks) == 1 else np.dstack(blocks)
        if header.has_mask:
            return Pixels(samples, mask=np.dstack(masks))
        if has_valid_range:
            samples[~np.dstack(masks)] = header.nodata  # As GDAL does.
        return Pixels(samples)

    if path.is_dir():
        files = sorted(filter(Path.is_file, path.rglob("*")))
    row_axis, column_axis = layout.order[:2]
    block_shape = (chunks[row_axis], chunks[column_axis]) if chunks else (1, header.columns)
    return Raster(header, read, list(dict.fromkeys(files)), layout.notes, block_shape)
