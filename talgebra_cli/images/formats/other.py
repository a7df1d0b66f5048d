"""Any other local raster that GDAL opens: VRT, ESRI BIL, ERDAS and the rest."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.images.formats.axes import choose_variable
from talgebra_cli.images.gdal import metadata
from talgebra_cli.images.gdal.access import check_overviews, checked_sources, opened
from talgebra_cli.images.gdal.masks import as_gdal, has_mask, read_mask
from talgebra_cli.images.gdal.place import place_of
from talgebra_cli.images.header import Band, Header, Window, size_of
from talgebra_cli.images.model import (
    FileError,
    Pixels,
    Raster,
    ReadOptions,
    decoding,
    sample_type,
)
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.images.palettes import with_palette

SUFFIXES = (".vrt", ".ntf", ".pix", ".rst", ".sdat", ".ers", ".hgt", ".dem", ".grd", ".cub", ".tga")
_ESRI_SUFFIXES = (".bil", ".bip", ".bsq", ".flt")
_SHORT_NAMES = {"HFA": "erdas", "EHdr": "esri", "GTiff": "tiff", "JP2OpenJPEG": "jpeg2000"}
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
_BILEVEL = {(_BLACK, _WHITE): "grey", (_WHITE, _BLACK): "white-is-zero"}
_RGB = ["red", "green", "blue"]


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
    data, variable = _data_file(path), None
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
            is_palette = dataset.count == 1 and dataset.colorinterp[0].name == "palette"
            colours = dataset.colormap(1) if is_palette else None
            if colours and dataset.driver == "GTiff" and header.maximum == 1:
                # GDAL makes up a palette for a black-and-white TIFF.
                sense = _BILEVEL.get((colours[0][:3], colours[1][:3]))
                if sense:
                    header, colours = replace(header, photometric=sense), None

    def read(window: Window) -> Pixels:
        with _recognised(path), opened(name) as dataset:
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
    if colours:
        return with_palette(raster, np.array([colours[i][:3] for i in sorted(colours)], np.uint8))
    return raster
