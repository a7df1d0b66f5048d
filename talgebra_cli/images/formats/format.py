"""A file format: how it is recognised, read and written, and what it can hold."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from talgebra_cli.images.model import Header, Pixels, Raster, ReadOptions, Window

PLACE, NODATA, WAVELENGTHS = "georeferencing", "the nodata value", "wavelengths"
NAMES, SCALES, ICC = "band names", "scale and offset", "the ICC profile"
ALPHA, SENSE = "the alpha flag (alpha becomes the last band)", "that white is zero"
# What a header can carry, in the words that a warning uses.
METADATA: dict[str, Callable[[Header], object]] = {
    PLACE: lambda header: header.is_georeferenced,
    NODATA: lambda header: header.nodata is not None,
    "the mask": lambda header: header.has_mask,
    WAVELENGTHS: lambda header: any(band.wavelength is not None for band in header.bands),
    NAMES: lambda header: any(band.name for band in header.bands),
    SCALES: lambda header: any(b.offset or b.scale not in (None, 1) for b in header.bands),
    "band units": lambda header: any(band.unit for band in header.bands),
    ICC: lambda header: header.icc,
    "the orientation tag": lambda header: header.orientation,
    ALPHA: lambda header: header.alpha,
    SENSE: lambda header: header.photometric == "white-is-zero",
}


@dataclass(frozen=True)
class Format:
    """One row of the table of formats."""

    name: str
    # An output takes the first.
    suffixes: tuple[str, ...]
    # A pattern for the first 128 bytes.
    signature: bytes | None = None
    read: Callable[[Path, ReadOptions], Raster] | None = None
    write: Callable[[Raster, Sequence[Path]], None] | None = None
    input_suffixes: tuple[str, ...] = ()
    # The files that an output of this name consists of.
    files: Callable[[Path, Header], list[Path]] = lambda path, header: [path]
    keeps: Collection[str] = ()
    place_losses: Callable[[Header], list[str]] = lambda header: []
    dtypes: tuple[str, ...] | None = None
    max_side: int = 2**31 - 1
    max_bytes: float = float("inf")
    # A bare array has no set axis order, and no sidecars.
    is_array: bool = False
    # A picture format takes grey or colour alone, and viewers show it with zero as black.
    is_picture: bool = False
    is_lossy: bool = False
    # Whether it is written block by block, in little memory.
    streams: bool = False

    def refusal(self, header: Header) -> str | None:
        """What of the pixels themselves this format cannot hold, if anything."""
        counts = (1, 3, 4) if self.name == "jpeg" and header.photometric == "cmyk" else (1, 3)
        if self.dtypes and header.dtype not in self.dtypes:
            return f"{header.dtype} samples"
        if self.is_picture and len(header.bands) not in counts:
            return f"{len(header.bands)} bands"
        if self.is_picture and header.photometric == "lab":
            return "Lab colours"
        if self.is_picture and header.alpha and ALPHA not in self.keeps:
            return "an alpha channel"
        if self.is_picture and header.alpha == "premultiplied":
            return "premultiplied alpha"
        if max(header.rows, header.columns) > self.max_side:
            return f"more than {self.max_side:,} pixels a side"
        if header.nbytes > self.max_bytes:
            return f"more than {self.max_bytes / 1e9:.0f} GB"
        return None

    def losses(self, header: Header) -> list[str]:
        """What the header carries that this format would drop."""
        kept = [*self.keeps, *[SENSE] * self.is_picture]
        if self.name == "png" and header.channels == 1:
            kept.append(NODATA)
        lost = [name for name, has in METADATA.items() if has(header) and name not in kept]
        return lost + [f"part of the {PLACE}: {part}" for part in self.place_losses(header)]

    def holds(self, header: Header) -> bool:
        """Whether an image can be written in this format with nothing lost."""
        return bool(self.write) and not (
            self.is_lossy or self.refusal(header) or self.losses(header)
        )

    def save(self, raster: Raster, paths: Sequence[Path]) -> None:
        assert self.write is not None
        self.write(self.as_shown(raster), paths)

    def as_shown(self, raster: Raster) -> Raster:
        """The image with white-is-zero samples inverted, if viewers would show a negative."""
        header = raster.header
        if not self.is_picture or header.photometric != "white-is-zero":
            return raster
        top = header.maximum or np.iinfo(header.dtype).max

        def read(window: Window) -> Pixels:
            pixels = raster.read(window)
            return pixels._replace(samples=top - pixels.samples)

        bands = [
            replace(b, nodata=None if b.nodata is None else top - b.nodata) for b in header.bands
        ]
        return replace(
            raster, header=replace(header, photometric="grey", bands=tuple(bands)), read=read
        )
