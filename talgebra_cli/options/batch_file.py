"""A batch file as a list of jobs, each with names of its own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from talgebra_cli.errors import UsageError
from talgebra_cli.images.writing import format_named
from talgebra_cli.jobs.batch.inputs import named_inputs
from talgebra_cli.jobs.pipeline.run import check_options
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.config import beside, load_toml, located
from talgebra_cli.options.definitions import Options, merged, parse_options

_RUN_OPTIONS = (
    *groups.RANKS,
    "method",
    *groups.TUNING,
    *groups.READING,
    "format",
    "dtype",
    "no_report",
    "tile",
)
BATCH_OPTIONS = ("json", "overwrite", "quiet", "dry_run", *groups.WORKERS, *groups.RESOURCES)
# In a batch these are true or false, and each job's file is named after its output.
_EXTRAS = {"save_factors": ".factors.npz", "preview": ".preview.png"}
_OWN_KEYS = ("inputs", "output_dir", "runs")


@dataclass(frozen=True)
class Job:
    input: Path
    # The output, without the extension that its format will add.
    stem: Path
    run: int
    options: Options


@dataclass(frozen=True)
class Batch:
    jobs: list[Job]
    output_dir: Path
    options: Options


def _parsed(table: Mapping[str, Any], allowed: Sequence[str]) -> dict[str, Any]:
    table = dict(table)
    own = {}
    for key, value in list(table.items()):
        name = key.replace("-", "_")
        if name in _EXTRAS:
            if not isinstance(value, bool):
                raise UsageError(
                    f"in a batch, {key} is true or false, and the files are named for you"
                )
            own[name] = table.pop(key)
        elif name == "name" and name in allowed:
            if not isinstance(value, str) or not re.fullmatch(r"[\w.+ -]+", value):
                raise UsageError(
                    f"the name {value!r} cannot be part of a file's name; use letters and digits"
                )
            own[name] = table.pop(key)
    return parse_options(table, (*allowed, *_EXTRAS)) | own


def _options(chosen: Mapping[str, Any], stem: Path) -> Options:
    files: dict[str, Any] = {
        key: Path(f"{stem}{suffix}") if chosen.get(key) else None for key, suffix in _EXTRAS.items()
    }
    return Options(**{**chosen, **files})


def _runs(
    path: Path, tables: Any, defaults: Mapping[str, Any], flags: Mapping[str, Any]
) -> list[tuple[str, dict[str, Any]]]:
    """Each run's label and options."""
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise UsageError(f"{path}: write each run as a [[runs]] table")
    runs: list[tuple[str, dict[str, Any]]] = []
    for number, table in enumerate(tables, 1):
        with located(f"{path}, run {number}"):
            chosen = merged(merged(defaults, _parsed(table, (*_RUN_OPTIONS, "name"))), flags)
            name = chosen.pop("name", None)
            label = check_options(_options(chosen, path))
            if "format" in chosen:
                format_named(chosen["format"])
        label = name or label
        while label.casefold() in (other.casefold() for other, _ in runs):
            label += f"_run{number}"
        runs.append((label, chosen))
    return runs


def load_batch(path: Path, flags: Mapping[str, Any]) -> Batch:
    """Check the whole file before any work. `flags` win over it."""
    table = {
        key.replace("output-dir", "output_dir"): value for key, value in load_toml(path).items()
    }
    with located(path):
        shared = {key: value for key, value in table.items() if key not in _OWN_KEYS}
        defaults = _parsed(shared, (*_RUN_OPTIONS, *BATCH_OPTIONS, *_OWN_KEYS))
    runs = _runs(path, table.get("runs", [{}]), defaults, flags)
    with located(path):
        if missing := [key for key in ("inputs", "output_dir") if key not in table]:
            raise UsageError(f"'{missing[0]}' is missing; see sample_configs/batch.toml")
        output_dir = beside(path, table["output_dir"])
        inputs = named_inputs(path, table["inputs"], output_dir)
    jobs = []
    taken: set[str] = set()
    for source, name in inputs.items():
        for number, (label, chosen) in enumerate(runs, 1):
            stem = output_dir / f"{name}_{label}"
            while str(stem).casefold() in taken:
                stem = Path(f"{stem}_")
            taken.add(str(stem).casefold())
            jobs.append(Job(source, stem, number, _options(chosen, stem)))
    common = {key: value for key, value in merged(defaults, flags).items() if key in BATCH_OPTIONS}
    return Batch(jobs, output_dir, Options(**common))
