"""A job's input: where it comes from, and the peak that its PSNR is measured against."""

import shutil
import stat
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Raster, ReadOptions
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.reports.metrics import ValueRange, choose_peak
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.staging import Staging

_SMALL_SHARE_OF_RANGE = 0.25
_FILL_VALUES = (-9999, -99999)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class InputRequest:
    """How to read an input, and the peak to measure against: a number, "max" or the default."""

    options: ReadOptions
    peak: float | str | None = None

    def peak_of(self, header: Header, value_range: ValueRange) -> float:
        return choose_peak(self.peak, header.dtype, value_range, header.maximum)

    def fields(self) -> Report:
        """The report's keys for how the input was read."""
        options = self.options
        runs = (f"{low}-{high}" if high > low else str(low) for low, high in options.bands or ())
        return {
            "variable": options.variable,
            "axes": options.axes and ",".join(options.axes),
            "bands": ",".join(runs) or None,
            "nodata": options.nodata,
            "alpha": options.alpha,
        } | {name: value for name in ("window", "reduce") if (value := getattr(options, name))}


class Input(NamedTuple):
    """An open image: the name that the user gave, and the file that is really read."""

    name: str
    path: Path
    request: InputRequest
    raster: Raster


def local_file(name: str, staging: Staging) -> Path:
    """The path itself, or a scratch copy of a pipe, because decoders need to seek."""
    path = Path(name)
    if name != "-" and not (path.exists() and stat.S_ISFIFO(path.stat().st_mode)):
        return path
    if name == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("the input is -, but nothing is piped in; pipe an image or name a file")
    copy = staging.scratch()
    with copy.open("wb") as sink, sys.stdin.buffer if name == "-" else path.open("rb") as source:
        shutil.copyfileobj(source, sink)
    staging.aliases[str(copy)] = "standard input" if name == "-" else name
    return copy


def open_input(name: str, request: InputRequest, staging: Staging, feedback: Feedback) -> Input:
    path = local_file(name, staging)
    raster = open_image(path, request.options)
    staging.protect(raster.files)
    feedback.note(*raster.notes)
    return Input(name, path, request, raster)


def stem_of(name: str) -> str:
    path = Path(name)
    if name == "-":
        return "stdin"
    return (
        path.resolve().name.removesuffix(".zarr")
        if path.is_dir()
        else path.stem.removesuffix(".ome")
    )


def bytes_on_disk(image: Raster) -> int:
    """The size of an image's files, without those that a folder of bands passes over."""
    stems = tuple(Path(band.file).stem + "." for band in image.header.joined().bands if band.file)
    is_folder = image.header.format == "folder"
    return sum(
        file.stat().st_size
        for file in {file.absolute() for file in image.files}
        if not is_folder or file.name.startswith(stems)
    )


def scan_range(raster: Raster) -> tuple[ValueRange, int]:
    """The range of the valid samples, and their number."""
    value_range, count = ValueRange(), 0
    for window in raster.blocks():
        pixels = raster.read(window)
        valid = valid_samples(pixels, raster.header)
        value_range |= ValueRange.of(pixels.samples, valid)
        count += pixels.samples.size if valid is None else int(valid.sum())
    return value_range, count


def remark_on_range(
    header: Header,
    value_range: ValueRange,
    request: InputRequest,
    feedback: Feedback,
    dtype: str | None = None,
    *,
    uses_peak: bool = True,
) -> None:
    """Say what would make the figures, or an output of type `dtype`, mislead."""
    low, high, peak = value_range.low, value_range.high, request.peak_of(header, value_range)
    span = f"{low:g} to {high:g}"
    if value_range.is_empty:
        feedback.warn("every sample is nodata, so there is nothing to measure")
        return
    if value_range.low in _FILL_VALUES or -_LARGEST_SINGLE <= low < -0.99 * _LARGEST_SINGLE:
        feedback.warn(f"{low:g} counts as data; if it marks holes, pass --nodata {low!r}")
    if uses_peak and request.peak is None and 0 < high - low < _SMALL_SHARE_OF_RANGE * peak:
        feedback.note(
            f"the samples span only {span} of the peak {peak:g}, which flatters the PSNR; "
            "--peak max or --peak VALUE gives a fairer one"
        )
    if dtype and dtype != header.dtype and np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        if low < limits.min or high > limits.max:
            feedback.warn(f"the samples span {span}; {dtype} clips them, and nothing is rescaled")
