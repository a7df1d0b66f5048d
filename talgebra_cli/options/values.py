"""Option values as people write them, on a command line or in a config."""

import re
from pathlib import Path
from typing import Any

from talgebra_cli.checks import one_of, positive_number, whole_number
from talgebra_cli.engine.settings import METHODS
from talgebra_cli.errors import UsageError

_AXES = {
    "rows": ("rows", "row", "lines", "y"),
    "cols": ("cols", "col", "columns", "x"),
    "bands": ("bands", "band", "channels"),
    "samples": ("samples", "sample", "images"),
}


def _words(value: Any) -> list[str]:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return re.sub(r"\s*-\s*", "-", text).replace(",", " ").split() or [""]


def parse_axes(value: Any) -> tuple[str, ...]:
    names = {alias: name for name, aliases in _AXES.items() for alias in aliases}
    axes = tuple(names.get(word.lower()) or one_of("axis", word, _AXES) for word in _words(value))
    if len(set(axes)) < len(axes) or not {"rows", "cols"} <= set(axes):
        raise UsageError(
            "axes must name rows, cols and any others once each, as in bands,rows,cols"
        )
    return axes


def parse_bands(value: Any) -> tuple[tuple[int, int], ...]:
    runs = []
    for word in _words(value):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise UsageError(f"'{word}' is not a band or a range; count from 1, as in 1-10,15")
        runs.append((int(match[1]), int(match[2] or match[1])))
    return tuple(runs)


def parse_nodata(value: Any) -> float:
    try:
        return float(str(value))
    except ValueError:
        raise UsageError(f"nodata must be a number, not '{value}'") from None


def parse_methods(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(one_of("method", word, METHODS) for word in _words(value)))


def parse_name(value: Any) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f"expected a name, not {value!r}")
    return value


def parse_path(value: Any) -> Path:
    return Path(parse_name(value))


def parse_switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"expected true or false, not {value!r}")
    return value


def parse_window(value: Any) -> tuple[tuple[int, int | None], ...]:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    matches = [
        re.fullmatch(r"([0-9]{0,10}):([0-9]{0,10})", word)
        for word in text.replace(" ", "").split(",")
    ]
    spans = tuple((int(m[1] or 0), int(m[2]) if m[2] else None) for m in matches if m)
    if not len(spans) == len(matches) == 2 or any(
        stop is not None and stop <= start for start, stop in spans
    ):
        raise UsageError(f"'{text}' is not a window; give rows and columns, as in 0:256,100:400")
    return spans


def parse_reduction(value: Any) -> int:
    factor = whole_number("reduce", value)
    if factor & (factor - 1) or factor > 2**30:
        raise UsageError(f"reduce must be a power of two, such as 2, 4 or 8, not {factor}")
    return factor


def parse_sigma(value: Any) -> tuple[float, ...]:
    words = value if isinstance(value, list) else str(value).replace(",", " ").split()
    return tuple(positive_number("sigma", word, or_zero=True) for word in words or [""])


def parse_shown_bands(value: Any) -> tuple[int, ...]:
    bands = tuple(whole_number("preview-bands", word) for word in _words(value))
    if len(bands) not in (1, 3):
        raise UsageError("preview-bands takes three bands, as in 30,20,10, or one")
    return bands
