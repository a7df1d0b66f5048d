"""Open one image file, with its sidecars."""

from pathlib import Path

from talgebra_cli.images.formats.table import FORMATS, format_of
from talgebra_cli.images.model import FileError, Raster, ReadOptions
from talgebra_cli.images.sidecars import with_sidecars


def check_file(path: Path) -> None:
    if not path.exists():
        raise FileError(f"{path} does not exist; check the name")
    if not path.stat().st_size:
        raise FileError(f"{path} is empty; copy or export it again")


def open_file(path: Path, options: ReadOptions) -> Raster:
    """Open one file, with all its bands."""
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
    read = FORMATS[kind].read
    assert read is not None
    raster = read(path, options)
    # ENVI's sidecars are named after the data file.
    named = raster.files[-1] if kind == "envi" else path
    return raster if FORMATS[kind].is_array else with_sidecars(raster, named)
