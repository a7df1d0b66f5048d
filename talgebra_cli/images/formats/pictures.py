"""The picture formats that Pillow knows: JPEG, WebP, AVIF, GIF and BMP."""

import importlib.util
import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats import unread
from talgebra_cli.images.formats.exif import keeps_items, picture_exif, with_exif
from talgebra_cli.images.header import CENTIMETRE, INCH, Band, Header
from talgebra_cli.images.model import FileError, Pixels, Raster, ReadOptions, decoding

JPEG_QUALITY = 95
_PLUGINS = {"jpeg": "Jpeg", "webp": "WebP", "bmp": "Bmp", "avif": "Avif", "gif": "Gif"}
_SENSES = {"1": "grey", "L": "grey", "CMYK": "cmyk"}
_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
# Baseline, extended and progressive frames, with Huffman codes.
_USUAL_FRAMES = (0xC0, 0xC1, 0xC2)
_LONGEST_SEGMENT = 65_500
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_UNKEPT = {"comment": "the comment", "photoshop": "IPTC and Photoshop data"}


def _opened(file: Any, kind: str) -> Any:
    """Open a picture, without Image.open's fixed limit on pixels: memory is checked instead."""
    if kind == "avif" and not importlib.util.find_spec("PIL.AvifImagePlugin"):
        raise FileError("reading AVIF needs Pillow 11.3 or later; upgrade Pillow")
    plugin = importlib.import_module(f"PIL.{_PLUGINS[kind]}ImagePlugin")
    with warnings.catch_warnings(action="ignore"):
        return getattr(plugin, f"{_PLUGINS[kind]}ImageFile")(file)


def _jpeg_frame(path: Path) -> tuple[int, int]:
    """Where a JPEG's precision byte lies, and the marker of its frame."""
    with path.open("rb") as file:
        file.seek(2)
        while len(start := file.read(4)) == 4 and start[0] == 0xFF:
            if start[1] in _FRAME_MARKERS:
                return file.tell(), start[1]
            file.seek(-3 if start[1] == 0xFF else max(int.from_bytes(start[2:]), 2) - 2, 1)
    return 0, _USUAL_FRAMES[0]


def _depth(kind: str, path: Path) -> tuple[Any, int, Callable[[bytes], Array] | None]:
    """What Pillow can take the metadata from, the depth, and a decoder if Pillow has none."""
    import imagecodecs

    place, marker = _jpeg_frame(path) if kind == "jpeg" else (0, 0)
    if place:
        with path.open("rb") as file:
            file.seek(place)
            bits = file.read(1)[0]
        if bits != 8 or marker not in _USUAL_FRAMES:
            data = bytearray(path.read_bytes())
            data[place] = 8
            return io.BytesIO(data), bits, imagecodecs.jpeg8_decode
    if kind == "avif":
        with path.open("rb") as file:
            flags = file.read(2**16).partition(b"av1C")[2][2:3]
        if flags and flags[0] & 0x40:
            return path, 12 if flags[0] & 0x20 else 10, imagecodecs.avif_decode
    return path, 8, None


def open_picture(kind: str, path: Path, options: ReadOptions) -> Raster:
    with decoding(path, kind.upper()):
        described, bits, deep_decoder = _depth(kind, path)
        with _opened(described, kind) as picture:
            if getattr(picture, "is_animated", False):
                raise FileError(unread.animation(path))
            info, size = picture.info, (picture.height, picture.width)
            # Pillow reads and writes a JPEG's XMP only from version 11.
            for _, segment in getattr(picture, "applist", ()):
                if segment.startswith(_XMP):
                    info["xmp"] = segment.removeprefix(_XMP)
            mode = picture.mode if picture.mode in (*_SENSES, "RGBA") else "RGB"
            if kind == "gif" and mode == "RGB":
                options.check_decoding(path, 4 * picture.height * picture.width)
                colours = np.asarray(picture.convert("RGB"))
                mode = "L" if (colours == colours[..., :1]).all() else mode
            mode = "RGBA" if "transparency" in info else mode
        bits, dpi = 1 if mode == "1" else bits, info.get("dpi", (0, 0))
        header = Header(
            kind,
            *size,
            "uint8" if bits <= 8 else "uint16",
            (Band(),) * len(mode.removesuffix("A")),
            maximum=None if bits in (8, 16) else 2**bits - 1,
            photometric=_SENSES.get(mode, "rgb"),
            alpha="straight" if mode == "RGBA" else None,
            resolution=(float(dpi[0]), float(dpi[1]), INCH) if min(dpi) > 0 else None,
            icc=info.get("icc_profile"),
            unkept=[words for key, words in _UNKEPT.items() if info.get(key)],
        )
        header = with_exif(header, info.get("exif"), info.get("xmp"))

    def decode() -> Array:
        if deep_decoder:
            return deep_decoder(path.read_bytes())
        with _opened(path, kind) as picture:
            return np.asarray(picture if picture.mode == mode else picture.convert(mode))

    return Raster.decoded_by(header, decode, path)


def jpeg_also_keeps(header: Header) -> list[str]:
    """The metadata that fits a JPEG's segments."""
    kept = [
        name for name in ("exif", "xmp") if len(getattr(header, name) or b"") < _LONGEST_SEGMENT
    ]
    return (
        kept
        + keeps_items(header)
        + ["resolution"] * bool(header.resolution and header.resolution[2] != 1)
    )


def _encoded(header: Header, samples: Array, extension: str) -> bytes:
    import imageio.v3

    options: dict[str, Any] = {"icc_profile": header.icc}
    if extension == ".jpg":
        options |= {"quality": JPEG_QUALITY, "subsampling": 0}
        kept, exif = jpeg_also_keeps(header), picture_exif(header)
        if exif and "exif" in kept:
            options["exif"] = exif
        if header.xmp and "xmp" in kept:
            options["extra"] = (
                b"\xff\xe1" + (2 + len(_XMP + header.xmp)).to_bytes(2) + _XMP + header.xmp
            )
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
