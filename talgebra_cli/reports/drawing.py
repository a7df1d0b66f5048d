"""What all figures share. matplotlib is imported only to draw."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talgebra_cli.errors import UsageError
from talgebra_cli.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without dates, equal results give equal files.
_METADATA: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
_LONGEST_NAME = 44


def figure_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _METADATA:
        raise UsageError(f"the figure {path} needs the extension .png, .svg or .pdf")
    return kind


def stacked_parts(figure: "Figure", heights: tuple[float, float]) -> Any:
    return figure.subfigures(2, 1, height_ratios=heights)


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


def plain(name: str) -> str:
    """A file's name as text that matplotlib will not read as mathematics."""
    name = printable(Path(name).name or name)
    name = name if len(name) <= _LONGEST_NAME else "..." + name[3 - _LONGEST_NAME :]
    return name.replace("$", r"\$")


def save_figure(figure: "Figure", path: Path, kind: str) -> None:
    # A name in a script that the font lacks is no reason for a warning.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(path, format=kind, metadata=_METADATA[kind])
