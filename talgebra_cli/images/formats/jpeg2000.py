"""JPEG 2000, at any depth."""

import struct
from pathlib import Path
from typing import IO

import imagecodecs
import numpy as np

from talgebra_cli.images.formats.exif import with_xmp
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import Raster, ReadOptions, UnsupportedError, decoding

CODESTREAM = b"\xff\x4f\xff\x51"
_XMP_BOX = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_OPACITIES = {1: "straight", 2: "premultiplied"}
_GREYSCALE = (17).to_bytes(4)
_LONGEST_BOX = 2**22


def _boxes(file: IO[bytes]) -> dict[bytes, bytes]:
    """The start of each box, by its type or, for a UUID box, its identifier."""
    if file.read(4) == CODESTREAM:
        return {b"jp2c": CODESTREAM + file.read(2**16)}
    boxes: dict[bytes, bytes] = {}
    position = file.seek(0)
    while len(start := file.read(8)) == 8:
        length, kind = struct.unpack(">I4s", start)
        if length == 1:
            length = int.from_bytes(file.read(8))
        if kind == b"jp2h":
            position = file.tell()
            continue
        body = file.read(min(length or _LONGEST_BOX, _LONGEST_BOX))
        boxes.setdefault(*((body[:16], body[16:]) if kind == b"uuid" else (kind, body)))
        if length < 8:
            break
        position = file.seek(position + length)
    return boxes


def open_jpeg2000(path: Path, options: ReadOptions) -> Raster:
    with decoding(path, "JPEG 2000"), path.open("rb") as file:
        boxes = _boxes(file)
        stream = boxes[b"jp2c"]
        right, bottom, left, top, channels, depth = struct.unpack(">4I16xHB", stream[8:43])
        if len(set(stream[42 : 42 + 3 * channels : 3])) > 1:
            raise UnsupportedError(
                f"{path} has JPEG 2000 components of different depths that GDAL cannot read "
                "either; export it again at one depth"
            )
        if b"pclr" in boxes:
            channels, depth = boxes[b"pclr"][2:4]
        if right <= left or bottom <= top or not channels:
            raise ValueError("it has no pixels")
        bits, is_signed = (depth & 0x7F) + 1, depth > 0x7F
        width = next(size for size in (1, 2, 4) if bits <= 8 * size)
        definitions = boxes.get(b"cdef", b"\0\0")
        roles = struct.iter_unpack(">3H", definitions[2 : 2 + 6 * int.from_bytes(definitions[:2])])
        alpha = next(
            (_OPACITIES.get(role) for at, role, _ in roles if at == channels - 1 > 0), None
        )
    count = channels - bool(alpha)
    colour = boxes.get(b"colr", b"")
    is_colour = count == 3 and colour[3:7] != _GREYSCALE
    header = Header(
        "jpeg2000",
        bottom - top,
        right - left,
        np.dtype(f"{'i' if is_signed else 'u'}{width}").name,
        (Band(),) * count,
        maximum=2**bits - 1 if bits < 8 * width and not is_signed else None,
        photometric="rgb" if is_colour else "grey",
        alpha=alpha,
        icc=colour[3:] if colour[:1] in (b"\2", b"\3") else None,
        is_compressed=True,
    )
    return Raster.decoded_by(
        with_xmp(header, boxes.get(_XMP_BOX)),
        lambda: imagecodecs.jpeg2k_decode(path.read_bytes(), planar=False),
        path,
    )
