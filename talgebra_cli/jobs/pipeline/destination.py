"""Where an image goes, and in which format. Everything is checked before any heavy work."""

import glob
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.bands import joined
from talgebra_cli.images.folders import is_image, listed
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.pictures import through_jpeg
from talgebra_cli.images.formats.table import FORMATS
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import converted
from talgebra_cli.images.sidecars import describers_of
from talgebra_cli.images.writing import FOLDER, default_format, format_named
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.runtime.staging import STANDARD_STREAM, Staging, is_stream


@dataclass(frozen=True)
class OutputRequest:
    """An output's name, format and sample type. None leaves it to the input."""

    output: str | None = None
    format: str | None = None
    dtype: str | None = None

    def asked_format(self) -> Format | None:
        """The format that --format or the output's name calls for."""
        if self.format:
            return format_named(self.format)
        if self.output is None or self.output == "-":
            return None
        path = Path(self.output)
        if self.output.endswith("/") or path.is_dir():
            return FOLDER
        if path.suffix:
            return format_named(path.suffix)
        return None if is_stream(path) else FOLDER


def check_stream(path: Path, kind: Format) -> None:
    if path != STANDARD_STREAM:
        return
    if kind.name in ("envi", "folder"):
        raise UsageError(f"{kind.name} output is several files; use --format tiff with -o -")
    if sys.stdout.isatty():
        raise UsageError("-o - would write an image to the terminal; redirect it or name a file")


def _discard_stale(staging: Staging, file: Path, feedback: Feedback) -> None:
    """See that an earlier file's overviews and sidecars do not come to describe this one."""
    found = [] if is_stream(file) else describers_of(file)
    stale = [path for path in found if path.name.startswith(f"{file.name}.")]
    if file.exists() and stale != found:
        # Those that go by the stem alone may be another image's, or a shapefile's.
        others = [
            other for other in file.parent.glob(f"{glob.escape(file.stem)}.*") if other != file
        ]
        images = [
            other
            for other in others
            if other.suffix.lower() != ".hdr" and other not in found and is_image(other)
        ]
        owned = {sidecar for image in images for sidecar in describers_of(image)}
        owned |= {other.with_suffix(".prj") for other in others if other.suffix.lower() == ".shp"}
        stale = [path for path in found if path not in owned]
    if kept := staging.discard(stale, file):
        names = listed(path.name for path in kept)
        feedback.warn(
            f"a GIS will apply {names} to {file.name}; remove it if it is from an earlier file"
        )


def reserve_files(
    staging: Staging, path: Path, files: Sequence[Path], kind: Format, feedback: Feedback
) -> list[Path]:
    """Reserve an output's files, and say where to write each."""
    is_folder = kind.name == "folder"
    staged = staging.reserve_folder(path, files) if is_folder else list(map(staging.reserve, files))
    for file in files if not kind.is_array and (path.is_dir() or not is_folder) else ():
        if file.suffix.lower() != ".hdr":
            _discard_stale(staging, file, feedback)
    if not is_folder:
        return staged
    ours = set(files)
    entries = sorted(path.iterdir()) if path.is_dir() else []
    if strays := [entry.name for entry in entries if entry not in ours and is_image(entry)]:
        raise ThosvdError(
            f"{path} is a folder with other images ({listed(strays)}) that would mix with the "
            "result; name a file, or a new folder"
        )
    return staged


@dataclass(frozen=True)
class Destination:
    """An output's path and format, with the header that will be written."""

    path: Path
    format_name: str
    header: Header
    unifies_nodata: bool
    # Whether it is a folder of bands only because -o named a folder.
    is_implied_folder: bool = False

    @classmethod
    def plan(cls, source: Header, request: OutputRequest, default_name: str) -> "Destination":
        """Choose the file and format, or refuse. `default_name` has no extension."""
        header = converted(source, request.dtype)
        kind = request.asked_format() or default_format(header)
        if request.output == "-" and not request.format and kind.name in ("envi", "folder"):
            kind = format_named("tiff")
        if kind.name == "folder":
            header = converted(source, request.dtype, one_nodata=False)
        if refusal := kind.refusal(header):
            raise UsageError(
                f"{kind.name.upper()} cannot hold {refusal}; write a .tif file instead"
            )
        suffix = kind.suffixes[0]
        suffix = (".pgm" if len(header.bands) == 1 else ".ppm") if kind.name == "pnm" else suffix
        path = Path(request.output or default_name + suffix)
        check_stream(path, kind)
        differs = len({repr(band.nodata) for band in source.joined().bands}) > 1
        is_implied = kind.name == "folder" and bool(request.output) and not request.format
        return cls(path, kind.name, header, differs and kind.name != "folder", is_implied)

    @property
    def format(self) -> Format:
        return FORMATS.get(self.format_name, FOLDER)

    def reserve(self, staging: Staging, feedback: Feedback) -> list[Path]:
        files = self.format.files(self.path, self.header.joined())
        staged = reserve_files(staging, self.path, files, self.format, feedback)
        name = self.format_name.upper()
        if self.is_implied_folder:
            feedback.note(
                f"{self.path} will be a folder with one file a band ({len(files)} in all); "
                f"to put one image file there, use --output-dir {self.path}"
            )
        if losses := self.format.losses(self.header):
            feedback.warn(
                f"{name} output drops {', '.join(losses)}"
                + "; TIFF keeps the most" * (name != "TIFF")
            )
        if (
            self.format_name != "folder"
            and (wider := self.header.joined().dtype) != self.header.dtype
        ):
            feedback.warn(
                f"the output is {wider}, not {self.header.dtype}, so that it holds the "
                "untouched bands; a folder keeps each file's type"
            )
        if self.header.unkept:
            feedback.warn(f"no output keeps {', '.join(self.header.unkept)}")
        if (factor := self.format.stretch(self.header)) != 1:
            feedback.note(f"{name} has 8 bits, so the values are multiplied by {factor:.4g}")
        if self.unifies_nodata:
            common = "none" if self.header.nodata is None else f"{self.header.nodata:g}"
            feedback.warn(
                f"the bands' nodata values differ, and {name} output has {common} "
                "for all; a folder keeps them apart"
            )
        if self.format.is_picture and self.header.photometric == "white-is-zero":
            feedback.note(f"zero is white in the input and black in {name}, so values are inverted")
        return staged

    @property
    def is_by_plane(self) -> bool:
        """Whether it is written one band after another."""
        return self.format_name == "folder" or (
            self.format_name == "tiff" and bool(self.header.stack)
        )

    def as_read_back(self, pixels: Pixels) -> Pixels:
        """What the file will hold, in the sense of `pixels`."""
        if not self.format.is_lossy:
            return pixels
        header = replace(self.header, rows=len(pixels.samples), columns=pixels.samples.shape[1])
        shown = self.format.as_shown(joined(Raster.of(header, pixels)))
        decoded = through_jpeg(shown.header, shown.read_all()).samples[..., header.measured_at]
        return pixels._replace(samples=self.format.from_shown(decoded, header))
