"""A batch file as a list of jobs, each with names of its own."""

import glob
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from talgebra_cli.errors import UsageError
from talgebra_cli.images import envi
from talgebra_cli.images.folders import is_image, is_junk
from talgebra_cli.images.model import FileError
from talgebra_cli.images.sets import matching
from talgebra_cli.images.writing import format_named
from talgebra_cli.jobs import options as groups
from talgebra_cli.jobs.approximate import check_options
from talgebra_cli.jobs.config import beside, load_toml, located
from talgebra_cli.jobs.inputs import stem_of
from talgebra_cli.jobs.options import Options, merged, parse_options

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


def _runs(
    path: Path, tables: Any, defaults: Mapping[str, Any], flags: Mapping[str, Any]
) -> list[tuple[str, dict[str, Any]]]:
    """Each run's label and options."""
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise UsageError(f"{path}: write each run as a [[runs]] table")
    runs = []
    for number, table in enumerate(tables, 1):
        with located(f"{path}, run {number}"):
            chosen = merged(merged(defaults, _parsed(table, (*_RUN_OPTIONS, "name"))), flags)
            name = chosen.pop("name", None)
            files = {
                key: Path(suffix[1:]) if chosen.get(key) else None
                for key, suffix in _EXTRAS.items()
            }
            label = check_options(Options(**chosen | files))
            if "format" in chosen:
                format_named(chosen["format"])
        label = name or label
        while label.casefold() in (other.casefold() for other, _ in runs):
            label += f"_run{number}"
        runs.append((label, chosen))
    return runs


def _is_scene(path: Path) -> bool:
    """What a wildcard should take: no sidecar or text file, and an ENVI pair once."""
    return not is_junk(path) and (
        path.is_dir()
        or is_image(path)
        or (
            path.is_file()
            and envi.header_beside(path) is not None
            and path.suffix.lower() in ("", *envi.DATA_SUFFIXES)
        )
    )


def _inputs(config: Path, patterns: Any, output_dir: Path) -> dict[Path, Path]:
    """Each input, and its name under the output folder, which mirrors the inputs' folders."""
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not patterns:
        raise UsageError('inputs must list files or patterns, as in inputs = ["in/*.tiff"]')
    found: dict[Path, Path] = {}
    roots = []
    for pattern in patterns:
        path = beside(config, pattern)
        own = beside(Path(), pattern)
        is_literal = path.exists() or not re.search(r"[*?[]", pattern)
        fixed = (
            own.parent
            if is_literal
            else next(p for p in own.parents if not re.search(r"[*?[]", str(p)))
        )
        roots.append(os.path.abspath(config.parent / fixed))  # noqa: PTH100
        try:
            escaped = Path(glob.escape(str(config.parent))) / own
            paths = [path] if is_literal else [p for p in matching(str(escaped)) if _is_scene(p)]
        except FileError:
            paths = []
        if not is_literal:
            paths = [p for p in paths if not p.resolve().is_relative_to(output_dir.resolve())]
            paths = [
                p for p in paths if not any(other.parent == p for other in paths if p.is_dir())
            ]
        if not paths:
            raise UsageError(
                f"no image outside output_dir matches {pattern}; paths are relative to this file"
            )
        found |= {Path(os.path.abspath(each)): each for each in paths}  # noqa: PTH100
    for absolute, path in list(found.items()):
        if (
            path.is_file()
            and path.suffix.lower() in ("", *envi.DATA_SUFFIXES)
            and envi.header_beside(absolute) in found
        ):
            del found[absolute]
    root = os.path.commonpath(roots)
    names = {
        path: absolute.parent.relative_to(root) / stem_of(str(path))
        for absolute, path in found.items()
    }
    uses = Counter(str(name).casefold() for name in names.values())
    return {
        path: name.with_name(path.name) if uses[str(name).casefold()] > 1 else name
        for path, name in names.items()
    }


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
        inputs = _inputs(path, table["inputs"], output_dir)
    jobs = []
    taken: set[str] = set()
    for source, name in inputs.items():
        for number, (label, chosen) in enumerate(runs, 1):
            stem = output_dir / f"{name}_{label}"
            while str(stem).casefold() in taken:
                stem = Path(f"{stem}_")
            taken.add(str(stem).casefold())
            files = {
                key: Path(f"{stem}{suffix}") if chosen.get(key) else None
                for key, suffix in _EXTRAS.items()
            }
            jobs.append(Job(source, stem, number, Options(**chosen | files)))
    common = {key: value for key, value in merged(defaults, flags).items() if key in BATCH_OPTIONS}
    return Batch(jobs, output_dir, Options(**common))
