"""The formats that can be written, and what each can hold: one row of a table each."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.images.folders import natural_key
from talgebra_cli.images.formats import envi, matlab, npy, pictures, pnm
from talgebra_cli.images.model import Band, Header, Pixels, Raster, Window
from talgebra_cli.runtime import parallel

Writer = Callable[[Raster, Sequence[Path]], None]

_ALPHA = "the alpha flag (alpha becomes the last band)"
_SENSE = "that white is zero"
_ICC = "the ICC profile"
# What a header can carry, in the words that a warning uses.
_CARGO: dict[str, Callable[[Header], Any]] = {
    "georeferencing": lambda header: header.is_georeferenced,
    "the nodata value": lambda header: header.nodata is not None,
    "the mask": lambda header: header.has_mask,
    "wavelengths": lambda header: any(band.wavelength is not None for band in header.bands),
    "band names": lambda header: any(band.name for band in header.bands),
    "scale and offset": lambda header: any(
        b.offset or b.scale not in (None, 1) for b in header.bands
    ),
    "band units": lambda header: any(band.unit for band in header.bands),
    _ICC: lambda header: header.icc,
    "the orientation tag": lambda header: header.orientation,
    _ALPHA: lambda header: header.alpha,
    _SENSE: lambda header: header.photometric == "white-is-zero",
}


def _late(module: str) -> Any:
    """TIFF and PNG codecs are slow to import."""
    return importlib.import_module(f"talgebra_cli.images.{module}")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    write: Writer
    keeps: tuple[str, ...] = ()
    dtypes: tuple[str, ...] | None = None
    # A picture format takes grey or colour alone, and viewers show it with zero as black.
    is_picture: bool = False
    is_lossy: bool = False
    streams: bool = False
    max_side: int = 2**31 - 1

    def refusal(self, header: Header) -> str | None:
        """Why the pixels themselves do not fit."""
        counts = (1, 3, 4) if self.name == "jpeg" and header.photometric == "cmyk" else (1, 3)
        if self.dtypes and header.dtype not in self.dtypes:
            return f"{header.dtype} samples"
        if self.is_picture and len(header.bands) not in counts:
            return f"{len(header.bands)} bands"
        if self.is_picture and header.photometric == "lab":
            return "Lab colours"
        if self.is_picture and header.alpha and _ALPHA not in self.keeps:
            return "an alpha channel"
        if self.is_picture and header.alpha == "premultiplied":
            return "premultiplied alpha"
        if max(header.rows, header.columns) > self.max_side:
            return f"more than {self.max_side:,} pixels a side"
        if self.name == "mat" and header.nbytes > matlab.MAX_BYTES:
            return "more than 2 GB"
        return None

    def losses(self, header: Header) -> list[str]:
        """What the header carries that this format would drop."""
        kept = [*self.keeps, *[_SENSE] * self.is_picture]
        if self.name == "png" and header.channels == 1:
            kept.append("the nodata value")
        lost = [name for name, has in _CARGO.items() if has(header) and name not in kept]
        if self.name in ("tiff", "envi") and header.is_georeferenced:
            module = envi if self.name == "envi" else _late("tiff_writer")
            lost += [
                f"part of the georeferencing: {part}" for part in module.georeferencing(header)[1]
            ]
        return lost

    def files(self, path: Path, header: Header) -> list[Path]:
        return envi.envi_files(path, header) if self.name == "envi" else [path]

    def save(self, raster: Raster, paths: Sequence[Path]) -> None:
        self.write(self.as_shown(raster), paths)

    def as_shown(self, raster: Raster) -> Raster:
        """A picture format would show white-is-zero samples as a negative, so they are inverted."""
        header = raster.header
        if not self.is_picture or header.photometric != "white-is-zero":
            return raster
        top = header.maximum or np.iinfo(header.dtype).max

        def read(window: Window) -> Pixels:
            pixels = raster.read(window)
            return pixels._replace(samples=top - pixels.samples)

        bands = [
            replace(b, nodata=None if b.nodata is None else top - b.nodata) for b in header.bands
        ]
        return replace(
            raster, header=replace(header, photometric="grey", bands=tuple(bands)), read=read
        )


def member_format(header: Header) -> tuple[Format, str]:
    """How a folder's bands are written: as they came if that loses nothing, else as TIFF."""
    suffix = Path(header.bands[0].file or "").suffix
    plain = replace(header, alpha=None, band_shape=None, photometric=None)
    each = [replace(plain, bands=(band,)) for band in header.bands]
    kind = _BY_SUFFIX.get(suffix.lower())
    if kind and kind.name not in ("envi", "folder") and all(holds(kind, band) for band in each):
        return kind, suffix
    return FORMATS["tiff"], ".tif"


class _Folder(Format):
    def files(self, path: Path, header: Header) -> list[Path]:
        suffix = member_format(header)[1]
        names = [Path(band.file).stem + suffix for band in header.bands if band.file]
        # The names must read back in the same order.
        if len(set(names)) < header.channels or names != sorted(names, key=natural_key):
            width = len(str(header.channels))
            names = [f"band_{number:0{width}}{suffix}" for number in range(1, header.channels + 1)]
        return [path / name for name in names]


def _write_folder(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    kind = member_format(header)[0]
    is_grey = header.photometric in ("grey", "white-is-zero")
    plain = replace(header, alpha=None, band_shape=None, icc=header.icc if is_grey else None)
    plain = replace(plain, photometric=header.photometric if is_grey else "grey")

    def write_band(index: int) -> None:
        def read(window: Window) -> Pixels:
            if raster.read_channel:
                return raster.read_channel(window, index)
            samples, alpha, mask = raster.read(window)
            plane = samples[..., index : index + 1] if index < samples.shape[2] else alpha
            assert plane is not None
            return Pixels(plane, None, None if mask is None else mask[..., [index % mask.shape[2]]])

        bands = header.bands[index : index + 1]
        band = replace(bands[0], file=None, colour=None) if bands else Band(name="alpha")
        kind.save(Raster(replace(plain, bands=(band,)), read, block_shape=(1, 1)), [paths[index]])

    parallel.run(write_band, range(header.channels))


_BYTES, _WORDS = ("uint8",), ("uint8", "uint16")
_TABLE = (
    Format(
        "tiff",
        (".tif", ".tiff"),
        lambda raster, paths: _late("tiff_writer").write_tiff(raster, paths),
        tuple(_CARGO),
        streams=True,
    ),
    Format(
        "png",
        (".png",),
        lambda raster, paths: _late("png").write_png(raster, paths),
        (_ICC, _ALPHA),
        _WORDS,
        is_picture=True,
        max_side=10**6,
    ),
    Format(
        "jpeg",
        (".jpg", ".jpeg"),
        partial(pictures.write_picture, ".jpg"),
        (_ICC,),
        _BYTES,
        is_picture=True,
        is_lossy=True,
        max_side=65500,
    ),
    Format("bmp", (".bmp",), partial(pictures.write_picture, ".bmp"), (), _BYTES, is_picture=True),
    Format("pnm", (".pnm", ".ppm", ".pgm"), pnm.write_pnm, (), _WORDS, True, streams=True),
    Format(
        "envi",
        (".hdr", *envi.DATA_SUFFIXES),
        envi.write_envi,
        ("georeferencing", "the nodata value", "wavelengths", "band names", "scale and offset"),
        tuple(envi.DTYPES),
        streams=True,
    ),
    Format("mat", (".mat",), matlab.write_matlab, ("wavelengths",), (*envi.DTYPES, "int8")),
    Format("npy", (".npy",), npy.write_npy, streams=True),
    Format("npz", (".npz",), npy.write_npz),
    _Folder("folder", ("",), _write_folder, tuple(set(_CARGO) - {_ALPHA}), streams=True),
)
FORMATS = {kind.name: kind for kind in _TABLE}
_BY_SUFFIX = {suffix: kind for kind in _TABLE for suffix in kind.suffixes}


def holds(kind: Format, header: Header) -> bool:
    return not (kind.is_lossy or kind.refusal(header) or kind.losses(header))


def format_named(name: str) -> Format:
    """By its name or one of its extensions."""
    word = name.lower().lstrip(".")
    if kind := FORMATS.get(word) or _BY_SUFFIX.get(f".{word}"):
        return kind
    raise UsageError(f"cannot write the format '{name}'; {suggestion(word, FORMATS)}")


def default_format(header: Header) -> Format:
    """The input's format where that is lossless and holds the result, else TIFF."""
    kind = FORMATS.get(header.format)
    return kind if kind and holds(kind, header) else FORMATS["tiff"]
