"""NumPy's .npy and .npz, never with pickle."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.formats.axes import (
    array_header,
    array_raster,
    choose_variable,
    shape_notes,
)
from talgebra_cli.images.formats.companions import companions_of, with_companions
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import FileError, Raster, ReadOptions, decoding
from talgebra_cli.images.raw import RawArray

Description = tuple[Shape, bool, np.dtype]


def describe(file: IO[bytes]) -> Description:
    """An array's shape, whether it is in Fortran order, and its type."""
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def describe_members(path: Path) -> dict[str, Description]:
    members = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    members[name.removesuffix(".npy")] = describe(member)
    return members


def open_npy(path: Path, options: ReadOptions) -> Raster:
    with decoding(path, "NumPy"), path.open("rb") as file:
        shape, is_fortran, dtype = describe(file)
        offset = file.tell()
    header, order = array_header(path, "npy", shape, dtype, options)
    if is_fortran:
        shape, order = shape[::-1], [len(shape) - 1 - axis for axis in order]
    raster = RawArray(path, offset, dtype, shape, tuple(order)).raster(header)
    return replace(raster, notes=shape_notes(header, options))


def choose_member(path: Path, variable: str | None) -> tuple[str, Description]:
    with decoding(path, "NumPy"):
        members = describe_members(path)
    if not members:
        raise FileError(f"{path} is a ZIP archive with no NumPy array in it; unpack it first")
    if "thosvd_factors" in members:
        raise FileError(f"{path} holds factors; 'thosvd reconstruct' makes the image from them")
    shapes = {name: shape for name, (shape, _, dtype) in members.items() if dtype.kind in "biufc"}
    name = choose_variable(path, shapes, variable)
    return name, members[name]


def load_member(path: Path, name: str) -> Array:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def open_npz(path: Path, options: ReadOptions) -> Raster:
    name, (shape, _, dtype) = choose_member(path, options.variable)
    raster = array_raster(path, "npz", shape, dtype, options, lambda: load_member(path, name))
    with decoding(path, "NumPy"):
        others = {
            other: about[0]
            for other, about in describe_members(path).items()
            if other != name and not about[2].hasobject
        }
        header = with_companions(raster.header, others, lambda other: load_member(path, other))
    return replace(raster, header=replace(header, variable=name))


def stored_shape(header: Header) -> Shape:
    return (header.rows, header.columns, header.channels) if header.alpha else header.shape


def stored_dtype(header: Header) -> np.dtype:
    """An array's type for these samples: one bit is a boolean."""
    return np.dtype(bool if header.maximum == 1 else header.dtype)


def write_npy(raster: Raster, paths: Sequence[Path]) -> None:
    header, dtype = raster.header, stored_dtype(raster.header)
    with paths[0].open("wb") as file:
        fields = {"descr": dtype.str, "fortran_order": False, "shape": stored_shape(header)}
        npy_format.write_array_header_1_0(file, fields)
        offset = file.tell()
    RawArray.interleaved(paths[0], offset, dtype, header).fill_from(raster)


def save_members(path: Path, arrays: dict[str, Array]) -> None:
    """Write an .npz with no date inside, so that equal arrays give equal files."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # Factors are as good as random; masks and alpha shrink to almost nothing.
            entry.compress_type = (
                zipfile.ZIP_STORED if array.dtype.kind in "fc" else zipfile.ZIP_DEFLATED
            )
            with archive.open(entry, "w", force_zip64=True) as member:
                npy_format.write_array(member, array, allow_pickle=False)


def write_npz(raster: Raster, paths: Sequence[Path]) -> None:
    array = raster.read_all().channels().reshape(stored_shape(raster.header))
    name = (raster.header.variable or "image").rpartition("/")[2]
    arrays = companions_of(raster.header) | {
        name: array.astype(stored_dtype(raster.header), copy=False)
    }
    save_members(paths[0], {name: arrays.pop(name), **arrays})
