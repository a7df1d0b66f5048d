"""A folder with one file a band."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import copy_bands, row_spans
from talgebra_cli.images.bands import select_bands
from talgebra_cli.images.files import open_file
from talgebra_cli.images.formats import envi
from talgebra_cli.images.formats.table import IMAGE_SUFFIXES, format_of, is_dataset_folder
from talgebra_cli.images.header import Band, Header, Window, size_of
from talgebra_cli.images.model import FileError, Pixels, Raster, ReadOptions
from talgebra_cli.runtime import parallel

_JUNK_NAMES = ("thumbs.db", "desktop.ini", "__macosx")
_COMPANION_SUFFIXES = (
    ".ovr",
    ".msk",
    ".aux",
    ".xml",
    ".json",
    ".txt",
    ".md",
    ".csv",
    ".zip",
    ".npz",
)
_PREVIEW = re.compile(r"(?<![a-z])(rgb|preview|thumb(nail)?|quicklook|browse)(?![a-z])")
# Landsat's and Sentinel-2's quality, class and angle layers, and masks.
_QUALITY = re.compile(
    r"(?<![a-z0-9])(b?qa(\d\d)?|scl|aot|wvp|msk|(cld|snw)prb|[sv][az]a|cdist|atmos_opacity|[a-z]*mask|udm2?)(?![a-z0-9])"
)
# Header fields that are each band file's own.
_OWN_FIELDS = ("exif", "xmp", "stack", "items", "png_colour", "png_text")
_MOST_LISTED = 6


def natural_key(name: str) -> tuple[list[Any], str]:
    """A sort key under which 2 precedes 10, B8 precedes B8A, and 450.25nm precedes 450.5nm."""
    stem = name.rpartition(".")[0] or name
    parts = re.split(r"([0-9]+(?:\.[0-9]+(?=\s*[nuµ]m))?)", stem.casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], name


def listed(names: Iterable[str]) -> str:
    names = list(names)
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def is_junk(path: Path) -> bool:
    return path.name.startswith(".") or path.name.lower() in _JUNK_NAMES


def has_wildcard(pattern: str) -> bool:
    return any(mark in pattern for mark in "*?[")


def matches(pattern: str) -> list[Path]:
    """A pattern's paths in natural order. ** stands for any number of folders."""
    paths = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
    return sorted(paths, key=lambda path: [natural_key(part) for part in path.parts])


def is_image(path: Path) -> bool:
    """Whether a file is an image. A damaged one counts, so that it is refused and not skipped."""
    if is_junk(path) or path.is_dir() or path.suffix.lower() in _COMPANION_SUFFIXES:
        return not is_junk(path) and is_dataset_folder(path)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return True
    kind = format_of(path) if path.is_file() else None
    # An ENVI pair counts once: by its header, unless its data is an image file too.
    is_second = (
        path.suffix.lower() != ".hdr" or path.with_suffix("").suffix.lower() in IMAGE_SUFFIXES
    )
    return kind is not None and not (kind == "envi" and is_second)


def images_in(folder: Path) -> tuple[list[Path], list[str]]:
    """The image files in natural order, and the names passed over."""
    entries = sorted(folder.iterdir(), key=lambda entry: natural_key(entry.name))
    images = [entry for entry in entries if is_image(entry)]
    # A few mosaics, containers or unread files among the bands are their companions.
    odd = {
        image
        for image in images
        if image.is_file() and format_of(image) in ("gdal", "hdf5", "netcdf", "gif", "unread")
    }
    images = [image for image in images if image not in odd or 2 * len(odd) >= len(images)]
    folders = [entry for entry in entries if entry.is_dir() and not is_junk(entry)]
    if not images and len(folders) == 1 and not folders[0].is_symlink():
        return images_in(folders[0])
    if not images:
        raise FileError(f"{folder} holds no image files; give the folder that does")
    chosen = set(images)
    others = [entry for entry in entries if entry not in chosen]
    data = [entry for entry in others if entry.is_file() and envi.header_beside(entry) in chosen]
    return images, [entry.name for entry in others if entry not in data]


def _as_band(raster: Raster, path: Path, options: ReadOptions) -> Raster | None:
    """The file as one band, if it is one."""
    header = raster.header
    if len(header.bands) == 3:
        options.check_decoding(path, 2 * header.nbytes)
        samples = raster.read_all().samples
        if not (samples == samples[..., :1]).all():
            return None
    return select_bands(raster, [0]) if len(header.bands) in (1, 3) else None


def _members(
    folder: Path, options: ReadOptions
) -> tuple[dict[Path, Raster], list[str], list[Path]]:
    paths, passed = images_in(folder)
    named = [path for path in paths if _PREVIEW.search(path.stem.lower())]
    previews = named if 2 * len(named) < len(paths) else []
    members: dict[Path, Raster] = {}
    others = list(previews)
    for path in paths:
        if path not in previews:
            plain = ReadOptions(max_memory=options.max_memory)
            if band := _as_band(open_file(path, plain), path, options):
                members[path] = band
            else:
                others.append(path)
        if len(others) - len(previews) > len(paths) / 2:
            raise FileError(
                f"{folder} holds pictures of several bands each, such as {others[-1].name}; "
                "give one of them, or use 'thosvd pca' or 'thosvd batch' for all"
            )
    return members, [*passed, *(path.name for path in others)], others


def _check_sizes(folder: Path, members: Sequence[tuple[Path, Raster, int]]) -> None:
    sizes = defaultdict(list)
    for path, raster, index in members:
        sizes[raster.header.shape[:2]].append(f"{path.name} (band {index + 1})")
    if len(sizes) > 1:
        groups = [
            f"{rows} x {columns}: {listed(names)}" for (rows, columns), names in sizes.items()
        ]
        raise FileError(
            f"the bands in {folder} differ in size ({'; '.join(groups)}); "
            "choose bands of one size with --bands, or resample them"
        )


def _quality_layers(paths: Sequence[Path]) -> set[Path]:
    """The files whose names, beyond what all of them share, say that they are no measurements."""
    stems = [path.stem.lower() for path in paths]
    shared = len(re.sub("[a-z0-9]*$", "", os.path.commonprefix(stems)))  # noqa: RUF071
    found = {
        path for path, stem in zip(paths, stems, strict=True) if _QUALITY.search(stem[shared:])
    }
    return found if len(found) < len(paths) else set()


def _folder_header(
    files: list[tuple[Path, Header]], quality: set[Path], notes: list[str]
) -> Header:
    """One header for band files. Their measurements set its place and depth."""
    every = [header for _, header in files]
    headers = [header for path, header in files if path not in quality] or every
    first = headers[0]
    if len(kinds := {header.dtype for header in headers}) > 1:
        notes.append(
            f"the bands are {' and '.join(sorted(kinds))}; read as {np.result_type(*kinds)}, "
            "unscaled"
        )
    if any(header.place != first.place for header in headers):
        notes.append("the bands' georeferencing differs; the first band's is used")
    if any(header.alpha for header in headers):
        notes.append("the band files' alpha channels are not used")
    differing = [
        name
        for name in _OWN_FIELDS
        if name == "stack" or any(getattr(h, name) != getattr(first, name) for h in every)
    ]

    def band(path: Path, header: Header) -> Band:
        own = {name: getattr(header, name) for name in differing if getattr(header, name)}
        role = "quality" if path in quality else header.bands[0].role
        return replace(
            header.bands[0], file=path.name, colour=None, role=role, dtype=header.dtype, own=own
        )

    maxima = [header.maximum or 0 for header in headers]
    return replace(
        first,
        format="folder",
        dtype=np.result_type(*(header.dtype for header in every)).name,
        bands=tuple(band(*entry) for entry in files),
        band_shape=None,
        maximum=max(maxima) if all(maxima) else None,
        alpha=None,
        has_mask=any(header.has_mask for header in every),
        variable=None,
        **{name: getattr(Header, name) for name in differing},
    )


def open_folder(folder: Path, options: ReadOptions) -> Raster:
    found, passed, others = _members(folder, options)
    entries, quality = list(found.items()), _quality_layers(list(found))
    members = [(*entries[index], index) for index in options.chosen_bands(len(entries))]
    if not options.bands:
        sizes = {raster.header.shape[:2] for path, raster, _ in members if path not in quality}
        # A quality layer of another resolution cannot travel with the bands.
        passed += [path.name for path, raster, _ in members if raster.header.shape[:2] not in sizes]
        members = [member for member in members if member[1].header.shape[:2] in sizes]
    _check_sizes(folder, members)
    rasters = [raster for _, raster, _ in members]
    notes = [f"passed over {listed(passed)}"] if passed else []
    notes += [note for raster in rasters for note in raster.notes]
    header = _folder_header([(path, raster.header) for path, raster, _ in members], quality, notes)

    def read(window: Window) -> Pixels:
        planes = np.empty((len(rasters), *size_of(window)), header.dtype)
        masks = np.ones(planes.shape, bool) if header.has_mask else None

        def read_band(index: int) -> None:
            pixels = rasters[index].read(window)
            planes[index] = pixels.samples[..., 0]
            if masks is not None and pixels.mask is not None:
                masks[index] = pixels.mask[..., 0]

        parallel.run(read_band, range(len(rasters)))
        bands = planes.transpose(1, 2, 0)
        samples = np.empty(bands.shape, header.dtype)
        parallel.run(lambda rows: copy_bands(samples[rows], bands[rows]), row_spans(samples.shape))
        return Pixels(samples, None, None if masks is None else masks.transpose(1, 2, 0))

    block_shapes = [raster.block_shape for raster in rasters if raster.block_shape]
    block_shape = (
        max(block_shapes, key=lambda g: g[0] * g[1]) if len(block_shapes) == len(rasters) else None
    )
    files = [file for raster in found.values() for file in raster.files]
    return Raster(header, read, [*files, *others], notes, block_shape)
