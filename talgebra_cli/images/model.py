"""An image as every format sees it: a header, and pixels that are read by window."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.header import Header, Window
from talgebra_cli.runtime.memory import require_memory

_BLOCK_VALUES = 2**21
_UNSUPPORTED = re.compile(r"unsupported|not supported|requires the", re.IGNORECASE)


class Caution(str):
    """A message that is shown as a warning, even when notes are not."""


class FileError(ThosvdError):
    """A file that cannot be read or written."""


class UnsupportedError(FileError):
    """A sound file that uses something which its usual reader lacks."""


@contextlib.contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn any of a decoder's many failures into one message that names the file."""
    try:
        yield
    except (ThosvdError, MemoryError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).strip()[:160] or type(error).__name__
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(detail):
            raise UnsupportedError(
                f"{path} is a kind of {kind} file that thosvd cannot read ({detail}); "
                "export it again with plain settings"
            ) from error
        raise FileError(
            f"{path} is a damaged, truncated or unsupported {kind} file ({detail}); "
            "copy or export it again"
        ) from error


@dataclass(frozen=True)
class ReadOptions:
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    # Inclusive ranges, counted from 1.
    bands: tuple[tuple[int, int], ...] | None = None
    max_memory: int | None = None
    nodata: float | None = None
    # keep, band or mask.
    alpha: str | None = None
    # For a .thz: the start and any end of the rows and the columns, and the factor to reduce by.
    window: tuple[tuple[int, int | None], ...] | None = None
    reduce: int | None = None

    def chosen_bands(self, count: int) -> list[int]:
        highest = max(max(run) for run in self.bands) if self.bands else count
        if highest > count:
            raise UsageError(f"there is no band {highest}; --bands takes 1 to {count} here")
        runs = self.bands or ((1, count),)
        return [band for first, last in runs for band in range(first - 1, last)]

    def check_decoding(self, path: object, size: float) -> None:
        remedy = "convert it to tiled TIFF, ENVI or .npy on a larger machine, and use --tile"
        require_memory(size, self.max_memory, f"decoding {path}", remedy)


class Pixels(NamedTuple):
    """A window's arrays, each with rows, columns and a third axis. `mask` is True for data."""

    samples: Array
    alpha: Array | None = None
    mask: Array | None = None
    untouched: Array | None = None

    @classmethod
    def split(cls, channels: Array, has_alpha: bool) -> "Pixels":
        channels = np.atleast_3d(channels)
        return cls(channels[..., :-1], channels[..., -1:]) if has_alpha else cls(channels)

    def channels(self) -> Array:
        """The bands, then alpha."""
        return self.samples if self.alpha is None else np.dstack([self.samples, self.alpha])

    def cropped(self, window: Window) -> "Pixels":
        return Pixels(self.samples[window], *(p if p is None else p[window] for p in self[1:]))


@dataclass(frozen=True, eq=False)
class Raster:
    header: Header
    read: Callable[[Window], Pixels]
    # Every file that the image is read from; none of them may be overwritten.
    files: Sequence[Path] = ()
    notes: Sequence[str] = ()
    # The least rows and columns that a read decodes; None if it decodes everything.
    block_shape: tuple[int, int] | None = None
    # One band or alpha alone, where that is cheaper than all of them.
    read_channel: Callable[[Window, int], Pixels] | None = None

    @classmethod
    def of(cls, header: Header, pixels: Pixels) -> "Raster":
        return cls(header, pixels.cropped, block_shape=(1, 1))

    @classmethod
    def decoded_by(cls, header: Header, decode: Callable[[], Array], path: Path) -> "Raster":
        """An image whose format gives all its channels or nothing."""

        def read(window: Window) -> Pixels:
            with decoding(path, header.format.upper()):
                channels = decode().reshape(header.rows, header.columns, header.channels)
            return Pixels.split(
                channels.astype(header.dtype, copy=False)[window], bool(header.alpha)
            )

        return cls(header, read, [path])

    def read_all(self) -> Pixels:
        return self.read(self.header.whole)

    def blocks(self) -> list[Window]:
        """Windows that pass over the image in little memory, decoding nothing twice."""
        header = self.header
        height, width = self.block_shape or (header.rows, header.columns)
        pixels = _BLOCK_VALUES // header.channels
        width = min(width * max(pixels // (height * width), 1), header.columns)
        return header.tiles(height * max(pixels // (height * width), 1), width)

    def check_blocks(self, options: ReadOptions, name: object) -> None:
        """Refuse an image of which even the least part that can be decoded is too large."""
        rows, columns = self.block_shape or self.header.shape[:2]
        share = min(rows * columns / (self.header.rows * self.header.columns), 1)
        options.check_decoding(name, 3 * share * self.header.nbytes)

    def windowed(self) -> "Raster":
        """The image with cheap windows: itself, or else a copy in memory."""
        if self.block_shape is not None:
            return self
        return replace(self, read=self.read_all().cropped, block_shape=(1, 1))


def sample_type(dtype: np.dtype, path: Path) -> str:
    """The name of the native type that holds these samples."""
    if dtype.kind == "c":
        raise FileError(f"{path} holds complex values; save their magnitude or real part instead")
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise FileError(f"{path} holds values of type {dtype}; save it as integers or floats")
    return "uint8" if dtype.kind == "b" else dtype.name
