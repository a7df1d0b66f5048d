import math
import statistics
from typing import TYPE_CHECKING

from talgebra_cli.cli.operation import OperationCommand
from talgebra_cli.cli.summaries import image_row, last_rows
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options.definitions import RESTORING, Given
from talgebra_cli.reports.report import Report

if TYPE_CHECKING:
    from talgebra_cli.jobs.operations.denoise import Denoise


def build(given: Given) -> "Denoise":
    """Remove an image's noise. There is nothing to tune."""
    from talgebra_cli.jobs.operations.denoise import Denoise

    return Denoise(given.get("sigma"))


def _over_bands(values: list[float], form: str) -> str:
    known = [value for value in values if math.isfinite(value)]
    if not known:
        return "undefined"
    low, middle, high = (format(pick(known), form) for pick in (min, statistics.median, max))
    return middle if low == high else f"{middle} in the median band ({low} to {high})"


def _show(terminal: Terminal, report: Report) -> None:
    source = "given" if report["sigma"] else "estimated"
    source += ", and stronger where bright" * (report["noise_model"] != "gaussian")
    rows = [
        image_row(report),
        ("noise", f"{_over_bands(report['sigma_per_band'], '.4g')}, {source}"),
        ("input's SNR, dB", _over_bands(report["snr_per_band_db"], ".1f")),
        ("components", f"{report['components']} kept"),
    ]
    terminal.facts(f"{report['input']} -> {report['output']}", rows + last_rows(report))


COMMAND = OperationCommand(
    "denoise",
    ("sigma", *RESTORING),
    build,
    _show,
    ("scene.hdr", "scene.tif --sigma 12 --preview check.png"),
    option_help={"preview": "Draw before, after, what was removed and the noise by band."},
)
