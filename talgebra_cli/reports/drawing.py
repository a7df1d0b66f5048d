"""Making and saving figures, and making text safe for them. matplotlib is imported on demand."""

import contextlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talgebra_cli.errors import UsageError
from talgebra_cli.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The formats of figures, and the metadata to save each with. Dates would differ from run to run.
_METADATA: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
# Without a fixed salt, the ids in an SVG file are random.
_REPEATABLE: dict[Any, str] = {"svg.hashsalt": "thosvd"}
# The most characters of a file's name that a title shows. Chosen for the layout.
_LONGEST_NAME = 44
# What stands for the start of a longer name.
_ELLIPSIS = "..."
# Pixels per inch of a figure. Chosen for the layout.
_DPI = 110


def figure_format(path: Path) -> str:
    """The format that a figure's extension calls for: png, svg or pdf."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in _METADATA:
        raise UsageError(f"the figure {path} needs the extension .png, .svg or .pdf")
    return kind


def stacked_parts(figure: "Figure", heights: tuple[float, float]) -> Any:
    """Divide a figure into an upper and a lower subfigure, with heights in this ratio."""
    return figure.subfigures(2, 1, height_ratios=heights)


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of this size in inches. It is not pyplot's, and so needs no display."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=_DPI, layout="constrained")


def plain(name: str) -> str:
    """A file's name as text that matplotlib will not read as mathematics."""
    name = printable(Path(name).name or name)
    if len(name) > _LONGEST_NAME:
        kept_length = _LONGEST_NAME - len(_ELLIPSIS)
        name = _ELLIPSIS + name[-kept_length:]
    return name.replace("$", r"\$")


def _font_preference(path: str) -> tuple[bool, bool, str]:
    """A sort key for font files: regular ones come first, and among them those without serifs."""
    return "regular" not in path.lower(), "sans" not in path.lower(), path


def _families_for(text: str) -> list[str]:
    """Installed font families with the characters of a text that matplotlib's own font lacks."""
    from matplotlib import font_manager
    from matplotlib.ft2font import FT2Font

    default_font = FT2Font(font_manager.findfont(font_manager.FontProperties()))
    missing = {ord(letter) for letter in text if letter.isprintable()} - set(
        default_font.get_charmap()
    )
    # matplotlib's cached list misses the fonts that were installed since it was made.
    paths = font_manager.findSystemFonts() if missing else []
    families: list[str] = []
    for path in sorted(paths, key=_font_preference):
        # Damaged files and colour fonts fail to load.
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            font = FT2Font(path)
            covered = set(filter(font.get_char_index, missing))
            # The Last Resort font has a placeholder for every character.
            is_placeholder = "lastresort" in font.family_name.lower().replace(" ", "")
            if covered and font.scalable and not is_placeholder:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= covered
        if not missing:
            break
    return families


def save_figure(figure: "Figure", path: Path, kind: str) -> None:
    """Save a figure in the format `kind`, with fallback fonts for any text that needs them."""
    from matplotlib import rc_context
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *_families_for(text.get_text())])
    # A name in a script that no font has is no reason for a warning.
    with warnings.catch_warnings(action="ignore", category=UserWarning), rc_context(_REPEATABLE):
        figure.savefig(path, format=kind, metadata=_METADATA[kind])
