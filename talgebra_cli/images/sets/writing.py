"""A set of images as a folder, a multi-page TIFF or one array."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.images.bands import joined
from talgebra_cli.images.formats import matlab, npy
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.table import FORMATS
from talgebra_cli.images.formats.tiff.writer import write_pages
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.sets.reading import ImageSet
from talgebra_cli.images.writing import default_format, format_named

SET_FORMATS = ("folder", "tiff", "npy", "npz", "mat")


def _member_format(header: Header) -> Format:
    kind = FORMATS.get(header.format)
    if header.format != "folder" and (not kind or kind.is_lossy or not kind.write):
        return FORMATS["png" if FORMATS["png"].holds(header) else "tiff"]
    return FORMATS["tiff"] if header.format == "envi" else default_format(header)


def member_names(images: ImageSet) -> list[str]:
    """The members' file names: their own, with another extension where the format needs one."""
    count = len(images.headers)
    if images.names is None:
        suffix = ".png" if FORMATS["png"].holds(images.header) else ".tif"
        return [f"image_{number + 1:0{len(str(count))}}{suffix}" for number in range(count)]
    names = []
    for name, header in zip(images.names, images.headers, strict=True):
        suffixes = _member_format(header).suffixes
        is_held = Path(name).suffix.lower() in suffixes
        names.append(name if is_held else str(Path(name).with_suffix(suffixes[0])))
    uses = Counter(names)
    return [
        name if uses[name] == 1 else str(Path(name).with_stem(f"{Path(name).stem}_{place + 1}"))
        for place, name in enumerate(names)
    ]


def write_set(images: ImageSet, pixels: Pixels, kind: str, paths: Sequence[Path]) -> None:
    """Write a set. `images` has the headers to write, and `pixels` is their tall image."""
    count, rows, columns, _ = images.shape
    if kind == "folder":
        for index, (name, path) in enumerate(zip(member_names(images), paths, strict=True)):
            member = Raster.of(images.headers[index], images.member(pixels, index))
            format_named(Path(name).suffix).save(member, [path])
    elif kind == "tiff":
        members = (Raster.of(h, images.member(pixels, i)) for i, h in enumerate(images.headers))
        write_pages(members, paths[0], count * images.header.nbytes)
    else:
        tall = joined(Raster.of(replace(images.header, rows=count * rows), pixels))
        later = tall.header.shape[2:] if pixels.alpha is None else (-1,)
        array = tall.read_all().channels().reshape(count, rows, columns, *later)
        name = images.header.variable or "images"
        if kind == "mat":
            array = np.moveaxis(array, 0, -1) if images.samples_last else array
            matlab.save_variables(paths[0], {matlab.legal_name(name): array})
        elif kind == "npz":
            npy.save_members(paths[0], {name: array})
        else:
            with paths[0].open("wb") as file:
                np.save(file, array)
