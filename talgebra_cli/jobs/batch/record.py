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

FOLDER = ".thosvd"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _content(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_as_recorded(path: Path, record: Mapping[str, Any] | None) -> bool:
    """Whether a file is unchanged: by size and time, or after a copy or a touch by content."""
    if not record or not path.is_file():
        return False
    return bool(stamp(path) == record["stamp"] or _content(path) == record["sha256"])


def _load(path: Path) -> dict[str, Any]:
    state: dict[str, Any] = {"fingerprint": None, "files": {}, "earlier": {}, "report": None}
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        state |= json.loads(path.read_text())
    return state


def written_files(output_dir: Path) -> set[Path]:
    states = map(_load, (output_dir / FOLDER).glob("*.json"))
    return {output_dir / name for state in states for name in state["files"] | state["earlier"]}


class Entry:
    def __init__(self, output_dir: Path, key: str) -> None:
        self._root = output_dir.resolve()
        self._path = self._root / FOLDER / f"{digest(key)}.json"
        self._state = _load(self._path)

    def _name(self, path: Path) -> str:
        return relative(path, self._root)

    def _record_of(self, path: Path) -> Any:
        records = (self._state[part].get(self._name(path)) for part in ("files", "earlier"))
        return next((record for record in records if _is_as_recorded(path, record)), None)

    def owns(self, path: Path) -> bool:
        return self._record_of(path) is not None

    def current_report(self, fingerprint: str) -> Any:
        """The report, if the job was done with this fingerprint and its files are intact."""
        files = self._state["files"].items()
        is_done = self._state["fingerprint"] == fingerprint
        is_intact = is_done and all(
            _is_as_recorded(self._root / name, record) for name, record in files
        )
        return self._state["report"] if is_intact else None

    def save(self, fingerprint: str, staged: Mapping[Path, Path], report: Any) -> None:
        earlier = self._state["earlier"] | self._state["files"]
        earlier |= {self._name(target): self._record_of(target) for target in staged}
        files = {
            self._name(target): {"stamp": stamp(path), "sha256": _content(path)}
            for target, path in staged.items()
        }
        self._state = {
            "fingerprint": fingerprint,
            "files": files,
            "earlier": earlier,
            "report": report,
        }
        with Staging(lambda _: True) as staging:
            staging.reserve(self._path).write_text(json.dumps(self._state))
