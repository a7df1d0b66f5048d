import math
from typing import Any

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.summaries import image_row
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given
from talgebra_cli.reports.report import decibels


def _show(terminal: Terminal, report: dict[str, Any]) -> None:

    def figure(key: str, form: str, unit: str = "") -> str:
        value = report[key]
        return "undefined" if value is None or math.isnan(value) else format(value, form) + unit

    levels = report["psnr_per_band_db"]
    finite = [(level, band) for band, level in enumerate(levels, 1) if math.isfinite(level)]
    rows = [image_row(report), ("PSNR", f"{decibels(report)}; peak {report['peak']:g}")]
    if len(levels) > 8 and finite:
        worst, best = (
            f"{level:.2f} dB (band {band})" for level, band in (min(finite), max(finite))
        )
        rows.append(("by band", f"{worst} to {best}; --json lists all"))
    elif len(levels) > 1 and finite:
        rows.append(("by band", ", ".join(decibels({"psnr_db": level}) for level in levels)))
    rows += [
        ("SSIM", figure("ssim", ".5f")),
        ("spectral angle", figure("spectral_angle_deg", ".4g", " degrees")),
        ("RMSE", figure("rmse", ".6g")),
        ("largest error", figure("max_error", ".6g")),
    ]
    terminal.facts(f"{report['output']} against {report['input']}", rows)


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
