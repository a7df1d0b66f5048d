"""The table of file formats. A module imports its decoder only when it reads or writes."""

import re
from functools import partial
from pathlib import Path

from talgebra_cli.images.formats import envi, jpeg2000, matlab, npy, pictures, png, pnm
from talgebra_cli.images.formats import format as can
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.tiff import reader as tiff_reader
from talgebra_cli.images.formats.tiff import writer as tiff_writer

_TABLE = (
    Format(
        "tiff",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        tiff_reader.open_tiff,
        tiff_writer.write_tiff,
        input_suffixes=(".btf",),
        keeps=can.METADATA,
        place_losses=lambda header: tiff_writer.georeferencing(header)[1],
        streams=True,
    ),
    Format(
        "png",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        png.open_png,
        png.write_png,
        keeps=(can.ICC, can.ALPHA),
        dtypes=("uint8", "uint16"),
        max_side=10**6,
        is_picture=True,
    ),
    Format(
        "jpeg",
        (".jpg", ".jpeg"),
        rb"\xff\xd8\xff",
        partial(pictures.open_picture, "jpeg"),
        partial(pictures.write_picture, ".jpg"),
        keeps=(can.ICC,),
        dtypes=("uint8",),
        max_side=65500,
        is_picture=True,
        is_lossy=True,
    ),
    Format(
        "jpeg2000",
        (".jp2", ".j2k"),
        rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51",
        jpeg2000.open_jpeg2000,
    ),
    Format("webp", (".webp",), rb"RIFF....WEBP", partial(pictures.open_picture, "webp")),
    Format(
        "bmp",
        (".bmp",),
        rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        partial(pictures.open_picture, "bmp"),
        partial(pictures.write_picture, ".bmp"),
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
        keeps=(can.PLACE, can.NODATA, can.WAVELENGTHS, can.NAMES, can.SCALES),
        place_losses=lambda header: envi.georeferencing(header)[1],
        dtypes=tuple(envi.DTYPES),
        streams=True,
    ),
    Format(
        "npy", (".npy",), rb"\x93NUMPY", npy.open_npy, npy.write_npy, is_array=True, streams=True
    ),
    Format("npz", (".npz",), rb"PK\x03\x04", npy.open_npz, npy.write_npz, is_array=True),
    Format("hdf5", (), rb"\x89HDF"),
    Format(
        "mat",
        (".mat",),
        rb"MATLAB|.{124}(?:\0\x01IM|\x01\0MI)",
        matlab.open_matlab,
        matlab.write_matlab,
        keeps=(can.WAVELENGTHS,),
        dtypes=(*envi.DTYPES, "int8"),
        max_bytes=matlab.MAX_BYTES,
        is_array=True,
    ),
)
FORMATS = {kind.name: kind for kind in _TABLE}
BY_SUFFIX = {suffix: kind for kind in _TABLE for suffix in kind.suffixes}
IMAGE_SUFFIXES = {end for k in _TABLE if k.signature for end in k.suffixes + k.input_suffixes}


def format_of(path: Path) -> str | None:
    """The name of a file's format, going by its content."""
    with path.open("rb") as file:
        start = file.read(128)
    if envi.is_header(start[:64]):
        return "envi"
    kind = next(
        (k.name for k in _TABLE if k.signature and re.match(k.signature, start, re.S)), None
    )
    # Raw data can begin with anything, so a header beside it outranks a chance signature.
    may_be_raw = path.suffix.lower() not in IMAGE_SUFFIXES and kind in (None, "jpeg", "pnm", "bmp")
    return "envi" if may_be_raw and start and envi.header_beside(path) else kind
