"""What GDAL adds to a file that we decode ourselves: its place, and its sidecars' metadata."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from talgebra_cli.images.formats.tiff import geotiff
from talgebra_cli.images.gdal import metadata
from talgebra_cli.images.gdal.access import checked_sources, opened
from talgebra_cli.images.gdal.masks import has_mask, read_mask
from talgebra_cli.images.gdal.place import own_place, place_of, wkt_of
from talgebra_cli.images.header import Header, Place, Window
from talgebra_cli.images.model import Caution, FileError, Pixels, Raster, decoding
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.text import decode_text

_AFTER_NAME = (".msk", ".aux.xml", ".aux")
_AFTER_STEM = (".wld", ".prj", ".tab", ".aux", ".rpb", "_rpc.txt", ".rpc")
_MARKS = {".aux": b"EHFA_HEADER_TAG", ".tab": b'"RASTER"'}
_MARKED_TEXT = (b"\xef\xbb", b"\xff\xfe", b"\xfe\xff")


def _existing(start: str, endings: tuple[str, ...]) -> list[Path]:
    # Not pathlib, which is several times slower for a set of many small images.
    names = [start + end if os.path.isfile(start + end) else start + end.upper() for end in endings]  # noqa: PTH113
    return [Path(name) for name in names if os.path.isfile(name)]  # noqa: PTH113


def _world_endings(path: Path) -> tuple[str, ...]:
    suffix = path.suffix.lower()
    return (suffix[:2] + suffix[-1] + "w", suffix + "w") if len(suffix) > 2 else ()


def _is_genuine(sidecar: Path) -> bool:
    """Whether a file is a sidecar indeed, where other programs use its extension too."""
    if mark := _MARKS.get(sidecar.suffix.lower()):
        with sidecar.open("rb") as file:
            return mark in file.read(4096).upper()
    return True


def sidecars_of(path: Path) -> list[Path]:
    """The files beside an image from which GDAL takes its place, nodata, mask or metadata."""
    stem = str(path).removesuffix(path.suffix)
    found = _existing(str(path), _AFTER_NAME) + _existing(stem, _world_endings(path) + _AFTER_STEM)
    found = [file for file in dict.fromkeys(found) if file != path and _is_genuine(file)]
    # A .prj alone is a shapefile's.
    return found if any(file.suffix.lower() != ".prj" for file in found) else []


def describers_of(path: Path) -> list[Path]:
    """All files beside an image that a GIS takes to describe it: sidecars, overviews, headers."""
    more = (".ovr", ".ovr.aux.xml", ".msk.ovr", ".msk.aux.xml", ".hdr", ".enp", ".sta")
    return (
        sidecars_of(path)
        + _existing(str(path), more)
        + _existing(str(path).removesuffix(path.suffix), (".rrd",))
    )


def _is_marked(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in _MARKED_TEXT


@contextlib.contextmanager
def _stand_in(path: Path, header: Header, files: list[Path], *, has_pixels: bool) -> Iterator[Any]:
    """The image in a scratch folder, under a plain name and with its text sidecars in UTF-8.

    Without pixels it is a TIFF of one, which GDAL opens whatever the image's format.
    """
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            copy = Path(folder, "image" + file.name.removeprefix(path.stem))
            if file == path and not has_pixels:
                copy.write_bytes(geotiff.one_pixel(header.geotiff))
            elif file != path and _is_marked(file):
                copy.write_text(decode_text(file.read_bytes(), "cp1252"), "utf-8")
            elif file == path and os.name != "nt":
                copy.symlink_to(file.absolute())
            else:
                shutil.copyfile(file, copy)
        with opened(Path(folder, "image" + path.suffix)) as dataset:
            yield dataset


@contextlib.contextmanager
def _dataset(path: Path, header: Header, files: list[Path]) -> Iterator[Any]:
    """The image in GDAL, itself if GDAL can take its name, its format and its sidecars' text."""
    is_plain = str(path.absolute()).isprintable() and not any(map(_is_marked, files[1:]))
    with contextlib.ExitStack() as stack:
        try:
            own = opened(path) if is_plain else _stand_in(path, header, files, has_pixels=True)
            dataset = stack.enter_context(own)
        except OSError:
            dataset = stack.enter_context(_stand_in(path, header, files, has_pixels=False))
        yield dataset


def _place(dataset: Any, header: Header, sidecars: list[Path]) -> Place | None:
    place, own = place_of(dataset), own_place(header) if header.envi else None
    if own and not (place and (place.transform or place.points)):
        place = own
    projection = next((file for file in sidecars if file.suffix.lower() == ".prj"), None)
    if place and place.transform and not place.crs and projection:
        # GDAL leaves a picture's .prj unread, but the GIS that wrote it does not.
        place = replace(place, crs=wkt_of(decode_text(projection.read_bytes(), "cp1252")))
    return place


def _with_metadata(header: Header, dataset: Any) -> Header:
    """A header with the nodata values and metadata that GDAL finds, the sidecars' first."""
    # GDAL also shows tags as items, which the header has as they are.
    ours = ("TIFFTAG_", "EXIF_", "Band_", "METADATATYPE")
    entries = [e for e in metadata.dataset_entries(dataset) if not e.name.startswith(ours)]
    if header.format == "envi":
        # GDAL adds the wavelength to a band's name.
        entries = [e for e in entries if e.role != "description" or not header.bands[0].wavelength]
    header = metadata.with_entries(header, entries)
    if dataset.count != header.channels:
        return header
    values = (as_sample(value, header.dtype) for value in dataset.nodatavals)
    is_exact = header.dtype not in ("int64", "uint64")
    bands = (
        band if value is None or (band.nodata and not is_exact) else replace(band, nodata=value)
        for band, value in zip(header.bands, values, strict=False)
    )
    return replace(header, bands=tuple(bands))


def _needs_gdal(header: Header, sidecars: list[Path]) -> bool:
    has_rule = any(name == "NODATA_VALUES" for _, name, _ in header.items)
    return bool(sidecars or has_rule or header.geotiff or header.format == "jpeg2000")


def with_sidecars(raster: Raster, path: Path) -> Raster:
    """The image with its place, and with what the files beside `path` say of it."""
    header, sidecars = raster.header, sidecars_of(path)
    if not _needs_gdal(header, sidecars):
        return (
            replace(raster, header=replace(header, place=own_place(header)))
            if header.envi
            else raster
        )
    files = list(
        dict.fromkeys([path, *sidecars, *(f for f in raster.files if f.suffix.lower() == ".hdr")])
    )
    masks = [sidecar for sidecar in sidecars if sidecar.suffix.lower() == ".msk"]
    sources = [source for mask in masks for source in checked_sources(mask)]
    notes = list(raster.notes)
    try:
        with _dataset(path, header, files) as dataset:
            header = replace(header, place=_place(dataset, header, sidecars))
            if any(sidecar.name.lower().endswith((".aux.xml", ".aux")) for sidecar in sidecars):
                header = _with_metadata(header, dataset)
            is_masked = (
                not header.has_mask and dataset.shape == header.shape[:2] and has_mask(dataset)
            )
    except (ValueError, OSError) as error:
        notes.append(Caution(f"GDAL cannot read the sidecars of {path.name} ({error})"))
        header, is_masked = replace(raster.header, place=own_place(raster.header)), False
    if masks and not (is_masked or header.has_mask):
        raise FileError(f"the mask {masks[0]} does not fit its image; remove it or make it again")
    worlds = [file for file in sidecars if file.suffix.lower() in (".wld", *_world_endings(path))]
    if worlds and not header.place:
        notes.append(Caution(f"ignored the malformed {worlds[0].name}"))

    def read(window: Window) -> Pixels:
        with decoding(path, "masked"), _dataset(path, header, files) as dataset:
            mask = read_mask(dataset, window, len(header.bands))
        return raster.read(window)._replace(mask=mask)

    return replace(
        raster,
        header=replace(header, has_mask=header.has_mask or is_masked),
        read=read if is_masked else raster.read,
        files=[*raster.files, *sidecars, *sources],
        notes=notes,
    )
