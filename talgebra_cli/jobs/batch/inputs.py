"""A batch's input patterns as files, each with a name of its own under the output folder."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from talgebra_cli.errors import UsageError
from talgebra_cli.images.folders import has_wildcard, is_image, is_junk, matches
from talgebra_cli.images.formats import envi
from talgebra_cli.images.formats.table import is_dataset_folder
from talgebra_cli.jobs.batch.record import written_files
from talgebra_cli.jobs.pipeline.inputs import stem_of
from talgebra_cli.runtime.paths import below_common


def _absolute(path: Path) -> Path:
    """The absolute path without following links, whose own names are what their users know."""
    return Path(os.path.normpath(path.absolute()))


def _envi_header_of(path: Path) -> Path | None:
    is_data = path.is_file() and path.suffix.lower() in ("", *envi.DATA_SUFFIXES)
    return envi.header_beside(path) if is_data else None


def _scenes(folder: Path, pattern: Path, root: Path, output_dir: Path) -> list[Path]:
    """The images that a pattern matches: no sidecar, text, result or folder beside its files."""
    paths = matches(str(Path(glob.escape(str(folder))) / pattern))
    results = output_dir.resolve()
    if root.resolve().is_relative_to(results):
        written = written_files(results)
        written |= {file.parent for file in written}
        paths = [path for path in paths if path.resolve() not in written]
    else:
        paths = [path for path in paths if not path.resolve().is_relative_to(results)]
    parents = {path.parent for path in paths}
    return [
        path
        for path in paths
        if not any(map(is_dataset_folder, path.parents))
        and (path not in parents or is_dataset_folder(path))
        and (_has_images(path) or is_image(path) or _envi_header_of(path))
    ]


def _has_images(path: Path) -> bool:
    return path.is_dir() and not is_junk(path) and any(map(is_image, path.rglob("*")))


def named_inputs(folder: Path, patterns: Sequence[Path], output_dir: Path) -> dict[Path, Path]:
    """The files that patterns in `folder` stand for, each with its outputs' name.

    The names mirror the folders below the patterns' common part, so that none collide.
    """
    found: dict[Path, Path] = {}
    roots = []
    for pattern in patterns:
        path = folder / pattern
        if path.exists() or not has_wildcard(str(pattern)):
            paths, root = [path], _absolute(path).parent
        else:
            fixed = next(part for part in pattern.parents if not has_wildcard(str(part)))
            root = _absolute(folder / fixed)
            paths = _scenes(folder, pattern, root, output_dir)
        if not paths:
            raise UsageError(f"no image matches {pattern} in {folder.absolute()}")
        roots.append(root)
        found |= {_absolute(each): each for each in paths}
    roots = list(dict.fromkeys(roots))
    names = {
        path: Path(below_common(absolute.parent, roots), stem_of(str(path)))
        for absolute, path in found.items()
        if _envi_header_of(absolute) not in found
    }
    uses = Counter(str(name).casefold() for name in names.values())
    return {
        path: name.with_name(path.name) if uses[str(name).casefold()] > 1 else name
        for path, name in names.items()
    }
