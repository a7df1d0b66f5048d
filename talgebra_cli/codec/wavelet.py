"""The CDF 9/7 wavelet, with subbands scaled so that an error in any costs the picture alike.

Only single additions and multiplications are used, so every processor gives the same bits.
"""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array

Size = tuple[int, int]

_LIFTS = (-1.586134342, -0.05298011854, 0.8829110762, 0.4435068522)
_SMALLEST_SIDE, _MOST_LEVELS = 8, 8
# A constant's gain in one low-pass step.
DC_GAIN = 1.230174105
# The norm of a low and of a high coefficient's share of the signal, level by level.
_NORMS = (
    (1.14, 0.887),
    (1.342, 0.984),
    (1.558, 1.172),
    (1.797, 1.37),
    (2.067, 1.583),
    (2.377, 1.822),
    (2.733, 2.096),
    (3.142, 2.41),
)


def level_sizes(size: Size) -> list[Size]:
    """An image's size, and then that of its low-pass part after each level."""
    sizes = [size]
    while max(sizes[-1]) > _SMALLEST_SIDE and len(sizes) <= _MOST_LEVELS:
        sizes.append((-(-sizes[-1][0] // 2), -(-sizes[-1][1] // 2)))
    return sizes


def subband_sizes(size: Size) -> list[Size]:
    """The sizes of the three detail subbands: high across, high down, and both."""
    (low_rows, rows), (low_columns, columns) = ((-(-n // 2), n // 2) for n in size)
    return [(low_rows, columns), (rows, low_columns), (rows, columns)]


def padded_size(size: Size) -> Size:
    """The even size in which all three subbands are held."""
    return -(-size[0] // 4) * 2, -(-size[1] // 4) * 2


def _lift(low: Array, high: Array, step: int, sign: int) -> None:
    """One lifting step along the first axis, in place. The signal is mirrored at its ends."""
    if step % 2:
        source, target, first = high, low, 1
    else:
        source, target, first = low, high, 0
    sums = np.empty_like(target)
    inner = min(len(source) - 1, len(target) - first)
    np.add(source[:inner], source[1 : inner + 1], out=sums[first : first + inner])
    sums[:first] = source[0] + source[0]
    sums[first + inner :] = source[-1] + source[-1]
    sums *= sign * _LIFTS[step]
    target += sums


def _split(signal: Array) -> tuple[Array, Array]:
    low, high = signal[::2].copy(order="K"), signal[1::2].copy(order="K")
    if not len(high):
        return low * DC_GAIN, high
    for step in range(4):
        _lift(low, high, step, 1)
    return low, high


def _merge(low: Array, high: Array) -> Array:
    if not len(high):
        return low / DC_GAIN
    for step in reversed(range(4)):
        _lift(low, high, step, -1)
    signal = np.empty_like(low, shape=(len(low) + len(high), low.shape[1]))
    signal[::2], signal[1::2] = low, high
    return signal


def _scales(level: int) -> list[float]:
    low, high = _NORMS[level]
    return [low * high, low * high, high * high]


def low_scale(levels: int) -> float:
    return _NORMS[levels - 1][0] * _NORMS[levels - 1][0] if levels else 1.0


def analyse(image: Array, details: Sequence[Array]) -> Array:
    """Transform an image into each level's three zeroed planes, and return the low-pass part."""
    for level, planes in enumerate(details):
        low, high = _split(image)
        image, *parts = (part.T for half in (low, high) for part in _split(half.T))
        for plane, part, scale in zip(planes, parts, _scales(level), strict=True):
            np.multiply(part, scale, out=plane[: part.shape[0], : part.shape[1]])
    return image * low_scale(len(details))


def synthesize(low: Array, details: Sequence[Array], size: Size, stop: int = 0) -> Array:
    """The image of this size in float64, or its low-pass part after `stop` levels."""
    sizes = level_sizes(size)
    image = low / np.float64(low_scale(len(sizes) - 1))
    for level in reversed(range(stop, len(sizes) - 1)):
        across, down, both = (
            plane[:rows, :columns] / np.float64(scale)
            for plane, (rows, columns), scale in zip(
                details[level], subband_sizes(sizes[level]), _scales(level), strict=True
            )
        )
        image = _merge(_merge(image.T, across.T).T, _merge(down.T, both.T).T)
    return np.asarray(image / DC_GAIN ** (2 * stop) if stop else image)
