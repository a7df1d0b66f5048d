"""What a batch has written, so that it can skip what is current and replace only its own files.

A job's entry is saved just before its files are renamed into place, and remembers the files that
they replace. A batch killed at any moment therefore knows every file as its own afterwards.
"""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from talgebra_cli.runtime.paths import relative
from talgebra_cli.runtime.staging import Staging

# The folder, inside the output folder, that holds one JSON file for each entry.
FOLDER = ".thosvd"
# The hexadecimal digits kept of a SHA-256 digest. Fixed by the records that batches have stored.
_DIGEST_DIGITS = 32


def digest(value: Any) -> str:
    """A hash of a value's JSON, which does not depend on the order of its keys."""
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_DIGITS]


def stamp(path: Path) -> list[int]:
    """A file's size in bytes and its modification time in nanoseconds."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_as_recorded(path: Path, record: Mapping[str, Any] | None) -> bool:
    """Whether a file is unchanged: by size and time, or after a copy or a touch by content."""
    if not record or not path.is_file():
        return False
    return bool(stamp(path) == record["stamp"] or _content_hash(path) == record["sha256"])


def _load(path: Path) -> dict[str, Any]:
    """An entry's stored state, or an empty one if its file is missing or damaged."""
    state: dict[str, Any] = {"fingerprint": None, "files": {}, "earlier": {}, "report": None}
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        state |= json.loads(path.read_text())
    return state


def written_files(output_dir: Path) -> set[Path]:
    """Every file that a batch has recorded in this folder, whether or not it is still there."""
    states = map(_load, (output_dir / FOLDER).glob("*.json"))
    return {output_dir / name for state in states for name in state["files"] | state["earlier"]}


class Entry:
    """The record of one job, or of the summary. `key` tells it from the others in the folder.

    It is stored as JSON with four keys. "fingerprint" stands for the job's inputs and options, and
    "report" is its report. "files" gives each output's stamp and SHA-256 by its relative name, and
    "earlier" gives the same for the files of earlier runs.
    """

    def __init__(self, output_dir: Path, key: str) -> None:
        self._root = output_dir.resolve()
        self._path = self._root / FOLDER / f"{digest(key)}.json"
        self._state = _load(self._path)

    def _name(self, path: Path) -> str:
        return relative(path, self._root)

    def _record_of(self, path: Path) -> Any:
        """The stamp and hash, current or earlier, that the file still matches; None if neither."""
        for generation in ("files", "earlier"):
            record = self._state[generation].get(self._name(path))
            if _is_as_recorded(path, record):
                return record
        return None

    def owns(self, path: Path) -> bool:
        """Whether this job wrote the file, and nobody has changed it since."""
        return self._record_of(path) is not None

    def current_report(self, fingerprint: str) -> Any:
        """The report, if the job was done with this fingerprint and its files are intact."""
        files = self._state["files"].items()
        if self._state["fingerprint"] != fingerprint:
            return None
        is_intact = all(_is_as_recorded(self._root / name, record) for name, record in files)
        return self._state["report"] if is_intact else None

    def save(self, fingerprint: str, staged: Mapping[Path, Path], report: Any) -> None:
        """Record a finished job. `staged` maps each output's final path to its hidden one."""
        earlier = self._state["earlier"] | self._state["files"]
        earlier |= {self._name(target): self._record_of(target) for target in staged}
        files = {
            self._name(target): {"stamp": stamp(path), "sha256": _content_hash(path)}
            for target, path in staged.items()
        }
        self._state = {
            "fingerprint": fingerprint,
            "files": files,
            "earlier": earlier,
            "report": report,
        }
        with Staging(may_replace=lambda _: True) as staging:
            staging.reserve(self._path).write_text(json.dumps(self._state))
