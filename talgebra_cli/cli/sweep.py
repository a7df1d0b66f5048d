import math
from typing import Any

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given

_MOST_ROWS = 64


def _frontier(rows: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """Of the rows that no smaller one beats, those that are the largest steps up."""
    best: list[dict[str, Any]] = []
    gains = []
    for row in sorted(rows, key=lambda row: row["stored_values"]):
        gain = row["psnr_lifted_db"] - best[-1]["psnr_lifted_db"] if best else math.inf
        if gain > 0:
            best.append(row)
            gains.append(gain)
    places = sorted(range(len(best)), key=lambda place: -gains[place])[:count]
    return [best[place] for place in sorted(places)]


def _show(terminal: Terminal, rows: list[dict[str, Any]], report: object) -> None:
    def level(value: float | None) -> str:
        return (
            "-"
            if value is None or math.isnan(value)
            else "exact"
            if value == math.inf
            else f"{value:.2f}"
        )

    shown = rows
    if len(rows) > _MOST_ROWS:
        methods = dict.fromkeys(row["method"] for row in rows)
        count = max(_MOST_ROWS // len(methods) // 2, 8)
        shown = [
            best
            for name in methods
            for best in _frontier([r for r in rows if r["method"] == name], count)
        ]
    table = [("method", "ranks", "lifted dB", "picture dB", "stored values", "ratio")] + [
        (
            row["method"],
            " ".join(map(str, row["ranks"])),
            level(row["psnr_lifted_db"]),
            level(row["psnr_db"]),
            f"{row['stored_values']:,}",
            f"{row['compression_ratio']:.2f}",
        )
        for row in shown
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    head, *body = (
        "  ".join(
            f"{cell:{side}{width}}"
            for cell, side, width in zip(cells, "<<>>>>", widths, strict=True)
        )
        for cells in table
    )
    terminal.line(head)
    for line in body:
        terminal.line(text=line)
    terminal.line(text=f"Peak {rows[0]['peak']:g}. A ratio below 1 is larger than the input.")
    if len(shown) < len(rows):
        where = f"{report} has" if report else "--report or --json gives"
        terminal.line(
            text=f"These are the largest steps up in storage order; {where} all {len(rows):,} rows."
        )
    if any(row["psnr_db"] is None for row in rows):
        terminal.line(text="--picture adds the picture's PSNR, at the cost of one picture a row.")


def run(name: str, given: Given) -> None:
    """Tabulate and plot methods over a grid of ranks. With --kind, INPUT is a set of images."""
    from talgebra_cli.jobs.sweep import SweepRequest, sweep_file
    from talgebra_cli.options import requests

    terminal = Terminal(given)
    request = requests.build(SweepRequest, given, methods=requests.sweep_settings(given))
    parts = request, requests.reading(given), requests.reporting(given), requests.resources(given)
    rows = terminal.run(sweep_file, name, *parts, notes=requests.remarks(given, request.methods))
    terminal.show(rows, lambda: _show(terminal, rows, given.get("report")))


COMMAND = Command(
    "sweep",
    run,
    {"INPUT": "An image, or with --kind a set of images."},
    (
        *("grid", "diagonal", "kind", "methods"),
        *groups.METHOD,
        *groups.READING,
        *("first", "dtype", "plot", "picture"),
        *groups.REPORTING,
        *groups.RESOURCES,
    ),
    (
        "img.tif --plot sweep.png",
        "img.tif --methods hosvd,tsvd --grid 10:90:20 10:90:20",
        "set.npy --kind 2d2pca --grid 3:31:4 3:31:4 --diagonal",
    ),
)
