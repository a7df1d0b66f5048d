"""A batch's input patterns as files, each with a name of its own under the output folder."""

import glob
import os
from collections import Counter
from pathlib import Path
from typing import Any

from talgebra_cli.errors import UsageError
from talgebra_cli.images.folders import has_wildcard, is_image, is_junk, matches
from talgebra_cli.images.formats import envi
from talgebra_cli.jobs.batch.record import written_files
from talgebra_cli.jobs.pipeline.inputs import stem_of
from talgebra_cli.options.config import beside


def _absolute(path: Path) -> Path:
    """Links are not followed, because a link's own name is the one that its user knows."""
    return Path(os.path.normpath(path.absolute()))


def _envi_header_of(path: Path) -> Path | None:
    is_data = path.is_file() and path.suffix.lower() in ("", *envi.DATA_SUFFIXES)
    return envi.header_beside(path) if is_data else None


def _scenes(config: Path, pattern: Path, root: Path, output_dir: Path) -> list[Path]:
    """A wildcard takes no sidecar or text, no result, and no folder beside its own files."""
    paths = matches(str(Path(glob.escape(str(config.parent))) / pattern))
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
        if path not in parents and (_has_images(path) or is_image(path) or _envi_header_of(path))
    ]


def _has_images(path: Path) -> bool:
    return path.is_dir() and not is_junk(path) and any(map(is_image, path.rglob("*")))


def named_inputs(config: Path, patterns: Any, output_dir: Path) -> dict[Path, Path]:
    """The names mirror the folders below the patterns' common part, so that none collide."""
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not patterns:
        raise UsageError('inputs must list files or patterns, as in inputs = ["in/*.tiff"]')
    found: dict[Path, Path] = {}
    roots = []
    for text in patterns:
        path, pattern = beside(config, text), beside(Path(), text)
        if path.exists() or not has_wildcard(text):
            paths, root = [path], _absolute(path).parent
        else:
            fixed = next(part for part in pattern.parents if not has_wildcard(str(part)))
            root = _absolute(config.parent / fixed)
            paths = _scenes(config, pattern, root, output_dir)
        if not paths:
            raise UsageError(f"no image matches {text}; paths are relative to this file")
        roots.append(root)
        found |= {_absolute(each): each for each in paths}
    common = os.path.commonpath(roots)
    names = {
        path: Path(os.path.relpath(absolute.parent, common), stem_of(str(path)))
        for absolute, path in found.items()
        if _envi_header_of(absolute) not in found
    }
    uses = Counter(str(name).casefold() for name in names.values())
    return {
        path: name.with_name(path.name) if uses[str(name).casefold()] > 1 else name
        for path, name in names.items()
    }
