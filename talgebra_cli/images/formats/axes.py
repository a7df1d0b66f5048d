"""Bare arrays as images: which axis is which, and which of several arrays is meant."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.images.model import (
    Band,
    FileError,
    Header,
    Raster,
    ReadOptions,
    ReadWarning,
    sample_type,
)
from talgebra_cli.text import dimensions

_MOST_BANDS = 2**20


def long_axes(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def axis_order(shape: Shape, names: Sequence[str] | None, wanted: Sequence[str]) -> list[int]:
    """The array's axes in the `wanted` order, followed by any of length one that have no name."""
    axes = list(range(len(shape)))
    # MATLAB and machine-learning code leave axes of length one about.
    for axis in reversed(range(len(shape))):
        if shape[axis] == 1 and len(axes) > len(names or wanted):
            axes.remove(axis)
    if names:
        if len(names) != len(axes) or not set(names) <= set(wanted):
            raise UsageError(
                f"--axes {','.join(names)} does not fit an array of shape {shape}; "
                f"name each axis once, from {', '.join(wanted)}"
            )
        axes = [axes[names.index(name)] for name in wanted if name in names]
    return axes + [axis for axis in range(len(shape)) if axis not in axes]


def array_header(
    path: Path, kind: str, shape: Shape, dtype: np.dtype, options: ReadOptions
) -> tuple[Header, list[int]]:
    """The header, and the order that puts rows and columns first."""
    samples = sample_type(dtype, path)
    if len(shape) < 2 or min(shape) < 1:
        raise FileError(f"{path} holds an array of shape {shape}; an image needs rows and columns")
    order = axis_order(shape, options.axes, ("rows", "cols", "bands"))
    rows, columns, *later = (shape[axis] for axis in order)
    if math.prod(later) > _MOST_BANDS:
        raise FileError(f"{path} would have {math.prod(later):,} bands; say its order with --axes")
    band_shape = long_axes(tuple(later)) or tuple(later[:1])
    bands = (Band(),) * math.prod(later)
    maximum = 1 if dtype.kind == "b" else None
    return Header(kind, rows, columns, samples, bands, band_shape, maximum), order


def array_raster(
    path: Path,
    kind: str,
    shape: Shape,
    dtype: np.dtype,
    options: ReadOptions,
    load: Callable[[], Array],
) -> Raster:
    header, order = array_header(path, kind, shape, dtype, options)
    raster = Raster.decoded_by(header, lambda: np.ascontiguousarray(load().transpose(order)), path)
    return replace(raster, notes=shape_notes(header, options))


def shape_notes(header: Header, options: ReadOptions) -> list[str]:
    shape = dimensions(header.shape)
    if len(header.shape) > 3:
        return [f"read as one image of {shape}; for a set of images, use 'thosvd pca'"]
    if not options.axes and header.rows * 4 < header.columns <= len(header.bands) * 2:
        return [
            ReadWarning(f"read as rows x columns x bands = {shape}; --axes gives another order")
        ]
    return []


def choose_variable(path: Path, shapes: Mapping[str, Shape], asked: str | None) -> str:
    """The named array, or else the only one with the most modes."""
    if asked is not None:
        if asked not in shapes:
            raise UsageError(f"{path} has no numeric array '{asked}'; {suggestion(asked, shapes)}")
        return asked
    modes = {name: min(len(long_axes(shape)), 3) for name, shape in shapes.items()}
    most = max(modes.values(), default=0)
    if most < 2 and len(shapes) != 1:
        raise FileError(f"{path} holds no numeric array that could be an image")
    candidates = [name for name in shapes if modes[name] == most]
    if len(candidates) > 1:
        listed = ", ".join(f"{name} ({dimensions(shapes[name])})" for name in candidates)
        raise UsageError(f"{path} holds several images: {listed}; choose one with --variable")
    return candidates[0]
