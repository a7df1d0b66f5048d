"""Hidden files beside an output, and the lock that tells a live run's from a killed run's.

A run holds one lock file in each folder where it has such files, and their names carry its token.
"""

import contextlib
import itertools
import os
import re
import shutil
from pathlib import Path
from typing import IO

_LOCK = ".thosvd.{}.lock"
_LOCK_OR_PART = re.compile(
    r"\.thosvd\.([0-9a-f]{8})\.lock|(\..*\.)([0-9a-f]{8})(?:-\d+)?\.part", re.S
)


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def _prefix(target: Path) -> str:
    # File names end at 255 bytes.
    return f".{os.fsdecode(os.fsencode(target.name)[:200])}."


def _take(file: IO[bytes], *, waits: bool) -> bool:
    """Lock a file. Where there are no locks, it counts as someone else's."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
    except ImportError:
        return True  # Windows refuses to remove a file that is open, which serves as well.
    except OSError:
        return False
    return True


def _has_ended(lock: Path) -> bool:
    """Whether a lock's run is over. If so, the lock is removed."""
    try:
        with lock.open("r+b") as file:
            if not _take(file, waits=False):
                return False
            if os.name != "nt":
                lock.unlink()
        lock.unlink()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True


class Scratch:
    """One run's hidden files. They are removed on `close`, or else by the next run."""

    def __init__(self) -> None:
        self._token = os.urandom(4).hex()
        self._numbers = itertools.count()
        self._paths: list[Path] = []
        self._locks: dict[Path, IO[bytes]] = {}
        # What killed runs left in each folder, by the start of its name.
        self._leftovers: dict[Path, list[tuple[str, Path]]] = {}

    def _enter(self, folder: Path) -> None:
        lock = folder / _LOCK.format(self._token)
        while True:
            self._locks[folder] = lock.open("ab")
            _take(self._locks[folder], waits=True)
            # Another run may have taken it for a leftover before it was locked.
            if lock.exists():
                break
            self._locks[folder].close()
        self._leftovers[folder] = []
        with contextlib.suppress(OSError):
            for match in filter(None, map(_LOCK_OR_PART.fullmatch, os.listdir(folder))):  # noqa: PTH208
                token = match[1] or match[3]
                if token != self._token and _has_ended(folder / _LOCK.format(token)) and match[2]:
                    self._leftovers[folder].append((match[2], folder / match[0]))

    def beside(self, target: Path) -> Path:
        """A new hidden name beside `target`, for which killed runs' files are cleared away."""
        if target.parent not in self._locks:
            self._enter(target.parent)
        for prefix, leftover in self._leftovers[target.parent]:
            if prefix == _prefix(target):
                remove(leftover)
        name = f"{_prefix(target)}{self._token}-{next(self._numbers)}.part"
        self._paths.append(target.with_name(name))
        return self._paths[-1]

    def close(self) -> None:
        for path in self._paths:
            remove(path)
        for folder, lock in self._locks.items():
            lock.close()
            remove(folder / _LOCK.format(self._token))
