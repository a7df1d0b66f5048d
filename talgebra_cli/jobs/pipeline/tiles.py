"""A scene tile by tile, in the memory that one tile takes."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from talgebra_cli.arrays import Shape
from talgebra_cli.engine.approximation import Statistics
from talgebra_cli.engine.ranks.request import resolve_ranks
from talgebra_cli.engine.solve import Budget, Criterion
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.model import Pixels, Raster, ReadOptions, Window, size_of
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.images.reading import open_image
from talgebra_cli.images.spool import Spool
from talgebra_cli.jobs.operations.approximate import Recipe, approximate_piece
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import peak_of, read_options, remark_on_range, scan_range
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports.metrics import Errors, ValueRange
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.executors import completed, open_executor, worker_options
from talgebra_cli.runtime.memory import memory_limit, require_memory
from talgebra_cli.runtime.progress import silent
from talgebra_cli.runtime.staging import Staging, is_stream

_SUGGESTED_SIDES = (2048, 1024, 512, 256, 128, 64, 32, 16)
_SOLVER_ORDER = ("exact", "dense", "iterative")


def _margins(recipe: Recipe) -> tuple[int, int]:
    """Wide enough that every neighbourhood with a pixel of the tile holds real pixels alone."""
    return recipe.settings.reach(0), recipe.settings.reach(1)


def _full_shape(recipe: Recipe, side: int) -> Shape:
    rows, columns, *later = recipe.source.shape
    return (min(side, rows), min(side, columns), *later)


def _criterion(recipe: Recipe, inner: Shape, outer: Shape) -> Criterion | None:
    """A percentage is of the tile's own size. A rank that fills the tile covers its margins too."""
    request = recipe.request
    if request.ratio:
        return Budget(math.prod(inner) / request.ratio)
    if not request.ranks:
        return None
    words = list(request.ranks)
    for mode, word in enumerate(words[:2]):
        words[mode] = str(min(int(word), inner[mode])) if word.isdigit() else word
    ranks = resolve_ranks(words, inner, recipe.settings)
    return tuple(
        whole if rank >= size else rank
        for rank, size, whole in zip(ranks, inner, outer, strict=True)
    )


def _tile_memory(recipe: Recipe, side: int, threads: int) -> float:
    inner = _full_shape(recipe, side)
    outer = (
        tuple(size + 2 * margin for size, margin in zip(inner, _margins(recipe), strict=False))
        + inner[2:]
    )
    return recipe.memory(outer, _criterion(recipe, inner, outer), threads)


def remedy(recipe: Recipe, raster: Raster, options: Options) -> str:
    """What to do about an image that does not fit in memory."""
    share = worker_options(options)
    try:
        raster.check_blocks(read_options(options), "")
    except ThosvdError:
        return "convert it to tiled TIFF, ENVI or .npy, which --tile reads in parts"
    limit = memory_limit(share.max_memory)
    ranks = [int(word) for word in (recipe.request.ranks or ())[:2] if word.isdigit()]
    for side in _SUGGESTED_SIDES:
        if (
            side < max(recipe.source.shape[:2])
            and _tile_memory(recipe, side, share.threads or 1) <= limit
        ):
            return f"use --tile {side}" + f" with ranks below {side}" * (
                max(ranks, default=0) >= side
            )
    return (
        "even --tile 16 would not fit: use fewer --bands or a smaller --nbhd, or allow more memory"
    )


def check(recipe: Recipe, raster: Raster, name: str, options: Options) -> None:
    assert options.tile is not None
    kind, header = recipe.destination.format, recipe.destination.header
    if kind.is_lossy:
        raise UsageError("JPEG output cannot work with --tile, which measures each tile; use TIFF")
    recipe.criterion(
        _full_shape(recipe, options.tile), f" of a {options.tile} x {options.tile} tile"
    )
    raster.check_blocks(read_options(options), name)
    if not kind.streams:
        work = f"{kind.name.upper()} output, which is written whole,"
        require_memory(3 * header.nbytes, options.max_memory, work, "write TIFF, ENVI or .npy")
    share = worker_options(options)
    if not options.scheduler:
        need = _tile_memory(recipe, options.tile, share.threads or 1)
        require_memory(
            need,
            share.max_memory,
            f"a tile of {options.tile}",
            lambda: remedy(recipe, raster, options),
        )


@dataclass(frozen=True)
class _Scene:
    """All that a worker needs, beside the window."""

    recipe: Recipe
    source: Spool | tuple[Path, ReadOptions]
    peak: float
    threads: int | None

    def open(self) -> Raster:
        return self.source.raster() if isinstance(self.source, Spool) else open_image(*self.source)


class _Measures(NamedTuple):
    errors: Errors
    statistics: Statistics
    value_range: ValueRange


def _approximate_tile(
    scene: _Scene, raster: Raster | None, window: Window
) -> tuple[Pixels, _Measures]:
    recipe = scene.recipe
    header = recipe.source
    outer, inner = header.widened(window, _margins(recipe))
    shapes = [(*size_of(part), *header.shape[2:]) for part in (window, outer)]
    with parallel.threads(scene.threads):
        source = (raster or scene.open()).read(outer)
        valid = valid_samples(source, header)
        criterion = _criterion(recipe, *shapes)
        region = None if outer == window else inner
        piece = approximate_piece(recipe, source, valid, criterion, scene.peak, silent, region)
        statistics = piece.approximation.statistics
    statistics = replace(statistics, ranks=tuple(map(min, statistics.ranks, shapes[0])))
    value_range = ValueRange.of(source.samples, valid)
    return piece.pixels, _Measures(piece.errors, statistics, value_range)


def _pooled(tiles: Sequence[Statistics]) -> Statistics:
    """Sums over the tiles; for ranks and sweeps, the highest."""
    counted = [tile for tile in tiles if tile.lifted_entries]
    entries = sum(tile.lifted_entries for tile in counted)

    def rmse(values: Sequence[float]) -> float:
        shares = (math.sqrt(tile.lifted_entries / entries) for tile in counted)
        return math.hypot(*map(operator.mul, values, shares)) if entries else math.nan

    bounds = [tile.least_rmse for tile in counted if tile.least_rmse is not None]
    return Statistics(
        ranks=tuple(max(ranks) for ranks in zip(*(tile.ranks for tile in tiles), strict=True)),
        slice_ranks=None,
        stored_values=sum(tile.stored_values for tile in tiles),
        sweeps=max(tile.sweeps for tile in tiles),
        solver=max((tile.solver for tile in tiles), key=_SOLVER_ORDER.index),
        precision=min(tile.precision for tile in tiles),
        lifted_rmse=rmse([tile.lifted_rmse for tile in counted]),
        lifted_entries=entries,
        least_rmse=rmse(bounds) if len(bounds) == len(counted) else None,
    )


def approximate_scene(
    recipe: Recipe,
    raster: Raster,
    path: Path,
    options: Options,
    staging: Staging,
    feedback: Feedback,
) -> tuple[Raster, Raster, Errors, Statistics, float]:
    """The input and the result, both readable by window, with the figures and the peak."""
    assert options.tile is not None
    header, destination = recipe.source, recipe.destination
    near = None if is_stream(destination.path) else destination.path.resolve()
    source: Spool | tuple[Path, ReadOptions] = path.absolute(), read_options(options)
    shared = [*raster.files]
    # Wide strips would be decoded again for every tile along them, and a pipe's copy is private.
    if (
        raster.block_shape is None
        or max(raster.block_shape) > 2 * max(options.tile, 256)
        or str(path) in staging.aliases
    ):
        source = Spool(staging.scratch(near), header)
        shared = [source.path]
    is_local = not options.scheduler and (options.jobs or 1) == 1
    with open_executor(options, shared) as executor:
        executor.capacity()  # A cluster that cannot do the work says so before the first pass.
        if isinstance(source, Spool):
            blocks = raster.blocks()
            for done, window in enumerate(blocks):
                feedback.progress("decoding", done, len(blocks))
                source.write(window, raster.read(window))
            raster = source.raster()
        is_known = isinstance(options.peak, float) or (
            options.peak is None and header.dtype[0] == "u"
        )
        peak = peak_of(header, ValueRange() if is_known else scan_range(raster)[0], options)
        scene = _Scene(recipe, source, peak, worker_options(options).threads)
        work = functools.partial(_approximate_tile, scene, raster if is_local else None)
        result = Spool(
            staging.scratch(near), destination.header, destination.format_name == "folder"
        )
        windows = header.tiles(options.tile, options.tile)
        measures = {}
        feedback.progress("tiles", 0, len(windows))
        for index, outcome in completed(executor, work, windows):
            if isinstance(outcome, ThosvdError):
                raise outcome
            result.write(windows[index], outcome[0])
            measures[index] = outcome[1]
            feedback.progress("tiles", len(measures), len(windows))
    errors, statistics, value_ranges = zip(
        *(measures[index] for index in sorted(measures)), strict=True
    )
    remark_on_range(header, functools.reduce(operator.or_, value_ranges), options, feedback)
    pooled = _pooled(statistics)
    if (ratio := recipe.request.ratio) and pooled.stored_values * ratio > math.prod(header.shape):
        feedback.warn(
            f"the edge tiles are too small for ratio {ratio:g}; use a --tile that divides the sides"
        )
    return raster, result.raster(), functools.reduce(operator.add, errors), pooled, peak
