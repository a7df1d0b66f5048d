"""What our help adds to Typer's plain layout: examples at the top, and options in sections.

Typer exports no name for its help formatter, so that is annotated as Any.
"""

import os
from collections.abc import Mapping, Sequence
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


def write_arguments(formatter: Any, arguments: Mapping[str, str]) -> None:
    """Write each argument's name and description.

    Typer's own rows would add a Python type, and some of its releases lose the description.
    """
    if arguments:
        with formatter.section(heading("Arguments")):
            formatter.write_dl([(name.strip("[]."), text) for name, text in arguments.items()])


def write_options(formatter: Any, context: Any, last_section: str) -> None:
    """Write a command's options under the titles of their panels."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for parameter in context.command.get_params(context):
        if parameter.param_type_name == "option":
            title = getattr(parameter, "rich_help_panel", None) or last_section
            sections.setdefault(title, []).append(parameter.get_help_record(context))
    for title, rows in sections.items():
        with formatter.section(heading(title)):
            formatter.write_dl(rows)
