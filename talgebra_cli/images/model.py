"""An image as every format sees it: a header, and pixels that are read by window."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape, spans
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.runtime.memory import require_memory

Window = tuple[slice, slice]
# A GDAL metadata item: domain, name, value.
Item = Sequence[str]

# The units of a resolution, by their TIFF codes.
INCH, CENTIMETRE = 2, 3

_BLOCK_VALUES = 2**21


class ReadWarning(str):
    """A note that the file may have been misread, which is shown even when notes are not."""


class FileError(ThosvdError):
    """A file that cannot be read or written."""


@contextlib.contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn any of a decoder's many failures into one message that names the file."""
    try:
        yield
    except (ThosvdError, MemoryError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).strip()[:160] or type(error).__name__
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

    def chosen_bands(self, count: int) -> list[int]:
        highest = max(max(run) for run in self.bands) if self.bands else count
        if highest > count:
            raise UsageError(f"there is no band {highest}; --bands takes 1 to {count} here")
        runs = self.bands or ((1, count),)
        return [band for first, last in runs for band in range(first - 1, last)]

    def check_decoding(self, path: object, size: float) -> None:
        remedy = "convert it to tiled TIFF, ENVI or .npy on a larger machine, and use --tile"
        require_memory(size, self.max_memory, f"decoding {path}", remedy)


@dataclass(frozen=True)
class Band:
    name: str | None = None
    # The band's own file, in a folder.
    file: str | None = None
    nodata: float | int | None = None
    scale: float | None = None
    offset: float | None = None
    unit: str | None = None
    colour: str | None = None
    wavelength: float | None = None
    fwhm: float | None = None
    items: Sequence[Item] = ()

    @property
    def label(self) -> str | None:
        return self.name or (self.file and Path(self.file).stem)


@dataclass(frozen=True)
class Header:
    """All that a file says beside its pixels. Alpha is no band."""

    format: str
    rows: int
    columns: int
    dtype: str
    bands: tuple[Band, ...]
    # The modes after the columns, where they are not just the bands (or none, for one band).
    band_shape: Shape | None = None
    # The top of the range, where the file uses fewer bits than its type.
    maximum: int | None = None
    # grey, white-is-zero, rgb, cmyk or lab; None where the format does not say.
    photometric: str | None = None
    # straight or premultiplied.
    alpha: str | None = None
    transparent_is_nodata: bool = False
    has_mask: bool = False
    # Georeferencing stays in the form it came in: GeoTIFF tags by number, or ENVI fields.
    geotiff: dict[str, Any] = field(default_factory=dict)
    envi: dict[str, Any] = field(default_factory=dict)
    wavelength_units: str | None = None
    # Pixels per unit across and down, and the unit: INCH, CENTIMETRE, or 1 for none.
    resolution: Sequence[float] | None = None
    icc: bytes | None = None
    orientation: int | None = None
    items: Sequence[Item] = ()
    is_compressed: bool = False
    variable: str | None = None

    @property
    def shape(self) -> Shape:
        """The array that is approximated."""
        later = (len(self.bands),) if len(self.bands) > 1 else ()
        return (self.rows, self.columns, *(later if self.band_shape is None else self.band_shape))

    @property
    def channels(self) -> int:
        return len(self.bands) + bool(self.alpha)

    @property
    def nbytes(self) -> int:
        return self.rows * self.columns * self.channels * np.dtype(self.dtype).itemsize

    @property
    def whole(self) -> Window:
        return slice(0, self.rows), slice(0, self.columns)

    @property
    def nodata(self) -> float | int | None:
        """The nodata value that most bands declare."""
        declared = Counter(band.nodata for band in self.bands if band.nodata is not None)
        return max(declared, key=declared.__getitem__, default=None)

    @property
    def is_georeferenced(self) -> bool:
        return bool(self.geotiff or self.envi.keys() & {"map info", "geo points", "rpc info"})

    def tile_shape(self, side: int | None) -> Shape:
        """The shape of the largest tile of this side; with no side, the image's."""
        return (*(min(side or size, size) for size in self.shape[:2]), *self.shape[2:])

    def tiles(self, height: int, width: int) -> list[Window]:
        return [(r, c) for r in spans(self.rows, height) for c in spans(self.columns, width)]

    def widened(self, window: Window, margins: Sequence[int]) -> tuple[Window, Window]:
        """A window with margins where the image has room, and the window's place within it."""
        rows, columns = (
            slice(max(span.start - margin, 0), min(span.stop + margin, size))
            for span, margin, size in zip(window, margins, self.shape, strict=False)
        )
        return (rows, columns), (shifted(window[0], rows.start), shifted(window[1], columns.start))


def shifted(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def size_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


class Pixels(NamedTuple):
    """A window's samples, alpha and mask, each with three axes. `mask` is True for data."""

    samples: Array
    alpha: Array | None = None
    mask: Array | None = None

    @classmethod
    def split(cls, channels: Array, has_alpha: bool) -> "Pixels":
        channels = np.atleast_3d(channels)
        return cls(channels[..., :-1], channels[..., -1:]) if has_alpha else cls(channels)

    def channels(self) -> Array:
        """The bands, then alpha."""
        return self.samples if self.alpha is None else np.dstack([self.samples, self.alpha])

    def cropped(self, window: Window) -> "Pixels":
        alpha, mask = (None if part is None else part[window] for part in self[1:])
        return Pixels(self.samples[window], alpha, mask)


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

    def with_bands(self, chosen: Sequence[int]) -> "Raster":
        header = self.header
        if list(chosen) == list(range(len(header.bands))):
            return self

        def read(window: Window) -> Pixels:
            samples, alpha, mask = self.read(window)
            if mask is not None and mask.shape[2] > 1:
                mask = mask[..., chosen]
            return Pixels(np.take(samples, chosen, axis=2), alpha, mask)

        # A profile and per-band lists describe the bands as they were.
        envi = {
            key: [value[band] for band in chosen] if len(value) == len(header.bands) else value
            for key, value in header.envi.items()
            if key in ENVI_BAND_LISTS
        }
        chosen_header = replace(
            header,
            bands=tuple(header.bands[band] for band in chosen),
            band_shape=None,
            photometric=header.photometric if header.photometric == "white-is-zero" else None,
            icc=None,
            envi={key: v for key, v in (header.envi | envi).items() if key != "default bands"},
        )
        return replace(self, header=chosen_header, read=read, read_channel=None)


ENVI_BAND_LISTS = (
    "bbl",
    "data reflectance gain values",
    "data reflectance offset values",
    "solar irradiance",
)


def sample_type(dtype: np.dtype, path: Path) -> str:
    """The name of the native type that holds these samples."""
    if dtype.kind == "c":
        raise FileError(f"{path} holds complex values; save their magnitude or real part instead")
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise FileError(f"{path} holds values of type {dtype}; save it as integers or floats")
    return "uint8" if dtype.kind == "b" else dtype.name
