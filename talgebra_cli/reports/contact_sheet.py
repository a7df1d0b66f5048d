"""The preview of a set of images: its first members, and a histogram of all their PSNRs.

Sizes are in inches. They and the other numbers here are chosen for the layout alone.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from talgebra_cli.images.header import Header
from talgebra_cli.reports.drawing import new_figure, plain, stacked_parts
from talgebra_cli.reports.report import Report, headline
from talgebra_cli.reports.thumbnails import Thumbnails, as_rgba, error_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most members that a sheet shows.
SHEET_COLUMNS = 10
# The characters, from the end of a member's name, that its title shows.
_NAME_LENGTH = 16
# The members for each bin of the histogram, within the two limits below.
_MEMBERS_PER_BIN = 4
# The fewest bins.
_FEWEST_BINS = 5
# The most bins.
_MOST_BINS = 60
# What each row of pictures shows.
_ROW_LABELS = ("original", "reconstruction", "RMS error")


def contact_sheet(
    members: Sequence[Thumbnails], header: Header, names: Sequence[str], report: Report
) -> "Figure":
    """Draw these members in a column each, above the distribution of the whole set's PSNRs."""
    peak = report["peak"]
    psnrs_db = report["psnr_per_image_db"]
    # As one tall image, all members get the same stretch and the same scale of errors.
    tall = Thumbnails(
        first=np.vstack([member.first for member in members]),
        second=np.vstack([member.second for member in members]),
        error=np.vstack([member.error for member in members]),
    )
    errors = tall.error * peak
    scale = error_scale(errors)
    rows = [*as_rgba(tall, header, peak), errors]

    aspect = min(max(header.rows / header.columns, 0.4), 2)
    grid_height = len(rows) * (1.2 * aspect)
    figure = new_figure(width=max(1.25 * len(members) + 1.3, 8), height=grid_height + 3)
    top, bottom = stacked_parts(figure, heights=(grid_height + 0.6, 2))
    no_ticks: dict[str, Any] = {"xticks": [], "yticks": []}
    grid = top.subplots(len(rows), len(members), squeeze=False, subplot_kw=no_ticks)
    for panels, row, label in zip(grid, rows, _ROW_LABELS, strict=True):
        panels[0].set_ylabel(label, fontsize=9)
        for axes, picture in zip(panels, np.split(row, len(members)), strict=True):
            image = axes.imshow(picture, **scale)  # Pictures in RGBA ignore the scale.
    top.colorbar(image, cax=grid[-1, -1].inset_axes((1.08, 0, 0.08, 1)), extend="max")
    for axes, name, psnr_db in zip(grid[0], names, psnrs_db, strict=False):
        axes.set_title(f"{plain(name[-_NAME_LENGTH:])}\n{_psnr_text(psnr_db)}", fontsize=8)
    _draw_histogram(bottom.subplots(), psnrs_db)
    figure.suptitle(headline(report))
    return figure


def _psnr_text(psnr_db: float) -> str:
    if math.isfinite(psnr_db):
        return f"{psnr_db:.1f} dB"
    return "exact" if psnr_db > 0 else "empty"


def _draw_histogram(axes: Any, psnrs_db: Sequence[float]) -> None:
    finite = [psnr_db for psnr_db in psnrs_db if math.isfinite(psnr_db)]
    bins = min(max(len(finite) // _MEMBERS_PER_BIN, _FEWEST_BINS), _MOST_BINS)
    axes.hist(finite, bins=bins)
    axes.set(xlabel="PSNR of each image (dB)", ylabel=f"images, of {len(psnrs_db):,}")
