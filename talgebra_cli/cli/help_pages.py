"""What our help adds to Typer's plain layout: examples at the top, and options in sections.

Typer exports no name for its help formatter, so that is annotated as Any.
"""

import os
from collections.abc import Sequence
from typing import Any

import typer

# Typer does not wrap a paragraph that begins with this line.
_NO_WRAP = "\b\n"


def heading(title: str) -> str:
    return title if os.environ.get("NO_COLOR") else typer.style(title, bold=True)


def write_examples(formatter: Any, examples: Sequence[str]) -> None:
    """Write command lines unbroken, so that they can be pasted. They lack the program's name."""
    with formatter.section(heading("Examples")):
        formatter.write_text(_NO_WRAP + "\n".join(f"thosvd {line}" for line in examples))


def write_parameters(formatter: Any, context: Any, last_section: str) -> None:
    """Write a command's arguments, and its options under the titles of their panels."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for parameter in context.command.get_params(context):
        if parameter.param_type_name == "argument":
            # Typer's own row would add a Python type and "[required]".
            title = "Arguments"
            row = (parameter.metavar, parameter.help)
        else:
            title = getattr(parameter, "rich_help_panel", None) or last_section
            row = parameter.get_help_record(context)
        sections.setdefault(title, []).append(row)
    for title, rows in sections.items():
        with formatter.section(heading(title)):
            formatter.write_dl(rows)
