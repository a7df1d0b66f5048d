"""Paths relative to others that may lie on another drive."""

import os
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath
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
