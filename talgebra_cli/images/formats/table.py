"""The table of file formats. A module imports its decoder only when it reads or writes."""

import re
from functools import partial
from pathlib import Path

from talgebra_cli.images.formats import (
    envi,
    envi_header,
    jpeg2000,
    matlab,
    npy,
    other,
    pictures,
    png,
    pnm,
    thz,
    unread,
)
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.losses import METADATA
from talgebra_cli.images.formats.tiff import reader as tiff_reader
from talgebra_cli.images.formats.tiff import writer as tiff_writer
from talgebra_cli.images.formats.variables.reader import open_variables
from talgebra_cli.images.header import Header

_SIGNATURE_BYTES = 2056
_FOLDER_MARKS = {".zarray": "zarr", ".zgroup": "zarr", "zarr.json": "zarr", "hdr.adf": "gdal"}
# A picture's bands are its colours, and white-is-zero is inverted for it.
_PICTURE = ("colour", "photometric")
_PHOTO = (*_PICTURE, "icc", "resolution", "exif", "xmp")


def _one_bit(header: Header) -> list[str]:
    return ["maximum"] * (header.maximum == 1)


_TABLE = (
    Format(
        "tiff",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        tiff_reader.open_tiff,
        tiff_writer.write_tiff,
        input_suffixes=(".btf",),
        keeps=METADATA - {"png_colour", "png_text", "companions", "own", "stack"},
        also_keeps=tiff_writer.also_keeps,
        place_spelling="tiff",
        streams=True,
    ),
    Format(
        "png",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        png.open_png,
        png.write_png,
        keeps=(*_PHOTO, "alpha", "png_colour", "png_text"),
        also_keeps=png.also_keeps,
        dtypes=("uint8", "uint16"),
        max_side=10**6,
        is_picture=True,
        is_turned=True,
    ),
    Format(
        "jpeg",
        (".jpg", ".jpeg"),
        rb"\xff\xd8\xff",
        partial(pictures.open_picture, "jpeg"),
        partial(pictures.write_picture, ".jpg"),
        keeps=(*_PICTURE, "icc"),
        also_keeps=pictures.jpeg_also_keeps,
        dtypes=("uint8",),
        max_side=65500,
        is_picture=True,
        is_lossy=True,
        is_turned=True,
    ),
    Format(
        "jpeg2000",
        (".jp2", ".j2k"),
        rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51",
        jpeg2000.open_jpeg2000,
    ),
    Format(
        "webp", (".webp",), rb"RIFF....WEBP", partial(pictures.open_picture, "webp"), is_turned=True
    ),
    Format(
        "avif",
        (".avif",),
        rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,6}?avi[fs])",
        partial(pictures.open_picture, "avif"),
        is_turned=True,
    ),
    Format("gif", (".gif",), rb"GIF8[79]a", partial(pictures.open_picture, "gif")),
    Format(
        "bmp",
        (".bmp",),
        rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        partial(pictures.open_picture, "bmp"),
        partial(pictures.write_picture, ".bmp"),
        keeps=(*_PICTURE, "resolution"),
        also_keeps=lambda header: _one_bit(header) * (header.channels == 1),
        dtypes=("uint8",),
        is_picture=True,
    ),
    Format(
        "pnm",
        (".pnm", ".ppm", ".pgm"),
        rb"P[1-6]\s+[#0-9]",
        pnm.open_pnm,
        pnm.write_pnm,
        input_suffixes=(".pbm",),
        keeps=(*_PICTURE, "maximum"),
        dtypes=("uint8", "uint16"),
        is_picture=True,
        streams=True,
    ),
    Format(
        "envi",
        (".hdr", *envi.DATA_SUFFIXES),
        read=envi.open_envi,
        write=envi.write_envi,
        files=envi.envi_files,
        keeps=(
            *envi_header.BAND_FIELDS.values(),
            "place",
            "nodata",
            "wavelength_units",
            "role",
            "envi",
        ),
        place_spelling="envi",
        dtypes=tuple(envi.DTYPES),
        streams=True,
    ),
    Format(
        "mat",
        (".mat",),
        rb"MATLAB|.{124}(?:\0\x01IM|\x01\0MI)",
        matlab.open_matlab,
        matlab.write_matlab,
        keeps=("wavelength", "companions"),
        also_keeps=_one_bit,
        dtypes=(*envi.DTYPES, "int8"),
        max_bytes=matlab.MAX_BYTES,
        is_array=True,
    ),
    Format(
        "npy",
        (".npy",),
        rb"\x93NUMPY",
        npy.open_npy,
        npy.write_npy,
        also_keeps=_one_bit,
        is_array=True,
        streams=True,
    ),
    Format(
        "npz",
        (".npz",),
        rb"PK\x03\x04",
        npy.open_npz,
        npy.write_npz,
        keeps=("wavelength", "companions"),
        also_keeps=_one_bit,
        is_array=True,
    ),
    Format(
        "hdf5",
        (".h5", ".hdf5", ".he5", ".nc", ".nc4"),
        rb"(?:.{512}|.{1024}|.{2048})?\x89HDF",
        partial(open_variables, "hdf5"),
        is_array=True,
    ),
    Format("netcdf", (), rb"CDF[\x01\x02]", partial(open_variables, "netcdf"), is_array=True),
    Format("zarr", (), read=partial(open_variables, "zarr"), is_array=True),
    Format(
        "thz", (".thz",), rb"\x89THZ", thz.open_thz, keeps=METADATA, is_array=True, streams=True
    ),
    # GDAL gets whatever has no signature; these are the ones that count as images in a folder.
    Format(
        "gdal",
        other.SUFFIXES,
        rb"CDF\x05|EHFA_HEADER_TAG|(?:\xef\xbb\xbf)?\s*(?:<[?!][^>]*>\s*)*<VRTDataset",
        other.open_with_gdal,
    ),
)
FORMATS = {kind.name: kind for kind in _TABLE}
BY_SUFFIX = {suffix: kind for kind in _TABLE for suffix in kind.suffixes}
IMAGE_SUFFIXES = {end for k in _TABLE if k.signature for end in k.suffixes + k.input_suffixes}


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_SIGNATURE_BYTES)


def format_of(path: Path) -> str | None:
    """The name of a file's format, going by its content; "unread" for one that is refused."""
    if path.is_dir():
        marks = (name for mark, name in _FOLDER_MARKS.items() if (path / mark).is_file())
        return next(marks, None)
    start = start_of(path)
    if envi_header.is_header(start[:64]):
        return "envi"
    kind = next(
        (k.name for k in _TABLE if k.signature and re.match(k.signature, start, re.S)), None
    )
    # Raw data can begin with anything, so a header beside it outranks a chance signature.
    may_be_raw = path.suffix.lower() not in IMAGE_SUFFIXES and kind in (None, "jpeg", "pnm", "bmp")
    if may_be_raw and start and envi.header_beside(path):
        return "envi"
    if kind in (None, "tiff") and unread.refusal(path, start):
        return "unread"
    if kind is None and path.suffix.lower() == ".mat" and matlab.is_version_4(start):
        return "mat"
    return kind or ("gdal" if other.esri_header(path) else None)


def is_dataset_folder(path: Path) -> bool:
    """Whether a folder is one image, such as a Zarr store, and not one file a band."""
    return path.is_dir() and format_of(path) is not None
