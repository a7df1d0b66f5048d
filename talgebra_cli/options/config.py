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
    """A TOML file's top-level table. The file may be in UTF-8 or UTF-16."""
    try:
        text = decode_text(path.read_bytes())
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}: line {line} is not UTF-8 or UTF-16; save it as UTF-8") from None
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        # The usual cause is a Windows path, whose backslashes TOML takes for escapes.
        hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
        raise UsageError(f"{path} is not valid TOML: {error}{hint}") from None


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a config's path, before the message of any `UsageError` inside."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def beside(config: Path, name: Any) -> Path:
    """A path from a config, taken relative to the config's folder. It may have backslashes."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise UsageError(f"{name!r} is not a path; write paths with / or in 'single quotes'")
    path = Path(name.replace("\\", "/"))
    if name.startswith("~/"):
        path = path.expanduser()
    return config.parent / path


def load_options(path: Path, allowed: Iterable[str]) -> dict[str, Any]:
    """The options in a single command's --config."""
    table = load_toml(path)
    with located(path):
        if table.keys() & {"runs", "inputs"}:
            raise UsageError("this is a batch file; run it with 'thosvd batch'")
        for key, value in table.items():
            if key.replace("-", "_") in PATH_OPTIONS and value != "-":
                table[key] = str(beside(path, value))
                if value.endswith(("/", "\\")):
                    table[key] += "/"  # It asks for a folder, and `Path` has dropped it.
        return parse_options(table, allowed)
