"""Help as plain text of at most 80 columns. An example is never broken."""

import os
import shutil
import textwrap
from collections.abc import Mapping, Sequence

import click

CONTEXT = {"help_option_names": ["-h", "--help"]}
HELP_ROW = ("-h, --help", "Show this help.")

_WIDEST, _NARROWEST = 80, 50


def first_sentence(text: str) -> str:
    return " ".join(text.partition("\n\n")[0].split()).partition(". ")[0].rstrip(".") + "."


def _wrapped(text: str, width: int) -> list[str]:
    # Flags and ranges stay whole.
    return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)


def _heading(title: str) -> str:
    return click.style(f"{title}:", bold=True)


def page(
    usage: str,
    description: str,
    examples: Sequence[str],
    sections: Mapping[str, Sequence[tuple[str, str]]],
) -> str:
    """A page of help. `usage` and `examples` leave out the program's name."""
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST) - 1
    indent = 4 + max(len(term) for rows in sections.values() for term, _ in rows)
    blocks = [f"{_heading('Usage')} thosvd {usage}"]
    blocks += ["\n".join(_wrapped(part, width)) for part in description.split("\n\n")]
    blocks.append("\n".join([_heading("Examples"), *(f"  thosvd {line}" for line in examples)]))
    for title, rows in sections.items():
        lines = [
            f"  {term * (place == 0)}".ljust(indent) + line
            for term, text in rows
            for place, line in enumerate(_wrapped(text, width - indent))
        ]
        blocks += ["\n".join([_heading(title), *lines])] * bool(lines)
    text = "\n\n".join(blocks)
    return click.unstyle(text) if os.environ.get("NO_COLOR") else text
