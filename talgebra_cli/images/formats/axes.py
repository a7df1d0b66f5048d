"""Bare arrays as images: which axis is which, and which of several arrays is meant."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import Caution, FileError, Raster, ReadOptions, sample_type
from talgebra_cli.text import dimensions

_MOST_BANDS = 2**20
_AXIS_NAMES = {
    "rows": (
        r"n?(?:y|rows?|lines?|scans?)|(?:number_of_|n_?)lines|r?lat(?:itude)?|north(?:ing)?|height"
        r"|(?:down|along)_?track|y_?dim|ortho_y|south_north"
    ),
    "cols": (
        r"n?(?:x|col(?:umn)?s?|samples?|pixels?)|pixels_per_line|r?lon(?:gitude)?|east(?:ing)?"
        r"|width|a?cross_?track|x_?dim|ortho_x|west_east"
    ),
}
_SPECTRAL = re.compile("band|wave|wvl|channel|lambda|spectr", re.IGNORECASE)
_PREVIEW = re.compile("rgb|preview|thumb|quicklook|browse|colou?r", re.IGNORECASE)
_ANCILLARY = re.compile(
    r"(?<![a-z])(?:lat(?:itude)?|lon(?:gitude)?|b(?:ou)?nds|masks?|flags?|quality|qa)$",
    re.IGNORECASE,
)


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


def reordered(raster: Raster, bands_are_first: bool, options: ReadOptions) -> Raster:
    """An image whose reader mistook its axes, as an array in the order of --axes."""
    header = raster.header
    order = (2, 0, 1) if bands_are_first else (0, 1, 2)
    shape = tuple((header.rows, header.columns, len(header.bands))[axis] for axis in order)
    if options.axes == tuple(("rows", "cols", "bands")[axis] for axis in order):
        return raster
    plain = array_raster(
        raster.files[0],
        header.format,
        shape,
        np.dtype(header.dtype),
        options,
        lambda: raster.read_all().samples.transpose(order),
    )
    first = header.bands[0]
    bands = (Band(nodata=header.nodata, scale=first.scale, offset=first.offset),) * len(
        plain.header.bands
    )
    header = replace(plain.header, bands=bands, maximum=header.maximum, variable=header.variable)
    return replace(plain, header=header, files=raster.files)


def shape_notes(header: Header, options: ReadOptions) -> list[str]:
    """What to say of an array whose shape suggests another reading."""
    shape, rows, columns, bands = dimensions(header.shape), *header.shape[:2], len(header.bands)
    if len(header.shape) > 3:
        return [f"read as one image of {shape}; for a set of images, use 'thosvd pca'"]
    looks_bands_first = bands > 4 and (
        columns == bands != rows or 1.5 * rows <= min(columns, bands)
    )
    if options.axes or not (looks_bands_first or rows * 4 < columns <= bands * 2):
        return []
    advice = "if the bands come first, pass --axes bands,rows,cols"
    return [Caution(f"read as rows x columns x bands = {shape}; {advice}")]


def named_axes(names: Sequence[str]) -> tuple[str, ...] | None:
    """The axes that dimensions of these names are, if they tell the rows from the columns."""
    kinds = [
        next(
            (kind for kind, known in _AXIS_NAMES.items() if re.fullmatch(known, name.lower())),
            "bands",
        )
        for name in names
    ]
    if (
        kinds.count("bands") == 3
        and len(spectral := [n for n in names if _SPECTRAL.search(n)]) == 1
    ):
        spatial = iter(("rows", "cols"))
        return tuple("bands" if name in spectral else next(spatial) for name in names)
    return tuple(kinds) if kinds.count("rows") == kinds.count("cols") == 1 else None


def smoothest(readings: Mapping[str, Array]) -> str:
    """The reading whose neighbouring pixels differ least; the first, unless clearly beaten."""

    def roughness(cube: Array) -> float:
        with np.errstate(all="ignore"):
            steps = (np.abs(np.diff(cube.astype(np.float64), axis=axis)) for axis in (0, 1))
            return sum(float(np.log1p(s[np.isfinite(s)] / scale).sum()) for s in steps)

    first = next(iter(readings))
    known = readings[first][np.isfinite(readings[first])].astype(np.float64)
    scale = float(np.median(np.abs(known - np.median(known)))) if known.size else 0.0
    scale = scale or 1.0
    return min(readings, key=lambda name: roughness(readings[name]) * (0.9 if name == first else 1))


def choose_variable(path: Path, shapes: Mapping[str, Shape], asked: str | None) -> str:
    """The named array, or else the one with the most modes that is no preview of another."""
    if asked is not None and shapes:
        named = [name for name in shapes if asked.strip("/") in (name, name.rpartition("/")[2])]
        if asked not in shapes and len(named) != 1:
            raise UsageError(
                f"{path} has no numeric array '{asked}'; {suggestion(asked, named or shapes)}"
            )
        return asked if asked in shapes else named[0]
    modes = {name: min(len(long_axes(shape)), 3) for name, shape in shapes.items()}
    most = max(modes.values(), default=0)
    if most < 2 and len(shapes) != 1:
        raise FileError(f"{path} holds no numeric array that could be an image")
    candidates = [name for name in shapes if modes[name] == most]
    cubes = [
        n
        for n in candidates
        if not (_PREVIEW.search(n) and 3 in shapes[n]) and not _ANCILLARY.search(n)
    ]
    candidates = cubes or candidates
    if len(candidates) > 1:
        listed = ", ".join(f"{name} ({dimensions(shapes[name])})" for name in candidates)
        raise UsageError(f"{path} holds several images: {listed}; choose one with --variable")
    return candidates[0]
