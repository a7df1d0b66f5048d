"""TOML config files. Their keys are the options' names, and their paths are relative to them."""

import contextlib
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from talgebra_cli.errors import UsageError
from talgebra_cli.options.definitions import PATH_OPTIONS, parse_options
from talgebra_cli.text import decode_text


def load_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes())
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}: line {line} is not UTF-8 or UTF-16; save it as UTF-8") from None
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
        raise UsageError(f"{path} is not valid TOML: {error}{hint}") from None


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Say where in a config a mistake is."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def beside(config: Path, name: Any) -> Path:
    """A path in a config, which may have been written on Windows."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise UsageError(f"{name!r} is not a path; write paths with / or in 'single quotes'")
    path = Path(name.replace("\\", "/"))
    return config.parent / (path.expanduser() if name.startswith("~/") else path)


def load_options(path: Path, allowed: Iterable[str]) -> dict[str, Any]:
    """The options in a single command's --config."""
    table = load_toml(path)
    with located(path):
        if table.keys() & {"runs", "inputs"}:
            raise UsageError("this is a batch file; run it with 'thosvd batch'")
        for key, value in table.items():
            if key.replace("-", "_") in PATH_OPTIONS and value != "-":
                table[key] = str(beside(path, value)) + "/" * value.endswith(("/", "\\"))
        return parse_options(table, allowed)
