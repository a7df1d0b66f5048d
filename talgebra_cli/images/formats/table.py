"""Open one image file, going by its content."""

import importlib
import re
from functools import partial
from pathlib import Path

from talgebra_cli.images.formats import envi
from talgebra_cli.images.formats.pictures import open_picture
from talgebra_cli.images.model import FileError, Raster, ReadOptions
from talgebra_cli.images.sidecars import with_sidecars

_SIGNATURES = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "jpeg2000": rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51",
    "webp": rb"RIFF....WEBP",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "pnm": rb"P[1-6]\s+[#0-9]",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04",
    "hdf5": rb"\x89HDF",
    "mat": rb"MATLAB|.{124}(?:\0\x01IM|\x01\0MI)",
}
# Decoders are imported when they are needed: together they take longer than a small job.
_READERS = {
    "tiff": "tiff_reader.open_tiff",
    "png": "png.open_png",
    "jpeg2000": "jpeg2000.open_jpeg2000",
    "pnm": "pnm.open_pnm",
    "npy": "npy.open_npy",
    "npz": "npy.open_npz",
    "mat": "matlab.open_matlab",
    "envi": "envi.open_envi",
}
ARRAY_FORMATS = ("npy", "npz", "mat")
IMAGE_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".webp", ".bmp"),
    *(".pbm", ".pgm", ".ppm", ".pnm", ".npy", ".npz", ".mat"),
)


def format_of(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(128)
    if envi.is_header(start[:64]):
        return "envi"
    kind = next((name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), None)
    # Raw data can begin with anything, so a header beside it outranks a chance signature.
    may_be_raw = path.suffix.lower() not in IMAGE_SUFFIXES and kind in (None, "jpeg", "pnm", "bmp")
    return "envi" if may_be_raw and start and envi.header_beside(path) else kind


def check_file(path: Path) -> None:
    if not path.exists():
        raise FileError(f"{path} does not exist; check the name")
    if not path.stat().st_size:
        raise FileError(f"{path} is empty; copy or export it again")


def open_file(path: Path, options: ReadOptions) -> Raster:
    """One file, with all its bands."""
    check_file(path)
    kind = format_of(path)
    if kind == "hdf5":
        raise FileError(
            f"{path} is plain HDF5 or netCDF, which has no set axis order; save the array as .npy"
        )
    if kind is None:
        raise FileError(
            f"{path} is not in a format that thosvd reads; use TIFF, PNG, JPEG, JPEG 2000, WebP, "
            "BMP, PNM, ENVI (with its .hdr), MATLAB v5 or v7.3, .npy or .npz"
        )
    if kind in _READERS:
        module, function = _READERS[kind].split(".")
        reader = getattr(importlib.import_module(f"talgebra_cli.images.{module}"), function)
    else:
        reader = partial(open_picture, kind)
    raster: Raster = reader(path, options)
    # ENVI's sidecars are named after the data file.
    named = raster.files[-1] if kind == "envi" else path
    return raster if kind in ARRAY_FORMATS else with_sidecars(raster, named)
