"""Any other local raster that GDAL opens: VRT, ESRI BIL, ERDAS, netCDF-3, Zarr and the rest."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.images.formats.axes import choose_variable, grid_transform, named_axes, reordered
from talgebra_cli.images.gdal import metadata
from talgebra_cli.images.gdal.access import check_overviews, checked_sources, opened
from talgebra_cli.images.gdal.masks import as_gdal, has_mask, read_mask
from talgebra_cli.images.gdal.place import place_of
from talgebra_cli.images.header import Band, Header, Place, Window, size_of
from talgebra_cli.images.model import (
    FileError,
    Pixels,
    Raster,
    ReadOptions,
    ReadWarning,
    decoding,
    sample_type,
)
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.images.palettes import with_palette

SUFFIXES = (".vrt", ".ntf", ".pix", ".rst", ".sdat", ".ers", ".hgt", ".dem", ".grd", ".cub", ".tga")
_ESRI_SUFFIXES = (".bil", ".bip", ".bsq", ".flt")
_FOLDER_MARKS = (".zarray", ".zgroup", "zarr.json", "hdr.adf")
_ARRAY_DRIVERS = ("Zarr", "netCDF")
_SHORT_NAMES = {"HFA": "erdas", "EHdr": "esri", "GTiff": "tiff", "JP2OpenJPEG": "jpeg2000"}
_RGB = ["red", "green", "blue"]


def is_dataset_folder(path: Path) -> bool:
    """Whether a folder is one image, such as a Zarr store, and not one file a band."""
    return path.is_dir() and any((path / name).is_file() for name in _FOLDER_MARKS)


def esri_header(path: Path) -> Path | None:
    """The ESRI header beside a raw data file."""
    headers = (path.with_suffix(end) for end in (".hdr", ".HDR"))
    return (
        next(filter(Path.is_file, headers), None) if path.suffix.lower() in _ESRI_SUFFIXES else None
    )


def _data_file(path: Path) -> Path:
    """The file that GDAL opens for an image: for an ESRI header, its data."""
    names = (
        path.with_suffix(case(end)) for end in _ESRI_SUFFIXES for case in (str.lower, str.upper)
    )
    return next(filter(Path.is_file, names), path) if path.suffix.lower() == ".hdr" else path


def _arrays(dataset: Any) -> dict[str, str]:
    """GDAL's name for each of a container's arrays."""
    names = (name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME"))
    return {name.rpartition(":")[2].strip("/"): name for name in names}


def _shape(name: str) -> tuple[int, ...]:
    with opened(name) as dataset:
        return (*[dataset.count] * (dataset.count > 1), *dataset.shape)


def _with_grid(raster: Raster, store: Path, crs: str | None) -> Raster:
    """A Zarr image whose axes GDAL mistook, placed by the store's coordinate arrays."""
    coordinates = {}
    for array in store.iterdir() if store.is_dir() else ():
        if kinds := named_axes([array.name, "x"]) or named_axes([array.name, "y"]):
            with opened(f'ZARR:"{store.absolute()}":/{array.name}') as dataset:
                coordinates[kinds[0]] = dataset.read(1).ravel()
    y, x = (coordinates.get(kind, np.zeros(0)) for kind in ("rows", "cols"))
    transform = (y.size, x.size) == raster.header.shape[:2] and grid_transform(y, x)
    place = Place(crs, transform) if transform else None
    unkept = ["the place, which GDAL gives for other axes"] * bool(crs and not place)
    return replace(raster, header=replace(raster.header, place=place, unkept=unkept))


def _header(dataset: Any, path: Path) -> Header:
    kinds = ["complex64" if "complex" in kind else kind for kind in dataset.dtypes]
    dtype = sample_type(np.result_type(*kinds), path)
    colours = [colour.name for colour in dataset.colorinterp]
    has_alpha = colours[-1] == "alpha" and len(colours) > 1
    count, is_rgb = dataset.count - has_alpha, colours[:3] == _RGB
    bits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 64))
    is_short = dtype[0] == "u" and bits < 8 * np.dtype(dtype).itemsize
    bands = (
        Band(
            nodata=as_sample(value, dtype),
            colour=name.title() if name in _RGB and not is_rgb else None,
        )
        for value, name in zip(dataset.nodatavals[:count], colours, strict=False)
    )
    header = Header(
        _SHORT_NAMES.get(dataset.driver, dataset.driver.lower()),
        dataset.height,
        dataset.width,
        dtype,
        tuple(bands),
        maximum=2**bits - 1 if is_short else None,
        photometric="rgb" if is_rgb else "grey",
        alpha="straight" if has_alpha else None,
        has_mask=has_mask(dataset),
        place=place_of(dataset),
        unkept=["the geolocation arrays"] * bool(dataset.tags(ns="GEOLOCATION")),
    )
    return metadata.with_entries(header, metadata.dataset_entries(dataset))


def _stored_axes(dataset: Any) -> tuple[str, ...] | None:
    """The axes of a three-mode array, if the name of its first shows that it is not the bands."""
    tags = " ".join(dataset.tags(1))
    first = re.search(r"NETCDF_DIM_(\w+)|DIM_(\w+)_INDEX", tags)
    kinds = first and named_axes([first[1] or first[2], "x"])
    return ("rows", "cols", "bands") if kinds else None


@contextlib.contextmanager
def _recognised(path: Path) -> Iterator[None]:
    """Say so if no driver knows a file, and otherwise what its driver found wrong."""
    with decoding(path, "raster"):
        try:
            yield
        except OSError as error:
            if "not recognized" not in str(error):
                raise ValueError(error.__cause__ or error) from error
            raise FileError(
                f"{path} is not in a format that thosvd or GDAL reads; if it is an image, save it "
                "as TIFF, and if it is raw data, put its ENVI header beside it"
            ) from None


def open_with_gdal(path: Path, options: ReadOptions) -> Raster:
    data, variable, settings = _data_file(path), None, {}
    if not str(data.absolute()).isprintable():
        raise FileError(
            f"GDAL, which reads this kind of file, cannot take the name {path}; rename it"
        )
    name: str | Path = data
    with _recognised(path):
        sources = checked_sources(data)
        with opened(data) as dataset:
            check_overviews(data, dataset)
            files = [path, *map(Path, dataset.files), *sources]
            arrays = _arrays(dataset) if not dataset.count or options.variable else {}
        if arrays:
            shapes = {key: _shape(array) for key, array in arrays.items()}
            variable = choose_variable(path, shapes, options.variable)
            name = arrays[variable]
        with opened(name) as dataset:
            if not dataset.count:
                raise FileError(f"{path} holds no numeric array that could be an image")
            header, blocks = _header(dataset, path), dataset.block_shapes[0]
            is_array, axes = dataset.driver in _ARRAY_DRIVERS, _stored_axes(dataset)
            variable = variable or dataset.tags(1).get("NETCDF_VARNAME")
            if is_array and (axes or not header.place) and "NC_GLOBAL#GDAL" not in dataset.tags():
                # GDAL would take an array with no coordinates for a map stored bottom up.
                settings["GDAL_NETCDF_BOTTOMUP"] = "NO"
            is_palette = dataset.count == 1 and dataset.colorinterp[0].name == "palette"
            colours = dataset.colormap(1) if is_palette else None

    def read(window: Window) -> Pixels:
        with _recognised(path), opened(name, **settings) as dataset:
            if len(set(dataset.dtypes)) == 1:
                planes = dataset.read(window=as_gdal(window))
            else:
                planes = np.empty((dataset.count, *size_of(window)), header.dtype)
                for plane, index in zip(planes, dataset.indexes, strict=True):
                    plane[...] = dataset.read(index, window=as_gdal(window))
            mask = read_mask(dataset, window, len(header.bands)) if header.has_mask else None
        channels = np.ascontiguousarray(planes.transpose(1, 2, 0))
        return Pixels.split(channels, bool(header.alpha))._replace(mask=mask)

    if path.is_dir():
        files += path.rglob("*")
    header = replace(header, variable=variable)
    raster = Raster(header, read, list(dict.fromkeys(files)), block_shape=blocks)
    if is_array and len(header.bands) > 1 and (axes := options.axes or axes):
        turned = reordered(raster, True, replace(options, axes=axes))
        return (
            raster if turned is raster else _with_grid(turned, path, (header.place or Place()).crs)
        )
    if is_array and not header.place and len(header.bands) > max(header.columns, 4):
        advice = "if the bands come last, pass --axes rows,cols,bands"
        note = f"read as {len(header.bands)} bands of {header.rows} x {header.columns}; {advice}"
        return replace(raster, notes=[ReadWarning(note)])
    if colours:
        return with_palette(raster, np.array([colours[i][:3] for i in sorted(colours)], np.uint8))
    return raster
