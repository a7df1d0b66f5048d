from typing import Any

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.operation import AN_IMAGE
from talgebra_cli.cli.summaries import image_row
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given


def _show(terminal: Terminal, report: dict[str, Any]) -> None:

    def numbers(values: list[Any]) -> str:
        words = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
        return ", ".join(words if len(words) <= 8 else [*words[:3], "...", *words[-2:]])

    kind = [report["format"], report["variable"] and f"variable {report['variable']}"]
    sense = report["photometric"]
    extras = [
        None if sense == "grey" and len(report["shape"]) > 2 else sense,
        report["bits"] and f"{report['bits']} bits",
    ]
    extras += [report["alpha"] and "alpha", report["mask"] and "mask"]
    extras.append(report["icc_profile"] and "ICC profile")
    points = report["control_points"] and f"{report['control_points']} control points"
    place = (
        [report["crs"] or "no known CRS", points, report["rpcs"] and "RPCs"]
        if report["georeferenced"]
        else ["none"]
    )
    rows = {
        "format": ", ".join(filter(None, kind)),
        "image": image_row(report)[1],
        "pixels": ", ".join(filter(None, extras)),
        "values": report["valid_samples"] and f"{report['min']:g} to {report['max']:g}",
        "peak": report["peak"] and f"{report['peak']:g}",
        "nodata": "none" if report["nodata"] is None else str(report["nodata"]),
        "georeferencing": ", ".join(filter(None, place)),
        "transform": report["geotransform"] and numbers(report["geotransform"]),
        "wavelengths": report["wavelengths"]
        and f"{numbers(report['wavelengths'])} {report['wavelength_units'] or ''}",
        "scales": report["scales"] and f"{numbers(report['scales'])} (not applied)",
        "offsets": report["offsets"] and f"{numbers(report['offsets'])} (not applied)",
    }
    for number, label in enumerate(report["band_files"] or report["band_names"] or (), 1):
        rows[f"band {number}"] = label
    terminal.facts(report["input"], [(label, text) for label, text in rows.items() if text])


def run(name: str, given: Given) -> None:
    """Show how a file is read: shape, type, band order, peak, nodata, georeferencing."""
    from talgebra_cli.jobs.info import describe_file
    from talgebra_cli.options import requests

    terminal = Terminal(given)
    report = terminal.run(describe_file, name, requests.reading(given))
    terminal.show([report], lambda: _show(terminal, report))


COMMAND = Command(
    "info",
    run,
    {"INPUT": AN_IMAGE},
    (*groups.READING, "json", "quiet", *groups.RESOURCES),
    ("img.tif", "cube.mat --variable hsi --json"),
)
