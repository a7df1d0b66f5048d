"""A batch file as a list of jobs, each with names of its own."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from talgebra_cli.checks import one_of
from talgebra_cli.errors import UsageError
from talgebra_cli.images.folders import is_image
from talgebra_cli.images.writing import format_named
from talgebra_cli.jobs.batch.inputs import named_inputs
from talgebra_cli.jobs.batch.run import Batch, BatchJob
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.jobs.pipeline.run import Job
from talgebra_cli.options import definitions as groups
from talgebra_cli.options import requests
from talgebra_cli.options.config import beside, load_toml, located
from talgebra_cli.options.definitions import OPTIONS, Given, merged, parse_options

_OWN_KEYS = ("inputs", "output_dir", "runs")
_BATCH_OPTIONS = ("json", "overwrite", "quiet", "dry_run", *groups.WORKERS, *groups.RESOURCES)
_RUN_OPTIONS = ("no_report",)
_EXTRA_FILES = {
    name: option.batch_suffix for name, option in OPTIONS.items() if option.batch_suffix
}


class OperationOptions(Protocol):
    """An operation's own options, and how it is made of them."""

    @property
    def options(self) -> Sequence[str]: ...

    @property
    def build(self) -> Callable[[Given], Operation[Any]]: ...


class Run(NamedTuple):
    """An operation with its options."""

    operation: OperationOptions
    options: Given

    @classmethod
    def of(cls, operation: OperationOptions, chosen: Given) -> "Run":
        """The run of those options that the operation takes."""
        names = (*operation.options, *_RUN_OPTIONS)
        return cls(operation, {k: v for k, v in chosen.items() if k in names and v is not False})

    def checked(self) -> Operation[Any]:
        """The operation, once the options are known to go together."""
        if "format" in self.options:
            format_named(self.options["format"])
        return self.job(Path(), Path(), {}).operation

    def job(self, source: Path, stem: Path, resources: Given) -> Job:
        files = {k: Path(f"{stem}{end}") for k, end in _EXTRA_FILES.items() if k in self.options}
        given = {**self.options, **files, **resources}
        return requests.job(self.operation.build(given), str(source), given, str(stem))


def _is_name(value: Any) -> bool:
    """Whether a run's name can be part of a file's. An accent may be a character of its own."""
    letters = (
        (c for c in value if unicodedata.category(c)[0] != "M") if isinstance(value, str) else ()
    )
    return bool(re.fullmatch(r"[\w.+ -]+", "".join(letters)))


def _folded(name: object) -> str:
    """A name as the file systems compare it that ignore case and the form of accents."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _parsed(table: Mapping[str, Any], allowed: Iterable[str]) -> dict[str, Any]:
    """A table's options, with the keys that only a batch has."""
    table, own, allowed = dict(table), {}, list(allowed)
    for key, value in list(table.items()):
        name = key.replace("-", "_")
        if name in _EXTRA_FILES and not isinstance(value, bool):
            raise UsageError(f"in a batch, {key} is true or false, and the files are named for you")
        if name == "name" and not _is_name(value):
            raise UsageError(
                f"the name {value!r} cannot be part of a file's name; use letters and digits"
            )
        if name in allowed and name in (*_EXTRA_FILES, "name", "command"):
            own[name] = table.pop(key)
    return parse_options(table, allowed) | own


def _runs(
    path: Path,
    tables: Any,
    defaults: Given,
    flags: Given,
    operations: Mapping[str, OperationOptions],
) -> dict[str, Run]:
    """Each run by its label. A default that a run's command does not take passes it by."""
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise UsageError(f"{path}: write each run as a [[runs]] table")
    runs: dict[str, Run] = {}
    for number, table in enumerate(tables, 1):
        with located(f"{path}, run {number}"):
            command = table.get("command", defaults.get("command", "approximate"))
            operation = operations[one_of("command", command, operations)]
            names = (*operation.options, *_RUN_OPTIONS)
            chosen = merged(merged(defaults, _parsed(table, (*names, "name", "command"))), flags)
            if not chosen.get("preview"):
                chosen.pop("preview_bands", None)
            run = Run.of(operation, chosen)
            label = run.checked().label
        label = chosen.get("name", label)
        while _folded(label) in map(_folded, runs):
            label += f"_run{number}"
        runs[label] = run
    return runs


def load_batch(
    path: Path, flags: Given, operations: Mapping[str, OperationOptions]
) -> tuple[Batch, Given]:
    """Check a whole batch file, and give its jobs and its own options. `flags` win over it."""
    if path.is_dir() or (path.is_file() and path.suffix.lower() != ".toml" and is_image(path)):
        what = "a folder" if path.is_dir() else "an image"
        raise UsageError(f"{path} is {what}, not a batch's TOML file; {groups.WITHOUT_CONFIG}")
    table = {k.replace("output-dir", "output_dir"): value for k, value in load_toml(path).items()}
    with located(path):
        shared = {key: value for key, value in table.items() if key not in _OWN_KEYS}
        names = [name for operation in operations.values() for name in operation.options]
        defaults = _parsed(shared, (*names, *_RUN_OPTIONS, *_BATCH_OPTIONS, *_OWN_KEYS, "command"))
    runs = _runs(path, table.get("runs", [{}]), defaults, flags, operations)
    with located(path):
        if missing := [key for key in ("inputs", "output_dir") if key not in table]:
            raise UsageError(f"'{missing[0]}' is missing; see sample_configs/batch.toml")
        output_dir = beside(path, table["output_dir"])
        texts = [table["inputs"]] if isinstance(table["inputs"], str) else table["inputs"]
        if not isinstance(texts, list) or not texts:
            raise UsageError('inputs must list files or patterns, as in inputs = ["in/*.tiff"]')
        inputs = named_inputs(path.parent, [beside(Path(), text) for text in texts], output_dir)
    given = {key: value for key, value in merged(defaults, flags).items() if key in _BATCH_OPTIONS}
    named = [(run, partial("{1}_{0}".format, label)) for label, run in runs.items()]
    return planned_batch(inputs, named, output_dir, given), given


def planned_batch(
    inputs: Mapping[Path, Path],
    runs: Sequence[tuple[Run, Callable[[str], str]]],
    output_dir: Path,
    given: Given,
) -> Batch:
    """Every input under every run. A run comes with how it names an input's output."""
    resources = requests.resources(given)
    share = vars(resources.share())
    # A cluster's workers have their own current folders.
    here = Path.cwd() if resources.scheduler and not given.get("dry_run") else Path()
    jobs = []
    taken: set[str] = set()
    for source, name in inputs.items():
        for number, (run, stem_for) in enumerate(runs, 1):
            stem = output_dir / stem_for(str(name))
            while _folded(stem) in taken:
                stem = Path(f"{stem}_")
            taken.add(_folded(stem))
            jobs.append(BatchJob(run.job(here / source, here / stem, share), number, run.options))
    return Batch(jobs, output_dir, resources, given.get("overwrite", False))
