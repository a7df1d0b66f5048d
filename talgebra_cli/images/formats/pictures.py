"""The 8-bit picture formats that Pillow and imageio know: JPEG, WebP and BMP."""

import importlib
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.model import (
    CENTIMETRE,
    INCH,
    Band,
    FileError,
    Header,
    Pixels,
    Raster,
    ReadOptions,
    decoding,
)

JPEG_QUALITY = 95
_ORIENTATION = 274
_PLUGINS = {"jpeg": "Jpeg", "webp": "WebP", "bmp": "Bmp"}
_SENSES = {"1": "grey", "L": "grey", "CMYK": "cmyk"}


def exif_orientation(exif: bytes) -> int:
    from PIL import Image

    tags = Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):
            tags.load(exif)
            orientation = tags.get(_ORIENTATION)
    except (SyntaxError, ValueError, OSError):
        return 1
    return orientation if isinstance(orientation, int) and 1 <= orientation <= 8 else 1


def upright(header: Header, decode: Callable[[], Array], orientation: int, path: Path) -> Raster:
    """The image as a viewer shows it, after its EXIF orientation."""
    swaps = orientation > 4

    def turned() -> Array:
        channels = decode().swapaxes(0, 1) if swaps else decode()
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1
        return np.ascontiguousarray(channels[::down, ::across])

    if swaps:
        per_unit = header.resolution
        resolution = per_unit and (per_unit[1], per_unit[0], per_unit[2])
        header = replace(header, rows=header.columns, columns=header.rows, resolution=resolution)
    return Raster.decoded_by(header, turned, path)


def _opened(file: Any, kind: str) -> Any:
    """Open a picture, without Image.open's fixed limit on pixels: memory is checked instead."""
    plugin = importlib.import_module(f"PIL.{_PLUGINS[kind]}ImagePlugin")
    with warnings.catch_warnings(action="ignore"):
        return getattr(plugin, f"{_PLUGINS[kind]}ImageFile")(file)


def open_picture(kind: str, path: Path, options: ReadOptions) -> Raster:
    with decoding(path, kind.upper()), _opened(path, kind) as picture:
        if getattr(picture, "is_animated", False):
            raise FileError(f"{path} is an animation; save the frame that you want as a picture")
        mode = picture.mode if picture.mode in (*_SENSES, "RGBA") else "RGB"
        dpi = picture.info.get("dpi", (0, 0))
        header = Header(
            kind,
            picture.height,
            picture.width,
            "uint8",
            (Band(),) * len(mode.removesuffix("A")),
            maximum=1 if mode == "1" else None,
            photometric=_SENSES.get(mode, "rgb"),
            alpha="straight" if mode == "RGBA" else None,
            resolution=(float(dpi[0]), float(dpi[1]), INCH) if min(dpi) > 0 else None,
            icc=picture.info.get("icc_profile"),
        )
        orientation = exif_orientation(picture.info.get("exif", b""))

    def decode() -> Array:
        with _opened(path, kind) as picture:
            return np.asarray(picture if picture.mode == mode else picture.convert(mode))

    return upright(header, decode, orientation, path)


def _encoded(header: Header, samples: Array, extension: str) -> bytes:
    import imageio.v3

    options: dict[str, Any] = {"icc_profile": header.icc}
    if extension == ".jpg":
        options |= {"quality": JPEG_QUALITY, "subsampling": 0}
    if header.resolution and header.resolution[2] in (INCH, CENTIMETRE):
        scale = 2.54 if header.resolution[2] == CENTIMETRE else 1
        options["dpi"] = tuple(min(count * scale, 65535) for count in header.resolution[:2])
    if header.photometric == "cmyk":
        options["mode"] = "CMYK"
    plane = samples[..., 0] if samples.shape[2] == 1 else samples
    plane = plane.astype(bool) if header.maximum == 1 and extension == ".bmp" else plane
    encoded: bytes = imageio.v3.imwrite(
        "<bytes>", plane, plugin="pillow", extension=extension, is_batch=False, **options
    )
    return encoded


def through_jpeg(header: Header, pixels: Pixels) -> Pixels:
    """The pixels that a JPEG file made of these would hold."""
    with _opened(io.BytesIO(_encoded(header, pixels.samples, ".jpg")), "jpeg") as picture:
        return Pixels(np.atleast_3d(np.asarray(picture)))


def write_picture(extension: str, raster: Raster, paths: Sequence[Path]) -> None:
    paths[0].write_bytes(_encoded(raster.header, raster.read_all().samples, extension))
