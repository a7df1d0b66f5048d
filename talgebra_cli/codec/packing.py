"""Bytes with no model of an image: numbers, masks, and arrays under LZMA."""

import lzma
import math

import numpy as np
from numpy.typing import DTypeLike

from talgebra_cli.arrays import Array, Shape

_LZMA = [{"id": lzma.FILTER_LZMA2, "dict_size": 2**20, "preset": 6}]
_CONSTANT, _PLAIN, _DIFFERENCES = range(3)


def number(value: int) -> bytes:
    """A whole number from 0, seven bits a byte from the lowest. A high bit means more follow."""
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)


def section(data: bytes) -> bytes:
    return number(len(data)) + data


def little_endian(array: Array) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


class Cursor:
    """Reads bytes in order. Running out of them raises ValueError."""

    def __init__(self, data: bytes) -> None:
        self._data, self._place = data, 0

    def take(self, count: int | None = None) -> bytes:
        """The next bytes; with no count, all that are left."""
        count = len(self._data) - self._place if count is None else count
        if self._place + count > len(self._data):
            raise ValueError("a part ends early")
        self._place += count
        return self._data[self._place - count : self._place]

    def number(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise ValueError("a number is too long")

    def section(self) -> bytes:
        return self.take(self.number())

    def values(self, dtype: DTypeLike, count: int) -> Array:
        kind = np.dtype(dtype)
        return np.frombuffer(self.take(count * kind.itemsize), kind.newbyteorder("<")).astype(kind)


def bit_patterns(array: Array) -> Array:
    return array.view(f"u{array.itemsize}")


def pack_values(values: Array) -> bytes:
    """A flat array exactly: its one value, or the bytes of it or of its changes by place."""
    bits = bit_patterns(np.ascontiguousarray(values))
    if not len(bits) or (bits == bits[0]).all():
        return bytes([_CONSTANT]) + little_endian(bits[:1])

    def packed(kind: int, part: Array) -> bytes:
        part = np.diff(part, prepend=part.dtype.type(0)) if kind == _DIFFERENCES else part
        places = np.frombuffer(little_endian(part), np.uint8).reshape(len(part), -1).T
        return bytes([kind]) + lzma.compress(places.tobytes(), lzma.FORMAT_RAW, filters=_LZMA)

    sample = bits[max(len(bits) // 2 - 2**15, 0) :][: 2**16]
    best = min((packed(kind, sample) for kind in (_PLAIN, _DIFFERENCES)), key=len)
    return best if len(sample) == len(bits) else packed(best[0], bits)


def unpack_values(data: bytes, dtype: DTypeLike, count: int) -> Array:
    cursor, width = Cursor(data), np.dtype(dtype).itemsize
    kind = cursor.number()
    if kind == _CONSTANT:
        return np.repeat(cursor.values(dtype, min(count, 1)), count)
    try:
        plain = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA).decompress(
            cursor.take(), count * width
        )
    except lzma.LZMAError as error:
        raise ValueError(str(error)) from None
    if kind > _DIFFERENCES or len(plain) < count * width:
        raise ValueError("an array ends early")
    places = np.frombuffer(plain, np.uint8).reshape(width, count)
    bits = Cursor(places.T.tobytes()).values(f"u{width}", count)
    return (bits.cumsum(dtype=bits.dtype) if kind == _DIFFERENCES else bits).view(dtype)


def pack_mask(mask: Array) -> bytes:
    """A mask of rows x columns x bands, as the gaps between the places where it changes."""
    planes, axes = np.ascontiguousarray(mask.transpose(2, 0, 1)), 0
    for axis in range(3):
        changes = np.diff(planes, axis=axis, prepend=False)
        if np.count_nonzero(changes) < np.count_nonzero(planes):
            planes, axes = changes, axes | 1 << axis
    gaps = np.diff(np.flatnonzero(planes), prepend=0).astype(np.uint32)
    return number(axes) + number(len(gaps)) + pack_values(gaps)


def unpack_mask(data: bytes, shape: Shape) -> Array:
    cursor, size = Cursor(data), math.prod(shape)
    axes, count = cursor.number(), cursor.number()
    if count > size:
        raise ValueError("a mask is too long")
    places = unpack_values(cursor.take(), np.uint32, count).cumsum(dtype=np.int64)
    if count and places[-1] >= size:
        raise ValueError("a mask is too long")
    planes = np.zeros((shape[2], *shape[:2]), bool)
    planes.ravel()[places] = True
    for axis in range(3):
        planes = np.logical_xor.accumulate(planes, axis) if axes >> axis & 1 else planes
    return planes.transpose(1, 2, 0)
