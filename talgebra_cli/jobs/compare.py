"""How far one image is from another."""

import functools
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.bands import joined, select_bands, set_aside
from talgebra_cli.images.formats.table import FORMATS
from talgebra_cli.images.header import Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import (
    InputRequest,
    local_file,
    open_input,
    remark_on_range,
    scan_range,
)
from talgebra_cli.jobs.pipeline.reporting import ReportFiles, ReportRequest
from talgebra_cli.reports.fields import over_all_bands, picture_fields
from talgebra_cli.reports.metrics import Errors
from talgebra_cli.reports.preview import Pair, preview_figure, shown_bands
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.reports.similarity import WINDOW, angle_sums, ssim_sums
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.staging import Staging
from talgebra_cli.text import dimensions


class _Sums(NamedTuple):
    errors: Errors
    spreads: BandStatistics
    ssim: Array
    angles: Array
    # Samples that are nodata in one image alone.
    unmatched: int


def _open_second(name: str, first: Raster, options: ReadOptions, staging: Staging) -> Raster:
    """Open B, with the reading options or, if it is A's result and has had them, without."""
    path, wanted = local_file(name, staging), first.header.joined()
    plain = replace(options, variable=None, axes=None, bands=None)
    problem: ThosvdError | None = None
    # Bands chosen twice could fit by chance, so that reading comes last unless it is needed.
    readings = [plain, options]
    for reading in dict.fromkeys(readings[::-1] if options.variable or options.axes else readings):
        try:
            second = joined(open_image(path, reading))
        except UsageError as error:
            problem = problem or error
            continue
        header = second.header
        if wanted.alpha and not header.alpha and len(header.bands) == wanted.channels:
            second = select_bands(second, range(len(wanted.bands)))
        if (header.shape[:2], len(second.header.bands)) == (wanted.shape[:2], len(wanted.bands)):
            staging.protect(second.files)
            return set_aside(second, first.header.untouched_at)
        sizes = [dimensions(each.shape) for each in (wanted, header)]
        problem = ThosvdError(
            f"the images differ in shape ({' and '.join(sizes)}); compare like with like"
        )
    assert problem is not None
    raise problem


def _in_one_sense(first: Raster, second: Raster) -> tuple[Raster, Raster]:
    """Both pictures in one sense, where one is inverted or stretched to eight bits for viewers."""
    kind, header = FORMATS.get(second.header.format), first.header
    if (
        kind
        and kind.stretch(header) != 1
        and second.header.dtype == "uint8"
        and not second.header.maximum
    ):
        shown = second

        def read(window: Window) -> Pixels:
            pixels = shown.read(window)
            return pixels._replace(samples=kind.from_shown(pixels.samples, header))

        return first, replace(second, read=read)
    senses = {raster.header.photometric for raster in (first, second)}
    if senses != {"white-is-zero", "grey"} or np.dtype(first.header.dtype).kind != "u":
        return first, second
    if np.dtype(second.header.dtype).kind != "u":
        return first, second
    return FORMATS["png"].as_shown(first), FORMATS["png"].as_shown(second)


def _measure(first: Raster, second: Raster, window: Window, peak: float) -> _Sums:
    outer, inner = first.header.widened(window, (WINDOW // 2,) * 2)
    one, other = first.read(outer), second.read(outer)
    masks = [valid_samples(one, first.header), valid_samples(other, second.header)]
    valid, unmatched = None, 0
    if any(mask is not None for mask in masks):
        own, others = (np.broadcast_to(True if m is None else m, one.samples.shape) for m in masks)
        valid, unmatched = own & others, int((own ^ others)[inner].sum())

    def of_band(band: int) -> Array:
        known = None if valid is None else valid[..., band]
        return ssim_sums(one.samples[..., band], other.samples[..., band], known, peak)

    inside = one.samples[inner], other.samples[inner], None if valid is None else valid[inner]
    ssim = np.array(parallel.run(of_band, range(len(first.header.bands))))
    return _Sums(
        Errors.between(*inside),
        BandStatistics.of(inside[0], inside[2]),
        ssim,
        angle_sums(*inside),
        unmatched,
    )


def compare_files(
    name: str,
    other_name: str,
    reading: InputRequest,
    reporting: ReportRequest,
    staging: Staging,
    feedback: Feedback,
) -> Report:
    started = time.perf_counter()
    if name == other_name == "-":
        raise UsageError("only one of the images can be standard input; name the other's file")
    first = open_input(name, reading, staging, feedback).raster
    second = _open_second(other_name, first, reading.options, staging)
    shown = shown_bands(first.header, reporting.preview_bands)
    report_files = ReportFiles(reporting, staging)
    for raster, called in ((first, name), (second, other_name)):
        raster.check_blocks(reading.options, called)
    first, second = _in_one_sense(first.windowed(), second.windowed())
    value_range, _ = scan_range(first)
    remark_on_range(first.header, value_range, reading, feedback)
    peak = reading.peak_of(first.header, value_range)
    blocks = first.blocks()
    parts: list[_Sums] = []
    for window in blocks:
        feedback.progress("comparing", len(parts), len(blocks))
        parts.append(_measure(first, second, window, peak))
    errors, spreads, ssim, angles, unmatched = (
        functools.reduce(lambda total, part: total + part, column)
        for column in zip(*parts, strict=True)
    )
    if unmatched:
        feedback.warn(f"{unmatched:,} samples are nodata in only one image, and were left out")

    def mean(total: float, count: float) -> float:
        return total / count if count else math.nan

    report = new_report(
        input=name,
        output=other_name,
        shape=list(first.header.joined().shape),
        dtype=first.header.dtype,
        **picture_fields(errors, peak),
        snr_per_band_db=errors.snr_per_band(spreads),
        valid_samples=errors.count,
        ssim=mean(*ssim.sum(axis=0)),
        ssim_per_band=[mean(*band) for band in ssim],
        spectral_angle_deg=mean(*angles),
    )
    report = over_all_bands(report, first.header)
    if report_files.figure:
        report_files.draw(preview_figure(Pair(first, second, (name, other_name), shown), report))
    return report_files.finish(report, feedback, started)
