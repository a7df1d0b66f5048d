"""A job's input: where it comes from, and the peak that its PSNR is measured against."""

import shutil
import stat
import sys
from pathlib import Path

import numpy as np

from talgebra_cli.errors import UsageError
from talgebra_cli.images.model import Header, Raster, ReadOptions
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports.metrics import ValueRange, choose_peak
from talgebra_cli.runtime.staging import Staging

_SMALL_SHARE_OF_RANGE = 0.25
_FILL_VALUES = (-9999, -99999)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def read_options(options: Options) -> ReadOptions:
    return ReadOptions(
        options.variable,
        options.axes,
        options.bands,
        options.max_memory,
        options.nodata,
        options.alpha,
    )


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


def open_input(
    name: str, options: Options, staging: Staging, feedback: Feedback
) -> tuple[Raster, Path]:
    path = local_file(name, staging)
    raster = open_image(path, read_options(options))
    staging.protect(raster.files)
    feedback.note(*raster.notes)
    return raster, path


def stem_of(name: str) -> str:
    path = Path(name)
    if name == "-":
        return "stdin"
    return path.resolve().name if path.is_dir() else path.stem.removesuffix(".ome")


def scan_range(raster: Raster) -> tuple[ValueRange, int]:
    """The range of the valid samples, and their number."""
    value_range, count = ValueRange(), 0
    for window in raster.blocks():
        pixels = raster.read(window)
        valid = valid_samples(pixels, raster.header)
        value_range |= ValueRange.of(pixels.samples, valid)
        count += pixels.samples.size if valid is None else int(valid.sum())
    return value_range, count


def peak_of(header: Header, value_range: ValueRange, options: Options) -> float:
    return choose_peak(options.peak, header.dtype, value_range, header.maximum)


def remark_on_range(
    header: Header, value_range: ValueRange, options: Options, feedback: Feedback
) -> None:
    """Say what would make the figures or the output mislead."""
    peak = peak_of(header, value_range, options)
    span = f"{value_range.low:g} to {value_range.high:g}"
    if value_range.is_empty:
        feedback.warn("every sample is nodata, so there is nothing to measure")
        return
    if (
        value_range.low in _FILL_VALUES
        or -_LARGEST_SINGLE <= value_range.low < -0.99 * _LARGEST_SINGLE
    ):
        feedback.warn(
            f"{value_range.low:g} counts as data; if it marks holes, pass --nodata {value_range.low!r}"
        )
    if (
        options.peak is None
        and 0 < value_range.high - value_range.low < _SMALL_SHARE_OF_RANGE * peak
    ):
        feedback.note(
            f"the samples span only {span} of the peak {peak:g}, which flatters the PSNR; "
            "--peak max or --peak VALUE gives a fairer one"
        )
    if options.dtype and np.dtype(options.dtype).kind != "f":
        limits = np.iinfo(options.dtype)
        if value_range.low < limits.min or value_range.high > limits.max:
            feedback.warn(
                f"the samples span {span}; {options.dtype} clips them, and nothing is rescaled"
            )
