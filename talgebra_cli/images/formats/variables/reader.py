"""An HDF5, netCDF or Zarr file as an image, read by window."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.errors import UsageError
from talgebra_cli.images.formats.axes import choose_variable
from talgebra_cli.images.formats.variables import stores
from talgebra_cli.images.formats.variables.conventions import cube_layout
from talgebra_cli.images.formats.variables.layout import Layout, as_unsigned, valid_range
from talgebra_cli.images.formats.variables.sensors import SENSORS
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.header import Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions

_OPENERS = {"hdf5": stores.hdf5, "netcdf": stores.netcdf3, "zarr": stores.zarr_store}


def _layout(path: Path, store: Store, options: ReadOptions) -> Layout:
    variables = store.variables
    shapes = {name: v.shape for name, v in variables.items() if v.dtype.kind in "biufc"}
    words = options.variable.split(",") if options.variable else []
    names = [choose_variable(path, shapes, word) for word in words]
    # Of the cubes, a sensor's layout then sees only those that were asked for.
    seen = {n: v for n, v in variables.items() if not names or n in names or len(v.shape) < 3}
    for sensor in () if options.axes else SENSORS:
        if (layout := sensor(path, Store(seen, store.attrs))) and set(names) <= set(layout.names):
            return layout
    # GDAL writes each band of an image as a variable.
    bands = [name for name in shapes if re.fullmatch(r"Band\d+", name) and "GDAL" in store.attrs]
    names = (
        names or sorted(bands, key=lambda n: int(n[4:])) or [choose_variable(path, shapes, None)]
    )
    if len({(shapes[name], variables[name].dtype) for name in names}) > 1:
        raise UsageError(
            f"{', '.join(names)} differ in shape or type; give --variable ones that agree"
        )
    return cube_layout(path, store, names, options)


def open_variables(kind: str, path: Path, options: ReadOptions) -> Raster:
    with _OPENERS[kind](path) as store:
        names, order, header, notes, flips_rows, flips_bands = _layout(path, store, options)
        chosen = [store.variables[name] for name in names]
        files = [file for v in chosen if kind == "hdf5" for file in stores.hdf5_sources(path, v)]
        has_range, chunks = any(map(valid_range, chosen)), chosen[0].chunks
    variable = names[0] if len(names) == 1 else "cube"
    header = replace(
        header, format=kind, variable=variable, has_mask=has_range and header.nodata is None
    )

    def read_variable(variable: Variable, window: Window) -> tuple[Array, Array]:
        """A window's samples, and where they are in the valid range."""
        rows, box = window[0], [slice(None)] * len(order)
        box[order[0]] = (
            slice(header.rows - rows.stop, header.rows - rows.start) if flips_rows else rows
        )
        box[order[1]] = window[1]
        block = as_unsigned(np.asarray(variable.data[tuple(box)]), variable).transpose(order)
        block = block.reshape(*block.shape[:2], -1)
        block = np.array(
            block[:: -1 if flips_rows else 1, :, :: -1 if flips_bands else 1],
            header.dtype,
            order="C",
        )
        low, high = valid_range(variable) or (-np.inf, np.inf)
        return block, (low <= block) & (block <= high) if has_range else np.ones(0, bool)

    def read(window: Window) -> Pixels:
        with _OPENERS[kind](path, names) as store:
            blocks, masks = zip(
                *(read_variable(store.variables[n], window) for n in names), strict=True
            )
        samples = blocks[0] if len(blocks) == 1 else np.dstack(blocks)
        if has_range and not header.has_mask:
            samples[~np.dstack(masks)] = header.nodata  # As GDAL does.
        return Pixels(samples, None, np.dstack(masks) if header.has_mask else None)

    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path, *files]
    block_shape = (chunks[order[0]], chunks[order[1]]) if chunks else (1, header.columns)
    return Raster(header, read, list(dict.fromkeys(files)), notes, block_shape)
