"""Sets of same-sized images, held as one tall image: each member below the one before."""

import glob
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.files import check_file
from talgebra_cli.images.folders import has_wildcard, images_in, is_image, listed, matches
from talgebra_cli.images.formats import matlab, npy
from talgebra_cli.images.formats.axes import axis_order, choose_variable
from talgebra_cli.images.formats.table import format_of
from talgebra_cli.images.formats.tiff.reader import open_pages
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import (
    Caution,
    FileError,
    Pixels,
    Raster,
    ReadOptions,
    decoding,
    sample_type,
)
from talgebra_cli.images.nodata import with_nodata
from talgebra_cli.images.reading import as_asked, open_image
from talgebra_cli.runtime.paths import below_common
from talgebra_cli.text import as_ranges, dimensions

SET_AXES = ("samples", "rows", "cols", "bands")
SAMPLES_LAST = ("rows", "cols", "bands", "samples")
_MOST_NOTES = 6
_CIFAR_SHAPE = (3, 32, 32)
_CIFAR_RECORD = 1 + math.prod(_CIFAR_SHAPE)


@dataclass(frozen=True, eq=False)
class ImageSet:
    # Every member has a header; those of an array share one.
    headers: Sequence[Header]
    load: Callable[[], Pixels]
    format: str
    files: Sequence[Path]
    names: Sequence[str] | None = None
    samples_last: bool = False
    notes: Sequence[str] = ()

    @property
    def header(self) -> Header:
        return self.headers[0]

    @property
    def shape(self) -> Shape:
        """Samples, rows, columns, bands."""
        return len(self.headers), self.header.rows, self.header.columns, len(self.header.bands)

    def member(self, pixels: Pixels, index: int) -> Pixels:
        rows, header = self.header.rows, self.headers[index]
        samples, alpha, mask, untouched = pixels.cropped(
            (slice(index * rows, (index + 1) * rows), slice(None))
        )
        return Pixels(
            samples, alpha if header.alpha else None, mask if header.has_mask else None, untouched
        )


def _of_array(
    path: Path,
    kind: str,
    shape: Shape,
    dtype: np.dtype,
    load: Callable[[], Array],
    options: ReadOptions,
    limit: int | None,
) -> ImageSet:
    samples = sample_type(dtype, path)
    if len(shape) < 3 or not all(shape) or sum(size > 1 for size in shape) > 4:
        raise FileError(
            f"{path} holds an array of shape {shape}; a set is samples x rows x columns (x bands)"
        )
    order = axis_order(shape, options.axes, SET_AXES)
    count, rows, columns, *later = (shape[axis] for axis in order)
    count = min(count, limit or count)
    bands = options.chosen_bands(math.prod(later))
    band_shape = (len(bands),) * bool(later)
    maximum = 1 if dtype.kind == "b" else None
    header = Header(kind, rows, columns, samples, (Band(),) * len(bands), band_shape, maximum)

    def pixels() -> Pixels:
        with decoding(path, kind.upper()):
            tall = load().transpose(order)[:count].reshape(count * rows, columns, -1)
        return Pixels(np.take(tall, bands, axis=2).astype(samples, copy=False))

    if options.nodata is not None:
        header = with_nodata(header, options.nodata)
    # Channels first, or grey images with the samples last.
    is_odd = rows <= 4 < len(bands) or (not later and count == rows != columns)
    read_as = f"read as {count} images of {dimensions(header.shape)}"
    notes = [Caution(f"{read_as}; --axes gives another order")] * (is_odd and not options.axes)
    return ImageSet([header] * count, pixels, kind, [path], notes=notes)


def _of_matlab(path: Path, options: ReadOptions, limit: int | None) -> ImageSet:
    with decoding(path, "MATLAB"):
        variables = matlab.variables_in(path, options)
        name = choose_variable(path, {n: v.shape for n, v in variables.items()}, options.variable)
        shape = variables[name].shape
        options.check_decoding(path, 2 * math.prod(shape))
        array = variables[name].load()
    # SVHN, like MATLAB's own toolboxes, has the samples last.
    is_svhn = name == "X" and shape[:3] == (32, 32, 3)
    is_last = len(shape) == 4 and (is_svhn or (shape[2] in (1, 3) and shape[3] > 4))
    options = replace(options, axes=options.axes or (SAMPLES_LAST if is_last else None))
    found = _of_array(path, "mat", shape, array.dtype, lambda: array, options, limit)
    headers = [replace(found.header, variable=name)] * len(found.headers)
    return replace(found, headers=headers, samples_last=options.axes == SAMPLES_LAST)


def _is_cifar(path: Path) -> bool:
    return path.suffix.lower() == ".bin" and path.is_file() and format_of(path) is None


def _of_cifar(paths: Sequence[Path], options: ReadOptions, limit: int | None) -> ImageSet:
    """CIFAR-10's binary batches: for each image a label byte, then its three planes."""
    sizes = [path.stat().st_size for path in paths]
    for path, size in zip(paths, sizes, strict=True):
        if size % _CIFAR_RECORD or not size:
            raise FileError(f"{path} is not a whole CIFAR-10 batch of {_CIFAR_RECORD}-byte records")

    def load() -> Array:
        records = np.concatenate([np.fromfile(path, np.uint8) for path in paths])
        records = records.reshape(-1, _CIFAR_RECORD)
        if records[:, 0].max() > 9:
            raise ValueError("its labels are not CIFAR-10's")
        return records[:, 1:].reshape(-1, *_CIFAR_SHAPE)

    shape = (sum(sizes) // _CIFAR_RECORD, *_CIFAR_SHAPE)
    options = replace(options, axes=("samples", "bands", "rows", "cols"))
    return replace(
        _of_array(paths[0], "npy", shape, np.dtype("u1"), load, options, limit), files=paths
    )


def _of_rasters(rasters: Sequence[Raster], labels: Sequence[str], kind: str) -> ImageSet:
    def described(header: Header) -> str:
        nodata = "" if header.nodata is None else f" with nodata {header.nodata:g}"
        aside = f" and bands {as_ranges(header.untouched_at)} untouched" * bool(header.untouched)
        return (
            f"{header.rows} x {header.columns} x {len(header.bands)} {header.dtype}{nodata}{aside}"
        )

    headers = [raster.header for raster in rasters]
    first = described(headers[0])
    if odd := [
        f"{n} is {d}" for n, h in zip(labels, headers, strict=True) if (d := described(h)) != first
    ]:
        raise FileError(
            f"a set's images must be alike, but {labels[0]} is {first} and {listed(odd)}"
        )

    def load() -> Pixels:
        members = [raster.read_all() for raster in rasters]
        size = members[0].samples.shape

        def joined(parts: list[Array | None], depth: int) -> Array | None:
            known = next((part for part in parts if part is not None), None)
            if known is None:
                return None
            absent = np.ones((), known.dtype)
            shape = (*size[:2], depth)
            return np.concatenate(
                [np.broadcast_to(absent if p is None else p, shape) for p in parts]
            )

        return Pixels(
            np.concatenate([member.samples for member in members]),
            joined([member.alpha for member in members], 1),
            joined([member.mask for member in members], size[2]),
            joined([member.untouched for member in members], len(headers[0].untouched)),
        )

    files = [file for raster in rasters for file in raster.files]
    notes = list(dict.fromkeys(note for raster in rasters for note in raster.notes))
    return ImageSet(headers, load, kind, files, notes=notes[:_MOST_NOTES])


def _of_file(path: Path, options: ReadOptions, limit: int | None) -> ImageSet:
    check_file(path)
    kind = format_of(path)
    if kind == "npy":
        with decoding(path, "NumPy"), path.open("rb") as file:
            shape, _, dtype = npy.describe(file)
        return _of_array(path, kind, shape, dtype, lambda: np.load(path, "r"), options, limit)
    if kind == "npz":
        name, (shape, _, dtype) = npy.choose_member(path, options.variable)
        return _of_array(
            path, kind, shape, dtype, lambda: npy.load_member(path, name), options, limit
        )
    if kind == "mat":
        return _of_matlab(path, options, limit)
    if kind == "tiff":
        pages = open_pages(path)[:limit]
        pages = [as_asked(page, options) for page in pages]
        return _of_rasters(pages, [f"page {n + 1}" for n in range(len(pages))], kind)
    return _of_rasters([open_image(path, options)], [path.name], "folder")


def _matching(pattern: str) -> list[Path]:
    """The file of this name, or else the pattern's images."""
    if Path(pattern).exists() or not has_wildcard(pattern):
        return [Path(pattern)]
    found = [
        path for path in matches(pattern) if is_image(path) or _is_cifar(path) or path.is_dir()
    ]
    if not found:
        raise FileError(f"no image matches {pattern}; check the pattern")
    return found


def _in_folder(folder: Path) -> tuple[list[Path], list[str]]:
    """The set's files, and the names passed over."""
    if batches := sorted(filter(_is_cifar, folder.iterdir())):
        return batches, []
    if not any(map(is_image, folder.iterdir())):
        # One folder a class is the usual layout of a labelled set.
        below = matches(f"{glob.escape(str(folder))}/**/*")
        if nested := list(filter(is_image, below)):
            return nested, []
    return images_in(folder)


def open_set(inputs: Sequence[str], options: ReadOptions, limit: int | None = None) -> ImageSet:
    """Open a folder, patterns or files of one image each; or one file that holds many."""
    paths = [path for pattern in inputs for path in _matching(pattern)]
    notes = []
    if is_folder := len(paths) == 1 and paths[0].is_dir():
        paths, passed = _in_folder(paths[0])
        notes = [f"passed over {listed(passed)}"] if passed else []
    if all(map(_is_cifar, paths)):
        return _of_cifar(paths, options, limit)
    if len(paths) == 1 and not is_folder:
        return _of_file(paths[0], options, limit)
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    folders = list({path.parent for path in whole})
    names = [below_common(path, folders).as_posix() for path in whole[:limit]]
    found = _of_rasters([open_image(path, options) for path in paths[:limit]], names, "folder")
    return replace(found, names=names, notes=[*notes, *found.notes], files=[*found.files, *paths])
