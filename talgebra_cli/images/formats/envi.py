"""ENVI: a raw data file beside a text header. Values stay as stored."""

import re
import tempfile
import urllib.parse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import spans
from talgebra_cli.images.model import (
    Band,
    FileError,
    Header,
    Raster,
    ReadOptions,
    decoding,
    sample_type,
)
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.images.place import geotiff, mapinfo
from talgebra_cli.images.raw import RawArray
from talgebra_cli.text import decode_text

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi")
_CODES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_CODES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
DTYPES = {np.dtype(kind).name: code for code, kind in _CODES.items()}
# The stored order of rows (0), columns (1) and bands (2).
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_BAND_FIELDS = {
    "band names": "name",
    "wavelength": "wavelength",
    "fwhm": "fwhm",
    "data gain values": "scale",
    "data offset values": "offset",
}
_LAYOUT_FIELDS = ("samples", "lines", "bands", "header offset", "data type", "byte order")
_NOT_INHERITED = ("file type", "data ignore value", "wavelength units", "default stretch")
_PLAIN = "".join(map(chr, range(32, 127))).replace("%", "") + "\n\t"


def is_header(start: bytes) -> bool:
    return decode_text(start, "cp1252").lstrip().upper().startswith("ENVI")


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


def parse_header(data: bytes) -> dict[str, Any]:
    """Spectral Python's parser, fed plain ASCII because it would decode by the locale."""
    from spectral.io.envi import read_envi_header

    text = decode_text(data, "cp1252").replace("\N{NO-BREAK SPACE}", " ").lstrip()
    lines = [re.sub(r"\}\s*;.*", "}", line.strip()) for line in text[4:].split("\n")]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "header")
        copy.write_text(urllib.parse.quote("ENVI" + "\n".join(lines) + "\n", _PLAIN))
        fields = read_envi_header(str(copy))

    def restored(value: Any) -> Any:
        return urllib.parse.unquote(value) if isinstance(value, str) else list(map(restored, value))

    return {" ".join(restored(key).split()): restored(value) for key, value in fields.items()}


def _scalar(fields: dict[str, Any], key: str) -> str:
    value = fields[key]
    return str(value if isinstance(value, str) else value[0]).partition(";")[0].strip()


def _bands(fields: dict[str, Any], count: int, dtype: str, notes: list[str]) -> tuple[Band, ...]:
    has_nodata = "data ignore value" in fields
    nodata = as_sample(_scalar(fields, "data ignore value") or None, dtype) if has_nodata else None
    bands = [Band(nodata=nodata)] * count
    for key, attribute in _BAND_FIELDS.items():
        words = fields.get(key, [])
        words = [words] if isinstance(words, str) else words
        words = words[:-1] if len(words) == count + 1 and not words[-1] else words
        try:
            values: list[Any] = words if attribute == "name" else list(map(float, words))
            bands = [replace(b, **{attribute: v}) for b, v in zip(bands, values, strict=True)]
        except ValueError:
            if any(words):
                notes.append(f"ignored the header's '{key}', which is not one value a band")
    return tuple(bands)


def open_envi(path: Path, options: ReadOptions) -> Raster:
    with path.open("rb") as file:
        header_path = path if is_header(file.read(64)) else header_beside(path)
    assert header_path is not None
    with decoding(header_path, "ENVI header"):
        fields = parse_header(header_path.read_bytes())
        if fields.get("file compression", "0") != "0":
            raise FileError(
                f"{header_path} has gzipped data; gunzip it and drop 'file compression'"
            )
        layout = {"header offset": 0, "byte order": 0}
        for key in _LAYOUT_FIELDS:
            if key not in fields.keys() | layout.keys():
                raise ValueError(f"it has no '{key}'")
            layout[key] = int(_scalar(fields, key)) if key in fields else layout[key]
        shape = layout["lines"], layout["samples"], layout["bands"]
        interleave = _scalar({"interleave": "bsq"} | fields, "interleave").lower()
        for key, is_valid in {
            "interleave": interleave in _INTERLEAVES,
            "data type": layout["data type"] in _CODES,
            "byte order": layout["byte order"] in (0, 1),
            "header offset": layout["header offset"] >= 0,
            "major frame offsets": set(fields.get("major frame offsets", "0")) == {"0"},
            **{key: layout[key] > 0 for key in ("lines", "samples", "bands")},
        }.items():
            if not is_valid:
                raise ValueError(f"'{key}' is {fields[key]}")
        stored = np.dtype("<>"[layout["byte order"]] + _CODES[layout["data type"]])
        dtype = sample_type(stored, header_path)
        order = _INTERLEAVES[interleave]
        stored_shape = tuple(shape[axis] for axis in order)
        raw = RawArray(
            path, layout["header offset"], stored, stored_shape, tuple(np.argsort(order))
        )
        if path == header_path:
            raw = replace(raw, path=data_beside(path, raw.end))
        raw.check_size()
        notes = []
        if spare := raw.path.stat().st_size - raw.end:
            notes.append(f"{raw.path.name} has {spare:,} bytes more than its header describes")
        bands = _bands(fields, shape[2], dtype, notes)
        units = _scalar(fields, "wavelength units") if "wavelength units" in fields else None
    known = (*_LAYOUT_FIELDS, *_BAND_FIELDS, *_NOT_INHERITED)
    others = {key: value for key, value in fields.items() if key not in known}
    header = Header("envi", *shape[:2], dtype, bands, envi=others, wavelength_units=units)
    return replace(raw.raster(header), files=[header_path, raw.path], notes=notes)


def georeferencing(header: Header) -> tuple[dict[str, Any], list[str]]:
    """Header fields for GeoTIFF tags, and what they cannot say."""
    if not header.geotiff:
        return {}, []
    placement = geotiff.to_placement(header.geotiff)
    fields, lost = mapinfo.from_placement(placement)
    return fields, placement.lost + lost


def envi_files(path: Path, header: Header) -> list[Path]:
    """The data file and the header that an output of this name consists of."""
    if path.suffix.lower() != ".hdr":
        return [path, path.with_suffix(".hdr")]
    bare = path.with_suffix("")
    return [bare if bare.suffix.lower() in DATA_SUFFIXES else path.with_suffix(".img"), path]


def _listed(words: Sequence[Any]) -> str:
    """A list in braces. ENVI has no escapes, so what would end an entry is replaced."""
    safe = str.maketrans(",{}\n", ";() ")
    entries = [str(word).translate(safe) for word in words]
    # GDAL stops reading a header at a line of 10,000 characters.
    return "{" + ",\n ".join(", ".join(entries[span]) for span in spans(len(entries), 16)) + "}"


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
    for key, value in (header.envi | georeferencing(header)[0]).items():
        if key in (mapinfo.WKT_FIELD, "description"):
            fields[key] = "{" + (value if isinstance(value, str) else ",".join(value)) + "}"
        else:
            fields[key] = value if isinstance(value, str) else _listed(value)
    fields["interleave"] = interleave
    bands = [*header.bands, *[Band(name="alpha")] * bool(header.alpha)]
    for key, attribute in _BAND_FIELDS.items():
        values = [band.label if attribute == "name" else getattr(band, attribute) for band in bands]
        if any(value is not None for value in values):
            absent = {"scale": 1.0, "name": ""}.get(attribute, 0.0)
            fields[key] = _listed([absent if value is None else value for value in values])
    lines = [f"{key} = {value}\n" for key, value in fields.items() if value is not None]
    paths[1].write_bytes(("ENVI\n" + "".join(lines)).encode(errors="replace"))
    order = _INTERLEAVES[interleave]
    shape = tuple((header.rows, header.columns, header.channels)[axis] for axis in order)
    dtype = np.dtype(header.dtype).newbyteorder("<")
    paths[0].touch()
    RawArray(paths[0], 0, dtype, shape, tuple(np.argsort(order))).fill_from(raster)
