"""What all figures share. matplotlib is imported only to draw."""

import contextlib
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


def _families_for(text: str) -> list[str]:
    """Installed font families with the characters of a text that matplotlib's own font lacks."""
    from matplotlib import font_manager
    from matplotlib.ft2font import FT2Font

    usual = FT2Font(font_manager.findfont(font_manager.FontProperties()))
    missing = {ord(letter) for letter in text if letter.isprintable()} - set(usual.get_charmap())
    # matplotlib's cached list misses the fonts that were installed since it was made.
    paths = font_manager.findSystemFonts() if missing else []
    families: list[str] = []
    for path in sorted(
        paths, key=lambda path: ("regular" not in path.lower(), "sans" not in path.lower(), path)
    ):
        # Damaged files and colour fonts fail to load.
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            font = FT2Font(path)
            covered = set(filter(font.get_char_index, missing))
            if (
                covered
                and font.scalable
                and "lastresort" not in font.family_name.lower().replace(" ", "")
            ):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= covered
        if not missing:
            break
    return families


def save_figure(figure: "Figure", path: Path, kind: str) -> None:
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *_families_for(text.get_text())])
    # A name in a script that no font has is no reason for a warning.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(path, format=kind, metadata=_METADATA[kind])
