"""A block's bytes: some bands of one tile, which decode on their own."""

import math
import struct

import numpy as np

from talgebra_cli.arrays import Array, Shape, picked
from talgebra_cli.codec import wavelet
from talgebra_cli.codec.entropy import Reader
from talgebra_cli.codec.lossy import code_layer, synthesize
from talgebra_cli.codec.packing import (
    Cursor,
    little_endian,
    number,
    pack_mask,
    pack_values,
    section,
    unpack_mask,
    unpack_values,
)
from talgebra_cli.codec.ranges import Range
from talgebra_cli.codec.residual import code_residual

STORED, LOSSY, CORRECTED, RANKED = range(4)
MOST_RANKS = 2**16

Size = wavelet.Size


def exceptions(samples: Array, mask: Array | None) -> bytes:
    """The section that gives the samples under a mask as they are."""
    if mask is None or not mask.any():
        return section(b"")
    values = samples.transpose(2, 0, 1)[mask.transpose(2, 0, 1)]
    return section(section(pack_mask(mask)) + pack_values(values))


def stored(samples: Array) -> bytes:
    return number(STORED) + pack_values(samples.transpose(2, 0, 1).ravel())


def coded(span: Range, step: float | None, stream: bytes) -> bytes:
    """A lossy layer's stream, which goes on with a residual if that has a step."""
    if step is None:
        return number(LOSSY) + little_endian(span.ends) + stream
    return number(CORRECTED) + little_endian(span.ends) + struct.pack("<d", step) + stream


def ranked(table: Array, body: bytes) -> bytes:
    """The distinct values, and the body of a block of uint16 that has each sample's rank."""
    return number(RANKED) + number(len(table)) + section(pack_values(table)) + body


def _recentred(picture: Array, factor: int, size: Size) -> Array:
    """A low-pass part, which lies on the first pixel of each square, moved to their centres."""
    share = (factor - 1) / (2 * factor)
    for axis, count in enumerate(size):
        places = np.arange(count)
        following = picture.take(np.minimum(places + 1, picture.shape[axis] - 1), axis)
        picture = (1 - share) * picture.take(places, axis) + share * following
    return picture


def _reduced(reader: Reader, span: Range, shape: Shape, size: Size, factor: int) -> Array:
    sizes = wavelet.level_sizes((shape[0], shape[1]))
    stop = min(factor.bit_length(), len(sizes)) - 1
    picture = np.empty((*sizes[stop], shape[2]))
    synthesize(code_layer(reader, shape, None, stop=stop), picture.__setitem__)
    picture = _recentred(picture, 2**stop, (-(-size[0] >> stop), -(-size[1] >> stop)))
    for axis in (0, 1):
        starts = np.arange(0, picture.shape[axis], factor >> stop)
        counts = np.diff(starts, append=picture.shape[axis]).reshape(-1, *[1] * (2 - axis))
        picture = np.add.reduceat(picture, starts, axis) / counts
    return span.from_picture(picture)


def _body(
    cursor: Cursor,
    shape: Shape,
    size: Size,
    dtype: np.dtype,
    factor: int,
    is_smooth: bool,
    may_rank: bool = True,
) -> Array:
    kind, inner = cursor.number(), (*size, shape[2])
    if kind == STORED:
        planes = unpack_values(cursor.take(), dtype, math.prod(inner)).reshape(shape[2], *size)
        return picked(planes.transpose(1, 2, 0), factor)
    if kind == RANKED and may_rank and (count := cursor.number()) <= MOST_RANKS:
        table = unpack_values(cursor.section(), dtype, count)
        return table.take(_body(cursor, shape, size, np.dtype(np.uint16), factor, is_smooth, False))
    span = Range(cursor.values(dtype, 2))
    if kind not in (LOSSY, CORRECTED) or not (
        span.ends[0] < span.ends[1] and math.isfinite(span.span)
    ):
        raise ValueError("a block's header is out of range")
    step = float(cursor.values(np.float64, 1)[0]) if kind == CORRECTED else None
    reader = Reader(cursor.take())
    if factor > 1 and is_smooth:
        return _reduced(reader, span, shape, size, factor)
    samples = np.empty(shape, dtype)

    def deliver(rows: slice, picture: Array) -> None:
        samples[rows] = span.from_picture(picture)

    synthesize(code_layer(reader, shape, None), deliver)
    samples = samples[: size[0], : size[1]]
    samples = samples if step is None else code_residual(reader, samples, span, step, None)
    return picked(samples, factor)


def decode_block(
    data: bytes,
    shape: Shape,
    size: Size,
    dtype: np.dtype,
    factor: int = 1,
    *,
    is_smooth: bool = True,
) -> Array:
    """The top left `size` of a block of this shape, at 1/`factor` of its size.

    Unless it `is_smooth`, a reduced block has some of the samples and no means. Damage that the
    checksums missed raises ValueError or gives some other samples.
    """
    cursor = Cursor(data)
    rest = cursor.section()
    with np.errstate(all="ignore"):
        samples = _body(cursor, shape, size, dtype, factor, is_smooth)
    if rest:
        listed = Cursor(rest)
        mask = unpack_mask(listed.section(), (*size, shape[2]))
        values = unpack_values(listed.take(), dtype, int(np.count_nonzero(mask)))
        whole = samples if factor == 1 else np.zeros(mask.shape, dtype)
        whole.transpose(2, 0, 1)[mask.transpose(2, 0, 1)] = values
        if factor > 1:
            np.copyto(samples, picked(whole, factor), where=picked(mask, factor))
    return samples
