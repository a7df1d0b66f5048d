"""All that a file says beside its pixels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Shape, spans

Window = tuple[slice, slice]
# A GDAL metadata item: domain, name, value.
Item = Sequence[str]

# The units of a resolution, by their TIFF codes.
INCH, CENTIMETRE = 2, 3


@dataclass(frozen=True)
class Place:
    """Where an image lies on the ground, in GDAL's terms."""

    # As WKT. It is the control points' where there is no transform.
    crs: str | None = None
    # x = t0 + t1 column + t2 row and y = t3 + t4 column + t5 row, from the first pixel's corner.
    transform: Sequence[float] | None = None
    # Row, column, x, y and z of each control point.
    points: Sequence[Sequence[float]] = ()
    rpcs: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Stack:
    """How a microscope's file lays its bands out in pages."""

    # ome or imagej, with the OME-XML or ImageJ's description.
    kind: str
    description: str
    # The pages' axes, slowest first, as in "TZC"; then the samples of one page.
    axes: str
    sizes: Sequence[int]
    samples: int = 1
    # More of the file, in the form that its writer takes.
    extras: dict[str, Any] = field(default_factory=dict)
    # The bands that --bands left of the file's, if it left out any.
    chosen: Sequence[int] | None = None
    # How many of the file's pixels make one now, each way.
    reduction: int = 1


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
    # bad or quality, for a band that is no measurement.
    role: str | None = None
    # The type of the band's own file, and that file's header fields where they are not the image's.
    dtype: str | None = None
    own: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str | None:
        return self.name or (self.file and Path(self.file).stem)


@dataclass(frozen=True)
class Header:
    """An image's size, type and metadata. Alpha and the untouched bands are not in `bands`."""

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
    place: Place | None = None
    # The file's GeoTIFF tags by number, and its other ENVI fields. Where they say what `place`
    # does, they are written back as they came.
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
    # Bands that are no measurements, and their places among all of the file's.
    untouched: tuple[Band, ...] = ()
    untouched_at: Sequence[int] = ()
    stack: Stack | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    # Whole PNG chunks: those on colour, and those with text.
    png_colour: bytes | None = None
    png_text: bytes | None = None
    # The small arrays beside the image in a .mat or .npz, each as the bytes of an .npy.
    companions: dict[str, bytes] = field(default_factory=dict)
    # MATLAB's class, where the file stores the samples in another type.
    matlab_class: str | None = None
    # The code page of an ENVI header that is not Unicode.
    encoding: str | None = None
    # For a .thz, the format of the image that it was made from.
    source_format: str | None = None
    # In words, what the file has that no output can keep.
    unkept: Sequence[str] = ()

    @property
    def shape(self) -> Shape:
        """The array that is approximated."""
        later = (len(self.bands),) if len(self.bands) > 1 else ()
        return (self.rows, self.columns, *(later if self.band_shape is None else self.band_shape))

    @property
    def channels(self) -> int:
        return len(self.bands) + bool(self.alpha)

    @property
    def may_have_holes(self) -> bool:
        is_marked = self.has_mask or self.transparent_is_nodata or self.nodata is not None
        return is_marked or self.dtype.startswith("float")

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
    def untouched_dtype(self) -> np.dtype:
        return np.result_type(*(band.dtype or self.dtype for band in self.untouched or [Band()]))

    @property
    def band_counts(self) -> tuple[int, int]:
        """The number of `bands`, and that of all of the file's."""
        return len(self.bands), len(self.bands) + len(self.untouched)

    @property
    def measured_at(self) -> list[int]:
        """The places of `bands` among all of the file's."""
        return sorted(set(range(self.band_counts[1])) - set(self.untouched_at))

    def joined(self) -> "Header":
        """The header with its untouched bands back in place, in a type that holds them all."""
        if not self.untouched:
            return self
        dtype = np.result_type(self.dtype, self.untouched_dtype).name
        measured = [replace(band, dtype=self.dtype) for band in self.bands]
        at = dict(zip(self.measured_at, measured, strict=True))
        at |= dict(zip(self.untouched_at, self.untouched, strict=True))
        own = self.untouched_dtype
        fits = own.kind == "u" and np.iinfo(own).max <= (self.maximum or 0)
        return replace(
            self,
            dtype=dtype,
            bands=tuple(at[place] for place in sorted(at)),
            maximum=self.maximum if fits or not self.untouched[0].dtype else None,
            untouched=(),
            untouched_at=(),
        )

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


def overlap(one: Window, other: Window) -> tuple[Window, Window] | None:
    """Where the part that two windows share lies within each, if they share any."""
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        return None
    first, second = ((shifted(rows, r.start), shifted(columns, c.start)) for r, c in (one, other))
    return first, second
