"""`thosvd compare`: its options and its summary."""

import math

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.summaries import image_row
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given
from talgebra_cli.reports.report import Report, decibels

# With more bands than this, the summary gives only the worst and the best. A choice, to fit a line.
_MOST_LISTED_BANDS = 8


def _show(terminal: Terminal, report: Report) -> None:
    """Print the PSNR, overall and by band, and the other measures."""
    rows = [image_row(report), ("PSNR", f"{decibels(report)}; peak {report['peak']:g}")]
    if by_band := _psnr_by_band(report["psnr_per_band_db"]):
        rows.append(("by band", by_band))
    rows += [
        ("SSIM", _number(report["ssim"], ".5f")),
        ("spectral angle", _number(report["spectral_angle_deg"], ".4g", " degrees")),
        ("RMSE", _number(report["rmse"], ".6g")),
        ("largest error", _number(report["max_error"], ".6g")),
    ]
    terminal.facts(f"{report['output']} against {report['input']}", rows)


def _psnr_by_band(levels: list[float]) -> str | None:
    """The bands' PSNRs in words; None for a single band, or if none is finite."""
    finite = [(level, band) for band, level in enumerate(levels, 1) if math.isfinite(level)]
    if len(levels) <= 1 or not finite:
        return None
    if len(levels) <= _MOST_LISTED_BANDS:
        return ", ".join(decibels({"psnr_db": level}) for level in levels)
    worst, best = (f"{level:.2f} dB (band {band})" for level, band in (min(finite), max(finite)))
    return f"{worst} to {best}; --json lists all"


def _number(value: float | None, format_spec: str, unit: str = "") -> str:
    if value is None or math.isnan(value):
        return "undefined"
    return format(value, format_spec) + unit


def run(first: str, second: str, given: Given) -> None:
    """Measure B against A: PSNR, SSIM, spectral angle and errors."""
    from talgebra_cli.jobs.compare import compare_files
    from talgebra_cli.options import requests

    terminal = Terminal(given)
    report = terminal.run(
        compare_files, first, second, requests.reading(given), requests.reporting(given)
    )
    terminal.show([report], lambda: _show(terminal, report))


COMMAND = Command(
    "compare",
    run,
    {"A": "The reference image, which sets the peak.", "B": "The image to measure."},
    (*groups.READING, *groups.REPORTING, *groups.PREVIEW, *groups.RESOURCES),
    ("img.tif out.tif", "img.tif out.tif --preview errors.png --json"),
)
