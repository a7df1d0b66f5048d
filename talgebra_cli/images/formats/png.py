"""PNG at its full depth. Pillow would cut 16-bit colour to 8 bits, so libpng does the pixels."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.formats import unread
from talgebra_cli.images.formats.exif import PREFIX, keeps_items, picture_exif, with_exif
from talgebra_cli.images.header import CENTIMETRE, INCH, Band, Header
from talgebra_cli.images.model import FileError, Raster, ReadOptions, decoding
from talgebra_cli.images.nodata import as_sample

_SIGNATURE_BYTES, _IHDR_END = 8, 33
_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGBA = 0, 2, 3, 4, 6
_LARGEST_PROFILE = 2**24
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"


def _chunks(path: Path) -> list[tuple[bytes, bytes]]:
    """The type and the body of every chunk but the pixels."""
    chunks: list[tuple[bytes, bytes]] = []
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(_SIGNATURE_BYTES)
        while not chunks or chunks[-1][0] != b"IEND":
            start = file.read(8)
            if len(start) < 8 or (length := int.from_bytes(start[:4])) + file.tell() > size:
                raise ValueError("it ends early")
            chunks.append((start[4:], b"" if start[4:] == b"IDAT" else file.read(length)))
            file.seek(4 + (length if start[4:] == b"IDAT" else 0), 1)
    return chunks


def _with_chunks(header: Header, chunks: list[tuple[bytes, bytes]]) -> Header:
    """A header with the chunks on colour, the text, EXIF and XMP."""
    colour, text, xmp = b"", b"", None
    for kind, body in chunks:
        if kind == b"iTXt" and body.startswith(_XMP):
            xmp = body[len(_XMP) + 2 :].split(b"\0", 2)[2]
            xmp = zlib.decompressobj().decompress(xmp, _LARGEST_PROFILE) if body[len(_XMP)] else xmp
        elif kind in _COLOUR_CHUNKS:
            colour += _chunk(kind, body)
        # ImageMagick keeps a second copy of the EXIF, with its orientation, as a raw profile.
        elif kind in _TEXT_CHUNKS and not body.startswith(b"Raw profile type exif"):
            text += _chunk(kind, body)
    header = replace(header, png_colour=colour or None, png_text=text or None)
    return with_exif(header, dict(chunks).get(b"eXIf"), xmp)


def open_png(path: Path, options: ReadOptions) -> Raster:
    with decoding(path, "PNG"):
        listed = _chunks(path)
        chunks = dict(listed)
        columns, rows, depth, kind = struct.unpack(">IIBB", chunks[b"IHDR"][:10])
        if not rows or not columns or depth not in (1, 2, 4, 8, 16):
            raise ValueError(f"{rows} x {columns} pixels of {depth} bits")
        if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
            raise FileError(unread.animation(path))
        dtype = "uint16" if depth == 16 else "uint8"
        count = {_GREY: 1, _GREY_ALPHA: 1, _RGB: 3, _PALETTE: 3, _RGBA: 3}[kind]
        transparent = chunks.get(b"tRNS")
        # One transparent grey level is how GDAL declares nodata in a PNG.
        nodata = (
            as_sample(int.from_bytes(transparent), dtype) if transparent and kind == _GREY else None
        )
        has_alpha = kind in (_GREY_ALPHA, _RGBA) or (bool(transparent) and kind != _GREY)
        header = Header(
            "png",
            rows,
            columns,
            dtype,
            (Band(nodata=nodata),) * count,
            maximum=2**depth - 1 if depth < 8 and kind == _GREY else None,
            photometric="rgb" if count == 3 else "grey",
            alpha="straight" if has_alpha else None,
        )
        if b"pHYs" in chunks:
            across, down, in_metres = struct.unpack(">IIB", chunks[b"pHYs"])
            resolution = (across / 100, down / 100, CENTIMETRE) if in_metres else (across, down, 1)
            header = replace(header, resolution=resolution if across and down else None)
        if b"iCCP" in chunks:
            packed = chunks[b"iCCP"].partition(b"\0")[2][1:]
            header = replace(header, icc=zlib.decompressobj().decompress(packed, _LARGEST_PROFILE))
        header = _with_chunks(header, listed)

    def decode() -> Array:
        channels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[..., : header.channels]
        # libpng stretches shallow greys to 8 bits.
        return channels // (255 // header.maximum) if header.maximum else channels

    return Raster.decoded_by(header, decode, path)


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def also_keeps(header: Header) -> list[str]:
    """What a PNG holds of this image that it does not of every one."""
    if_grey = ["nodata", *["maximum"] * (header.maximum in (1, 3, 15))]
    return keeps_items(header) + if_grey * (header.channels == 1)


def write_png(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    channels = np.array(raster.read_all().channels(), order="C")
    depth = (header.maximum or 255).bit_length()
    is_shallow = "maximum" in also_keeps(header)
    if is_shallow:
        # Packed rows filter just as 8-bit ones do, so only the stated width and depth differ.
        bits = np.unpackbits(channels, axis=2)[..., -depth:]
        channels = np.packbits(bits.reshape(header.rows, -1), axis=1)
    elif header.channels == 1:
        channels = channels.reshape(header.rows, header.columns)
    # On photographs this is five times as quick as libpng's default, and about as small.
    quick = {"filter": imagecodecs.PNG.FILTER.SUB, "strategy": imagecodecs.PNG.STRATEGY.RLE}
    encoded = bytes(imagecodecs.png_encode(channels, level=1, **quick))
    first = encoded[_SIGNATURE_BYTES + 8 : _IHDR_END - 4]
    if is_shallow:
        first = struct.pack(">IIB", header.columns, header.rows, depth) + first[9:]
    chunks = _chunk(b"IHDR", first)
    if header.icc:
        chunks += _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(header.icc))
    chunks += (header.png_colour or b"") + (header.png_text or b"")
    if exif := picture_exif(header):
        chunks += _chunk(b"eXIf", exif.removeprefix(PREFIX))
    if header.xmp:
        chunks += _chunk(b"iTXt", _XMP + bytes(4) + header.xmp)
    if header.resolution:
        *counts, unit = header.resolution
        per_metre = {CENTIMETRE: 100, INCH: 100 / 2.54}.get(int(unit))
        across, down = (min(round(count * (per_metre or 1)), 2**31 - 1) for count in counts)
        chunks += _chunk(b"pHYs", struct.pack(">IIB", across, down, bool(per_metre)))
    if header.nodata is not None and header.channels == 1:
        chunks += _chunk(b"tRNS", int(header.nodata).to_bytes(2))
    paths[0].write_bytes(encoded[:_SIGNATURE_BYTES] + chunks + encoded[_IHDR_END:])
