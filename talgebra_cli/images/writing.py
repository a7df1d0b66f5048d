"""The formats that an output can take: a file of the table, or a folder with one file a band."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.images.folders import natural_key
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.losses import METADATA
from talgebra_cli.images.formats.table import BY_SUFFIX, FORMATS
from talgebra_cli.images.header import Band, Header, Window
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.runtime import parallel


def _band_header(header: Header, index: int) -> Header:
    """The header of one band's file; past the last band, that of alpha's."""
    band = header.bands[index] if index < len(header.bands) else Band(name="alpha")
    is_grey = header.photometric in ("grey", "white-is-zero")
    is_layer = band.role == "quality"
    fields: dict[str, Any] = {"stack": None, "companions": {}} | band.own
    return replace(
        header,
        dtype=band.dtype or header.dtype,
        # A quality layer is known by its file's name.
        bands=(
            replace(band, file=None, colour=None, own={}, role=None if is_layer else band.role),
        ),
        band_shape=None,
        alpha=None,
        photometric=header.photometric if is_grey else "grey",
        icc=header.icc if is_grey else None,
        maximum=None if is_layer else header.maximum,
        **fields,
    )


def _member_format(header: Header) -> tuple[Format, str]:
    """How a folder's bands are written: as they came if that loses nothing, else as TIFF."""
    suffix = Path(header.bands[0].file or "").suffix
    kind = BY_SUFFIX.get(suffix.lower())
    alike = itertools.groupby(_band_header(header, index) for index in range(len(header.bands)))
    if kind and kind.name != "envi" and all(kind.holds(each) for each, _ in alike):
        return kind, suffix
    return FORMATS["tiff"], ".tif"


def _band_files(path: Path, header: Header) -> list[Path]:
    suffix = _member_format(header)[1]
    names = [Path(band.file).stem + suffix for band in header.bands if band.file]
    # The names must read back in the same order.
    if len(set(names)) < header.channels or names != sorted(names, key=natural_key):
        width = len(str(header.channels))
        names = [f"band_{number:0{width}}{suffix}" for number in range(1, header.channels + 1)]
    return [path / name for name in names]


def _write_folder(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    kind = _member_format(header)[0]

    def write_band(index: int) -> None:
        own = _band_header(header, index)

        def read(window: Window) -> Pixels:
            if raster.read_channel:
                plane, _, mask, _ = raster.read_channel(window, index)
            else:
                samples, alpha, mask, _ = raster.read(window)
                plane = (
                    samples[..., index : index + 1]
                    if alpha is None or index < samples.shape[2]
                    else alpha
                )
                mask = None if mask is None else mask[..., [index % mask.shape[2]]]
            return Pixels(plane.astype(own.dtype, copy=False), None, mask)

        kind.save(Raster(own, read, block_shape=(1, 1)), [paths[index]])

    parallel.run(write_band, range(header.channels))


FOLDER = Format(
    "folder",
    ("",),
    write=_write_folder,
    files=_band_files,
    keeps=METADATA - {"alpha", "stack", "companions", "png_colour", "png_text"},
    also_keeps=lambda header: _member_format(header)[0].keeps,
    place_spelling="tiff",
    streams=True,
)
_WRITABLE = {kind.name: kind for kind in (*FORMATS.values(), FOLDER) if kind.write}


def format_named(name: str) -> Format:
    """The output format with this name or extension."""
    word = name.lower().lstrip(".")
    if (kind := _WRITABLE.get(word) or BY_SUFFIX.get(f".{word}")) and kind.write:
        return kind
    if word == "thz":
        raise UsageError("a .thz file is made by 'thosvd compress'; use that, or name a .tif file")
    raise UsageError(f"cannot write the format '{name}'; {suggestion(word, _WRITABLE)}")


def default_format(header: Header) -> Format:
    """The input's format where that is lossless and holds the result, else TIFF."""
    kind = _WRITABLE.get(header.source_format or header.format)
    return kind if kind and kind.holds(header) else FORMATS["tiff"]
