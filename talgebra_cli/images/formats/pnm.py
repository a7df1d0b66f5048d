"""PBM, PGM and PPM with their values as stored. Pillow would rescale them to 8 bits."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import Raster, ReadOptions, decoding
from talgebra_cli.images.raw import RawArray

_NUMBER = rb"(?:\s|#[^\r\n]*+)++([0-9]{1,10})"
_HEADER = re.compile(rb"P[14]%s%s\s|P[2356]%s%s%s\s" % ((_NUMBER,) * 5))
_LONGEST_HEADER = 2**16


def open_pnm(path: Path, options: ReadOptions) -> Raster:
    with decoding(path, "PNM"), path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
        match = _HEADER.match(start)
        if not match:
            raise ValueError("its header is malformed")
        columns, rows, maximum = [*(int(word) for word in match.groups() if word), 1][:3]
        if not rows or not columns or not 0 < maximum < 2**16:
            raise ValueError(f"{rows} x {columns} pixels up to {maximum}")
    kind, offset = int(start[1:2]), match.end()
    stored = np.dtype(">u2" if maximum > 255 else "u1")
    header = Header(
        "pnm",
        rows,
        columns,
        stored.name,
        (Band(),) * (3 if kind in (3, 6) else 1),
        maximum=maximum if maximum < np.iinfo(stored).max else None,
        photometric="rgb" if kind in (3, 6) else "grey",
    )

    def decode() -> Array:
        body = path.read_bytes()[offset:]
        if kind == 4:
            packed = np.frombuffer(body, np.uint8, rows * -(-columns // 8)).reshape(rows, -1)
            return 1 - np.unpackbits(packed, axis=1, count=columns)
        words = re.findall(rb"\S" if kind == 1 else rb"\S+", re.sub(rb"#[^\r\n]*", b"", body))
        values = np.array([int(word) for word in words[: rows * columns * header.channels]])
        if values.min() < 0 or values.max() > maximum:
            raise ValueError(f"it has values outside 0 to {maximum}")
        return 1 - values if kind == 1 else values

    if kind < 5:
        return Raster.decoded_by(header, decode, path)
    raw = RawArray.interleaved(path, offset, stored, header)
    # Text-mode writers on Windows end the header with two bytes.
    if start[offset - 1 : offset + 1] == b"\r\n" and path.stat().st_size == raw.end + 1:
        raw = RawArray.interleaved(path, offset + 1, stored, header)
    return raw.raster(header)


def write_pnm(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    maximum = header.maximum or np.iinfo(header.dtype).max
    text = f"P{5 if header.channels == 1 else 6}\n{header.columns} {header.rows}\n{maximum}\n"
    paths[0].write_bytes(text.encode())
    stored = np.dtype(">u2" if maximum > 255 else "u1")
    RawArray.interleaved(paths[0], len(text), stored, header).fill_from(raster)
