"""read and write: the commands' formats, with their metadata."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from talgebra_cli.arrays import Array
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.arrays import raster_of
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import render, valid_samples
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.pipeline.destination import Destination
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.options import requests
from talgebra_cli.options.definitions import READING, WRITING, parse_options
from talgebra_cli.runtime.staging import Staging


@dataclass(frozen=True, eq=False)
class Image:
    """An image with its metadata. The package's functions take it in place of an array.

    `array` has the bands that the commands work on, and is a masked array if there is nodata. Alpha
    and the bands that are no measurements stay here, for `write`.
    """

    array: Array = field(repr=False)
    nodata: float | None
    # As WKT, and as GDAL's six numbers.
    crs: str | None = field(repr=False)
    geotransform: tuple[float, ...] | None
    wavelengths: tuple[float | None, ...] | None = field(repr=False)
    band_names: tuple[str | None, ...] | None = field(repr=False)
    notes: tuple[str, ...]
    _header: Header = field(repr=False)
    _rest: Pixels = field(repr=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.array, dtype, copy=copy)


def _parsed(allowed: Sequence[str], **given: Any) -> dict[str, Any]:
    listed = {k: list(v) if isinstance(v, tuple | range) else v for k, v in given.items()}
    return parse_options({k: v for k, v in listed.items() if v is not None}, allowed)


def _warn(level: str, message: str) -> None:
    if level == "warning":
        warnings.warn(message, stacklevel=4)


def _if_any(values: Sequence[Any]) -> tuple[Any, ...] | None:
    return tuple(values) if any(value is not None for value in values) else None


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    bands: str | Sequence[int] | None = None,
    nodata: float | None = None,
    alpha: str | None = None,
) -> Image:
    """Read a file or a folder of bands, as rows x columns x bands.

    The keywords are the commands' options, so `bands` counts from 1. A file that cannot be read
    raises OSError.
    """
    given = _parsed(READING, variable=variable, axes=axes, bands=bands, nodata=nodata, alpha=alpha)
    with _as_os_error():
        raster = open_image(Path(path), requests.reading(given).options)
        header, pixels = raster.header, raster.read_all()
    Feedback(show=_warn).note(*raster.notes)
    # A copy, because the file may be mapped, and `write` must know what was read.
    pixels = Pixels(
        np.array(pixels.samples), *(p if p is None else np.array(p) for p in pixels[1:])
    )
    array, valid = pixels.samples.reshape(header.shape).copy(), valid_samples(pixels, header)
    if valid is not None:
        array = np.ma.MaskedArray(array, ~valid.reshape(header.shape))
    place = header.place
    return Image(
        array,
        header.nodata,
        place.crs if place else None,
        tuple(place.transform) if place and place.transform else None,
        _if_any([band.wavelength for band in header.bands]),
        _if_any([band.label for band in header.bands]),
        tuple(map(str, raster.notes)),
        header,
        pixels,
    )


def write(
    path: str | os.PathLike[str],
    array: ArrayLike | Image,
    *,
    like: Image | None = None,
    dtype: DTypeLike | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an Image, or an array with the metadata and sample type of the Image that it is `like`.

    An array with other bands takes the place on the ground alone. NaN and masked samples are
    nodata, and so are those of `like` that have kept their values. The extension gives the format.
    What it cannot hold is warned of, and a file that cannot be written raises OSError.
    """
    if isinstance(array, Image):
        like = array if like is None else like
        array = array.array
    kind = None if dtype is None else np.dtype(dtype).name
    given = _parsed(WRITING, output=os.fspath(path), dtype=kind, format=format)
    header, source, values, valid = _described(raster_of(array), like)
    with _as_os_error(), Staging(lambda _: overwrite) as staging:
        destination = Destination.plan(header, requests.writing(given), "")
        staged = destination.reserve(staging, Feedback(show=_warn))
        pixels = render(values, source, valid, header, destination.header)
        destination.format.save(Raster.of(destination.header, pixels), staged)


def _described(raster: Raster, like: Image | None) -> tuple[Header, Pixels, Array, Array | None]:
    """An array's header, the pixels that hold its holes and all else, its values, and the valid."""
    header, pixels = raster.header, raster.read_all()
    valid, samples = valid_samples(pixels, header), pixels.samples
    if like and like._header.shape[:2] != header.shape[:2]:
        raise UsageError(f"the array has shape {header.shape}, but `like` has {like._header.shape}")
    if like and len(like._header.bands) != len(header.bands):
        header = replace(header, place=like._header.place, geotiff=like._header.geotiff)
    elif like:
        header, pixels = like._header, like._rest
        was_valid = valid_samples(pixels, header)
        if was_valid is not None:
            is_new = was_valid | (samples != pixels.samples)
            valid = is_new if valid is None else valid & is_new
        header, pixels = _with_holes(header, pixels, valid, was_valid)
    return header, pixels, samples if valid is None else np.where(valid, samples, 0), valid


def _with_holes(
    header: Header, pixels: Pixels, valid: Array | None, was_valid: Array | None
) -> tuple[Header, Pixels]:
    """An image whose holes are marked where they now are: by nodata, NaN or else a mask."""
    is_valid = np.broadcast_to(True if valid is None else valid, pixels.samples.shape)
    new = ~is_valid if was_valid is None else ~is_valid & was_valid
    mark = header.nodata if header.nodata is not None or header.dtype[0] != "f" else np.nan
    if mark is not None and new.any():
        marks = [mark if band.nodata is None else band.nodata for band in header.bands]
        pixels = pixels._replace(
            samples=np.where(new, np.array(marks, header.dtype), pixels.samples)
        )
    if header.has_mask or (mark is None and new.any()):
        is_common = (is_valid == is_valid[..., :1]).all()
        mask = np.array(is_valid[..., :1] if is_common else is_valid)
        return replace(header, has_mask=True), pixels._replace(mask=mask)
    return header, pixels


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    """Failures of files as the exception that Python's own file functions raise."""
    try:
        yield
    except UsageError:
        raise
    except ThosvdError as error:
        raise OSError(str(error).replace("--overwrite", "overwrite=True")) from None
