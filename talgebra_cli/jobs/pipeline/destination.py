"""Where a picture and its report go. Everything is checked before any heavy work."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.folders import is_image, listed
from talgebra_cli.images.formats.format import Format
from talgebra_cli.images.formats.pictures import through_jpeg
from talgebra_cli.images.model import Header, Pixels, Raster
from talgebra_cli.images.nodata import converted
from talgebra_cli.images.writing import FOLDER, default_format, format_named
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports.drawing import figure_format
from talgebra_cli.reports.report import Report, check_report_name, report_bytes
from talgebra_cli.runtime.staging import STANDARD_STREAM, Staging, is_stream


def asked_format(options: Options) -> Format | None:
    """The format that --format or the output's name calls for."""
    name = options.output
    if options.format:
        return format_named(options.format)
    if name is None or name == "-":
        return None
    path = Path(name)
    if name.endswith("/") or path.is_dir():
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


def reserve_files(staging: Staging, path: Path, files: Sequence[Path], kind: Format) -> list[Path]:
    if kind.name != "folder":
        return [staging.reserve(file) for file in files]
    staged = staging.reserve_folder(path, files)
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
    path: Path
    format_name: str
    header: Header
    unifies_nodata: bool

    @classmethod
    def plan(cls, source: Header, options: Options, default_name: str) -> "Destination":
        """`default_name` has no extension."""
        header = converted(source, options.dtype)
        kind = asked_format(options) or default_format(header)
        if options.output == "-" and not options.format and kind.name in ("envi", "folder"):
            kind = format_named("tiff")
        if kind.name == "folder":
            header = converted(source, options.dtype, one_nodata=False)
        if refusal := kind.refusal(header):
            raise UsageError(
                f"{kind.name.upper()} cannot hold {refusal}; write a .tif file instead"
            )
        suffix = kind.suffixes[0]
        suffix = (".pgm" if len(header.bands) == 1 else ".ppm") if kind.name == "pnm" else suffix
        path = Path(options.output or default_name + suffix)
        check_stream(path, kind)
        differs = len({repr(band.nodata) for band in source.bands}) > 1
        return cls(path, kind.name, header, differs and kind.name != "folder")

    @property
    def format(self) -> Format:
        return format_named(self.format_name)

    def reserve(self, staging: Staging, feedback: Feedback) -> list[Path]:
        files = self.format.files(self.path, self.header)
        staged = reserve_files(staging, self.path, files, self.format)
        name = self.format_name.upper()
        if losses := self.format.losses(self.header):
            feedback.warn(f"{name} output drops {', '.join(losses)}; TIFF keeps the most")
        if self.unifies_nodata:
            feedback.warn(
                f"the bands' nodata values differ, and {name} output has {self.header.nodata:g} "
                "for all; a folder keeps them apart"
            )
        if self.format.is_picture and self.header.photometric == "white-is-zero":
            feedback.note(f"zero is white in the input and black in {name}, so values are inverted")
        return staged

    def as_read_back(self, pixels: Pixels) -> Pixels:
        """What the file will hold, in the sense of `pixels`."""
        if not self.format.is_lossy:
            return pixels
        header = replace(self.header, rows=len(pixels.samples), columns=pixels.samples.shape[1])
        shown = self.format.as_shown(Raster.of(header, pixels))
        decoded = through_jpeg(shown.header, shown.read_all())
        return self.format.as_shown(Raster.of(header, decoded)).read_all()


class ReportFile:
    """The report's file, if there is one: the one asked for, or else the one beside `output`."""

    def __init__(self, options: Options, staging: Staging, output: Path | None = None) -> None:
        if options.report and options.no_report:
            raise UsageError("--report and --no-report contradict each other; drop one")
        self.path = options.report
        if self.path is None and output and not is_stream(output) and not options.no_report:
            output = output.resolve() if output.name in ("", "..") else output
            self.path = output.with_name(f"{output.name}.json")
        if self.path:
            if self.path != STANDARD_STREAM:
                check_report_name(self.path)
            self._staged = staging.reserve(self.path)

    def write(self, content: Report | list[Report]) -> None:
        if self.path:
            self._staged.write_bytes(report_bytes(content, self.path))

    def finish(self, report: Report, feedback: Feedback, started: float) -> Report:
        """Add what is known only at the end, and write."""
        seconds = round(time.perf_counter() - started, 3)
        report |= {
            "report": self.path and str(self.path),
            "notes": feedback.messages,
            "seconds": seconds,
        }
        self.write(report)
        return report


def reserve_figure(path: Path | None, staging: Staging) -> tuple[Path, str] | None:
    """Where to draw, and in which format."""
    if path is None:
        return None
    kind = figure_format(path)
    return staging.reserve(path), kind
