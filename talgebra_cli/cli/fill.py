from typing import TYPE_CHECKING

from talgebra_cli.cli.operation import OperationCommand
from talgebra_cli.cli.summaries import image_row, last_rows
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options.definitions import RESTORING, Given
from talgebra_cli.reports.report import Report

if TYPE_CHECKING:
    from talgebra_cli.jobs.operations.fill import Fill


def build(given: Given) -> "Fill":
    """Fill an image's nodata from the other bands and the surroundings."""
    from talgebra_cli.jobs.operations.fill import Fill
    from talgebra_cli.options import requests

    return requests.build(Fill, given)


def _show(terminal: Terminal, report: Report) -> None:
    rows = [image_row(report), ("filled", f"{report['filled_samples']:,} samples")]
    if blind := report["interpolated_samples"]:
        rows.append(
            ("", f"{blind:,} of them where no band has data: a smooth guess, not the ground")
        )
    empty, distance = report["empty_bands"], report["max_distance"]
    reasons = {
        "samples in the collar around the scene": report["collar_samples"],
        f"samples over {distance} pixels from data (--max-distance)": report["distant_samples"],
    }
    left = [f"{count:,} {reason}" for reason, count in reasons.items() if count]
    left += [f"wholly missing band{'s' * (len(empty) > 1)} {', '.join(map(str, empty))}"] * bool(
        empty
    )
    rows += [("" if index else "still nodata", text) for index, text in enumerate(left)]
    rows += [("mask", report["mask"])] * bool(report["mask"])
    terminal.facts(f"{report['input']} -> {report['output']}", rows + last_rows(report))


COMMAND = OperationCommand(
    "fill",
    ("max_distance", "save_mask", *RESTORING),
    build,
    _show,
    ("scene.tif --save-mask filled.tif", "scene.hdr --nodata 0 --max-distance 40"),
    option_help={"preview": "Draw before, after and where samples were filled."},
)
