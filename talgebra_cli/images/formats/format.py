"""A file format: how it is recognised, read and written, and what it can hold."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.bands import joined
from talgebra_cli.images.formats.losses import WORDS, carried
from talgebra_cli.images.gdal.place import spelling
from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions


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
    # The fields of Header and Band that it holds, and those that it holds of some images.
    keeps: Collection[str] = ()
    also_keeps: Callable[[Header], Collection[str]] = lambda header: ()
    # Its name in `gdal.place.spelling`, if it holds a place.
    place_spelling: str | None = None
    dtypes: tuple[str, ...] | None = None
    max_side: int = 2**31 - 1
    max_bytes: float = float("inf")
    # A bare array has no set axis order, and no sidecars.
    is_array: bool = False
    # A picture format takes grey or colour alone, and viewers show it with zero as black.
    is_picture: bool = False
    is_lossy: bool = False
    # Whether viewers turn it by its EXIF orientation.
    is_turned: bool = False
    # Whether it is written block by block, in little memory.
    streams: bool = False

    def refusal(self, header: Header) -> str | None:
        """What of the pixels themselves this format cannot hold, if anything."""
        header = header.joined()
        counts = (1, 3, 4) if self.name == "jpeg" and header.photometric == "cmyk" else (1, 3)
        if self.is_picture and header.photometric == "lab":
            return "Lab colours"
        if self.dtypes and header.dtype not in self.dtypes:
            return f"{header.dtype} samples"
        if self.is_picture and len(header.bands) not in counts:
            return f"{len(header.bands)} bands"
        if self.is_picture and header.alpha and "alpha" not in self.keeps:
            return "an alpha channel"
        if self.is_picture and header.alpha == "premultiplied":
            return "premultiplied alpha"
        if max(header.rows, header.columns) > self.max_side:
            return f"more than {self.max_side:,} pixels a side"
        if replace(header, dtype=header.matlab_class or header.dtype).nbytes > self.max_bytes:
            return f"more than {self.max_bytes / 1e9:.0f} GB"
        return None

    def losses(self, header: Header) -> list[str]:
        """What the header carries that this format would drop, in words."""
        header = header.joined()
        kept = {*self.keeps, *self.also_keeps(header)}
        lost = [WORDS.get(name, name) for name in carried(header) if name not in kept]
        if self.place_spelling and (parts := spelling(self.place_spelling, header)[1]):
            lost.append(f"part of the georeferencing ({' and '.join(parts)})")
        return list(dict.fromkeys(lost))

    def holds(self, header: Header) -> bool:
        """Whether an image can be written in this format with nothing lost."""
        return bool(self.write) and not (
            self.is_lossy or self.refusal(header) or self.losses(header)
        )

    def save(self, raster: Raster, paths: Sequence[Path]) -> None:
        assert self.write is not None
        self.write(self.as_shown(joined(raster)), paths)

    def stretch(self, header: Header) -> float:
        """The factor that keeps a picture of few bits from being black in a format of eight."""
        if not (self.is_picture and header.dtype == "uint8" and header.maximum):
            return 1
        return 1 if "maximum" in (*self.keeps, *self.also_keeps(header)) else 255 / header.maximum

    def as_shown(self, raster: Raster) -> Raster:
        """The image as a picture format must hold it for viewers: inverted or stretched."""
        header, factor = raster.header, self.stretch(raster.header)
        inverts = self.is_picture and header.photometric == "white-is-zero"
        if not inverts and factor == 1:
            return raster
        top = header.maximum or np.iinfo(header.dtype).max

        def shown(samples: Any) -> Any:
            samples = top - samples if inverts else samples
            return samples if factor == 1 else np.rint(samples * factor).astype(np.uint8)

        def read(window: Window) -> Pixels:
            pixels = raster.read(window)
            return pixels._replace(samples=shown(pixels.samples))

        header = replace(
            header,
            photometric="grey" if inverts else header.photometric,
            maximum=header.maximum if factor == 1 else None,
            bands=tuple(
                b if b.nodata is None else replace(b, nodata=int(shown(b.nodata)))
                for b in header.bands
            ),
        )
        return replace(raster, header=header, read=read)

    def from_shown(self, samples: Array, header: Header) -> Array:
        """The samples of an image with this header, from those that `as_shown` gave."""
        if (factor := self.stretch(header)) != 1:
            samples = np.rint(samples / factor).astype(np.uint8)
        if self.is_picture and header.photometric == "white-is-zero":
            samples = (header.maximum or np.iinfo(header.dtype).max) - samples
        return samples
