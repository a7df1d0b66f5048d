"""Paths relative to others that may lie on another drive."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from types import ModuleType


def relative(path: str | PurePath, start: str | PurePath, flavour: ModuleType = os.path) -> str:
    """The way from `start` to a path or, from another drive, the absolute path."""
    try:
        return str(flavour.relpath(path, start))
    except ValueError:
        return str(flavour.abspath(path))


def below_common(path: PurePath, roots: Sequence[PurePath]) -> PurePath:
    """An absolute path below its roots' common folder; with several drives, below its drive."""
    near = [root.parts for root in roots if root.anchor == path.anchor]
    drive = ["".join(filter(str.isalnum, path.drive))] * (len(near) < len(roots))
    shared = takewhile(lambda names: len(set(names)) == 1, zip(*near, strict=False))
    return type(path)(*drive, *path.parts[len(list(shared)) :])


@contextlib.contextmanager
def made_for_now(folder: Path | None) -> Iterator[None]:
    """Make a folder, and take away again what was made and stayed empty."""
    new = [each for each in (folder, *folder.parents) if not each.exists()] if folder else []
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            for each in new:
                each.rmdir()
