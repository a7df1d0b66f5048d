"""ENVI: a raw data file beside a text header. Values stay as stored."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.images.formats import envi_header
from talgebra_cli.images.formats.axes import smoothest
from talgebra_cli.images.formats.envi_header import is_header
from talgebra_cli.images.formats.other import open_with_gdal
from talgebra_cli.images.formats.tiff.reader import TIFF_STARTS, open_tiff
from talgebra_cli.images.gdal.place import spelling
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import (
    Caution,
    FileError,
    Raster,
    ReadOptions,
    decoding,
    sample_type,
)
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.images.raw import RawArray
from talgebra_cli.text import decode_text

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi")
_CODES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_CODES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
DTYPES = {np.dtype(kind).name: code for code, kind in _CODES.items()}
# The stored order of rows (0), columns (1) and bands (2).
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_SAMPLE_SIDE = 48


def _siblings(path: Path, names: Sequence[str]) -> list[Path]:
    """The files of these names beside `path`, whatever the case of their extensions."""
    spellings = [
        path.with_name(name).with_suffix(case(Path(name).suffix))
        for name in names
        for case in (str.lower, str.upper, str.title)
    ]
    return [other for other in spellings if other.is_file() and not other.samefile(path)]


def header_beside(data: Path) -> Path | None:
    for candidate in _siblings(data, [f"{data.name}.hdr", f"{data.stem}.hdr"]):
        with candidate.open("rb") as file:
            if is_header(file.read(64)):
                return candidate
    return None


def data_beside(header: Path, size: int) -> Path:
    bare = header.with_suffix("")
    found = [bare] if bare.is_file() and bare != header else []
    found += _siblings(header, [bare.name + suffix for suffix in DATA_SUFFIXES])
    if not found:
        others = (other for other in sorted(header.parent.iterdir()) if other.stem == bare.name)
        found = [other for other in others if other != header and other.stat().st_size == size]
    if not found:
        raise FileError(
            f"{header} is an ENVI header with no data file; put {bare.name} or {bare.name}.img "
            "beside it, or give the data file itself"
        )
    return next((data for data in found if data.stat().st_size == size), found[0])


def _scalar(fields: dict[str, Any], key: str) -> str:
    value = fields[key]
    return str(value if isinstance(value, str) else value[0]).partition(";")[0].strip()


def _bands(fields: dict[str, Any], header: Header, notes: list[str]) -> tuple[Band, ...]:
    bands, count = list(header.bands), len(header.bands)
    if "data ignore value" in fields:
        nodata = as_sample(_scalar(fields, "data ignore value") or None, header.dtype)
        bands = [replace(band, nodata=nodata) for band in bands]
    for key, attribute in (envi_header.BAND_FIELDS | {"bbl": "role"}).items():
        words = fields.get(key, [])
        words = [words] if isinstance(words, str) else words
        words = words[:-1] if len(words) == count + 1 and not words[-1] else words
        try:
            values: list[Any] = words if attribute == "name" else list(map(float, words))
            values = [None if v else "bad" for v in values] if key == "bbl" else values
            bands = [replace(b, **{attribute: v}) for b, v in zip(bands, values, strict=True)]
        except ValueError:
            if any(words):
                notes.append(f"ignored the header's '{key}', which is not one value a band")
    return tuple(bands)


def _read_header(path: Path, notes: list[str]) -> tuple[dict[str, Any], str | None]:
    """A header's fields, and its code page if it is not Unicode."""
    data = path.read_bytes()
    if encoding := envi_header.code_page(data):
        notes.append(
            Caution(
                f"{path.name} is not UTF-8, and was read as {encoding}; ENVI output keeps its "
                "bytes, but if its names look wrong elsewhere, save it as UTF-8"
            )
        )
    return envi_header.parse(decode_text(data, encoding)), encoding


def _layout(fields: dict[str, Any], path: Path) -> dict[str, int]:
    layout = {"header offset": 0, "byte order": 0}
    for key in envi_header.LAYOUT_FIELDS:
        if key not in fields.keys() | layout.keys():
            raise ValueError(f"it has no '{key}'")
        layout[key] = int(_scalar(fields, key)) if key in fields else layout[key]
    for key, is_valid in {
        "interleave": _scalar({"interleave": "bsq"} | fields, "interleave").lower() in _INTERLEAVES,
        "data type": layout["data type"] in _CODES,
        "byte order": layout["byte order"] in (0, 1),
        "header offset": layout["header offset"] >= 0,
        **{key: layout[key] > 0 for key in ("lines", "samples", "bands")},
    }.items():
        if not is_valid:
            raise ValueError(f"'{key}' is {fields[key]}")
    for key in ("major frame offsets", "minor frame offsets"):
        if re.search("[1-9]", str(fields.get(key))):
            raise FileError(
                f"{path} has '{key}', padding inside the data that thosvd does not read; "
                "save the image again from ENVI, without it"
            )
    return layout


def _described(header: Header, fields: dict[str, Any], notes: list[str]) -> Header:
    """A header with the fields' metadata laid over it."""
    units = _scalar(fields, "wavelength units") if "wavelength units" in fields else None
    return replace(
        header,
        bands=_bands(fields, header, notes),
        envi={key: value for key, value in fields.items() if key not in envi_header.NOT_CARRIED},
        wavelength_units=units or header.wavelength_units,
    )


def _guessed_interleave(
    arrays: dict[str, RawArray], header: Header, name: str, notes: list[str]
) -> str:
    """The interleave under which the image's middle is smoothest."""
    if len(header.bands) == 1:
        return "bsq"
    rows, columns = (
        slice(max(size - _SAMPLE_SIDE, 0) // 2, min((size + _SAMPLE_SIDE) // 2, size))
        for size in header.shape[:2]
    )
    guess = smoothest({key: array.read((rows, columns)) for key, array in arrays.items()})
    advice = f"add 'interleave = {guess}' if that is right, or else the true one of bsq, bil, bip"
    notes.append(Caution(f"{name} has no 'interleave', and looks like {guess}; {advice}"))
    return guess


def open_envi(path: Path, options: ReadOptions) -> Raster:
    with path.open("rb") as file:
        header_path = path if is_header(file.read(64)) else header_beside(path)
    assert header_path is not None
    notes: list[str] = []
    with decoding(header_path, "ENVI header"):
        fields, encoding = _read_header(header_path, notes)
        layout = _layout(fields, header_path)
        shape = layout["lines"], layout["samples"], layout["bands"]
        stored = np.dtype("<>"[layout["byte order"]] + _CODES[layout["data type"]])
        dtype, offset = sample_type(stored, header_path), layout["header offset"]
        size = offset + math.prod(shape) * stored.itemsize
        data = data_beside(path, size) if path == header_path else path
        with data.open("rb") as file:
            start = file.read(4)
        kind = _scalar({"file type": ""} | fields, "file type")
        is_raw = re.fullmatch(r"|envi.*|other|unknown", kind, re.I) or data.stat().st_size == size
        if start in TIFF_STARTS and (data.suffix.lower().startswith(".tif") or not is_raw):
            raster = open_tiff(data, options)
        elif fields.get("file compression", "0") != "0":
            raster = open_with_gdal(data, options)
        elif not is_raw:
            raise FileError(f"{header_path} has 'file type = {kind}'; give {data.name} itself")
        else:
            arrays = {
                name: RawArray(
                    data, offset, stored, tuple(shape[a] for a in order), tuple(np.argsort(order))
                )
                for name, order in _INTERLEAVES.items()
            }
            arrays["bsq"].check_size()
            header = Header("envi", *shape[:2], dtype, (Band(),) * shape[2])
            if "interleave" not in fields:
                fields["interleave"] = _guessed_interleave(arrays, header, header_path.name, notes)
            raster = arrays[_scalar(fields, "interleave").lower()].raster(header)
            if spare := data.stat().st_size - size:
                notes.append(f"{data.name} has {spare:,} bytes more than its header describes")
        header = _described(replace(raster.header, encoding=encoding), fields, notes)
    return replace(raster, header=header, files=[header_path, data], notes=[*raster.notes, *notes])


def envi_files(path: Path, header: Header) -> list[Path]:
    """The data file and the header that an output of this name consists of."""
    if path.suffix.lower() != ".hdr":
        return [path, path.with_suffix(".hdr")]
    bare = path.with_suffix("")
    return [bare if bare.suffix.lower() in DATA_SUFFIXES else path.with_suffix(".img"), path]


def write_envi(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    interleave = str(header.envi.get("interleave")).lower()
    interleave = interleave if interleave in _INTERLEAVES else "bsq"
    fields: dict[str, Any] = {
        "samples": header.columns,
        "lines": header.rows,
        "bands": header.channels,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": DTYPES[header.dtype],
        "byte order": 0,
        "data ignore value": header.nodata,
        "wavelength units": header.wavelength_units,
    }
    fields |= {k: v for k, v in header.envi.items() if k not in envi_header.PLACE_FIELDS}
    fields |= spelling("envi", header)[0] | {"interleave": interleave}
    bands = [*header.bands, *[Band(name="alpha")] * bool(header.alpha)]
    for key, attribute in envi_header.BAND_FIELDS.items():
        values = [band.label if attribute == "name" else getattr(band, attribute) for band in bands]
        if any(value is not None for value in values):
            absent = {"scale": 1.0, "name": ""}.get(attribute, 0.0)
            fields[key] = [absent if value is None else value for value in values]
    if any(band.role for band in bands):
        fields["bbl"] = [int(not band.role) for band in bands]
    paths[1].write_bytes(envi_header.compose(fields).encode(header.encoding or "utf-8", "replace"))
    order = _INTERLEAVES[interleave]
    shape = tuple((header.rows, header.columns, header.channels)[axis] for axis in order)
    dtype = np.dtype(header.dtype).newbyteorder("<")
    paths[0].touch()
    RawArray(paths[0], 0, dtype, shape, tuple(np.argsort(order))).fill_from(raster)
