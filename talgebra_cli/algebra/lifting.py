"""The pixel neighbourhood strategy, formed in full. The engine gets by without forming it."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.algebra.tarray import TArray, require_tarrays
from talgebra_cli.algebra.transforms import TransformSpec
from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError

Index = tuple[int | slice, ...]


def _homes(nbhd: Sequence[int], anchor: str, shape: Shape) -> tuple[int, ...]:
    if anchor not in ("inception", "center"):
        raise UsageError(f"unknown anchor '{anchor}'; choose inception or center")
    if len(nbhd) % 2 or min(nbhd, default=1) < 1 or len(shape) < 2:
        raise UsageError(
            "lifting needs two or more modes, and a window such as (3, 3) or (3, 3, 3, 3)"
        )
    return tuple(size // 2 if anchor == "center" else 0 for size in nbhd)


def _copies(
    nbhd: Sequence[int], homes: Sequence[int], shape: Shape
) -> Iterator[tuple[Index, Index]]:
    """For each t-scalar entry: its part of the lifted array, and the part of the image in it."""
    for entry in np.ndindex(*nbhd):
        shifts = [sum(entry[axis::2]) - sum(homes[axis::2]) for axis in (0, 1)]
        sizes = list(zip(shifts, shape, strict=False))
        places = [slice(max(-shift, 0), max(size - shift, 0)) for shift, size in sizes]
        sources = [slice(max(shift, 0), max(size + shift, 0)) for shift, size in sizes]
        yield (*entry, *places), tuple(sources)


def lift(
    image: ArrayLike,
    nbhd: Sequence[int] = (3, 3),
    *,
    anchor: str = "inception",
    transform: TransformSpec = "fourier",
) -> TArray:
    """Replace each sample by its neighbourhood in the first two modes, with zeros outside."""
    if isinstance(image, TArray):
        raise UsageError("lift takes a plain image, and this one is a TArray already")
    samples = np.asarray(image)
    homes = _homes(nbhd, anchor, samples.shape)
    lifted = np.zeros((*nbhd, *samples.shape), samples.dtype)
    for place, source in _copies(nbhd, homes, samples.shape):
        lifted[place] = samples[source]
    return TArray(lifted, len(nbhd), transform)


def unlift(lifted: TArray, *, anchor: str = "inception", readout: str = "mean") -> Array:
    """The image again: each sample's own entry ("pixel"), or the mean of all its copies."""
    require_tarrays(lifted)
    homes = _homes(lifted.tscalar_shape, anchor, lifted.shape)
    if readout == "pixel":
        return np.array(lifted.entries[homes])
    if readout != "mean":
        raise UsageError(f"unknown readout '{readout}'; choose mean or pixel")
    totals, counts = np.zeros(lifted.shape, lifted.entries.dtype), np.zeros(lifted.shape)
    for place, source in _copies(lifted.tscalar_shape, homes, lifted.shape):
        totals[source] += lifted.entries[place]
        counts[source] += 1
    return totals / counts
