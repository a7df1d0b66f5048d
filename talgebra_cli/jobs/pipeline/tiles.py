"""An image tile by tile, in the memory that one tile takes."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.header import Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions
from talgebra_cli.images.reading import open_image
from talgebra_cli.images.spool import Spool
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import Input, remark_on_range, scan_range
from talgebra_cli.jobs.pipeline.operation import Block, Computed, Operation, Outcome, Plan
from talgebra_cli.reports.metrics import ValueRange
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.executors import completed, open_executor
from talgebra_cli.runtime.memory import memory_limit, require_memory
from talgebra_cli.runtime.progress import silent
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import Staging, is_stream

_SUGGESTED_SIDES = (2048, 1024, 512, 256, 128, 64, 32, 16)


def _tile_memory(operation: Operation[Any], plan: Plan, side: int, share: Resources) -> float:
    """Peak bytes for the largest tile of this side."""
    inner = plan.source.tile_shape(side)
    sides = (size + 2 * margin for size, margin in zip(inner, operation.margins, strict=False))
    return operation.memory(replace(plan, tile=side), inner, (*sides, *inner[2:]), share.cores)


def remedy(operation: Operation[Any], plan: Plan, image: Input, resources: Resources) -> str:
    """What to do about an image that does not fit in memory."""
    share = resources.share()
    limit = memory_limit(share.max_memory)
    for side in _SUGGESTED_SIDES:
        if (
            side < max(plan.source.shape[:2])
            and _tile_memory(operation, plan, side, share) <= limit
        ):
            try:
                image.raster.check_blocks(image.request.options, "")
            except ThosvdError:
                return "convert it to tiled TIFF, ENVI or .npy, which --tile reads in parts"
            return operation.tile_advice(side)
    fewer = "--bands or --threads" if share.cores > 1 else "--bands"
    return (
        f"even --tile 16 would not fit: use fewer {fewer} or a smaller --nbhd, or allow more memory"
    )


def check(operation: Operation[Any], plan: Plan, image: Input, resources: Resources) -> None:
    """Refuse an input or output that cannot go by tile, or a tile that does not fit in memory."""
    assert plan.tile is not None
    kind, header = plan.destination.format, plan.destination.header
    if kind.is_lossy and operation.uses_peak:
        raise UsageError("JPEG output cannot work with --tile, which measures each tile; use TIFF")
    operation.check(plan)
    image.raster.check_blocks(image.request.options, image.name)
    if not kind.streams:
        work = f"{kind.name.upper()} output, which is written whole,"
        require_memory(3 * header.nbytes, resources.max_memory, work, "write TIFF, ENVI or .npy")
    share = resources.share()
    if not resources.scheduler:
        need, work = _tile_memory(operation, plan, plan.tile, share), f"a tile of {plan.tile}"
        require_memory(
            need, share.max_memory, work, lambda: remedy(operation, plan, image, resources)
        )


@dataclass(frozen=True)
class _Worker:
    """Does some work on the tile at a window. In another process, it opens the image for itself."""

    margins: tuple[int, int]
    source: Raster | Spool | tuple[Path, ReadOptions]
    threads: int | None

    def _raster(self) -> Raster:
        if isinstance(self.source, Spool):
            return self.source.raster()
        return self.source if isinstance(self.source, Raster) else open_image(*self.source)

    def __call__(self, work: Callable[[Block], Outcome], window: Window) -> Outcome:
        with parallel.threads(self.threads):
            return work(Block.read(self._raster(), window, self.margins))


def _compute_tile(
    operation: Operation[Any], plan: Plan, block: Block
) -> tuple[Pixels | bytes, Any, ValueRange]:
    return *operation.compute(plan, block, silent), ValueRange.of(block.pixels.samples, block.valid)


class _Parts(Sequence[bytes]):
    """Each tile's bytes, kept in a scratch file in whatever order they come."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._places: dict[int, tuple[int, int]] = {}

    def add(self, index: int, data: bytes) -> None:
        with self._path.open("ab") as file:
            self._places[index] = file.tell(), file.write(data)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._places:
            raise IndexError(index)
        with self._path.open("rb") as file:
            file.seek(self._places[index][0])
            return file.read(self._places[index][1])


def _needs_spool(image: Input, side: int, staging: Staging) -> bool:
    """Whether to unpack the input to a scratch file first.

    Wide strips would be decoded again for every tile along them, and a pipe's copy is private.
    """
    block = image.raster.block_shape
    return block is None or max(block) > 2 * max(side, 256) or str(image.path) in staging.aliases


def _peak(image: Input, raster: Raster) -> float:
    """The whole image's peak, with a pass over the pixels only if it depends on them."""
    asked = image.request.peak
    is_known = isinstance(asked, float) or (asked is None and raster.header.dtype[0] == "u")
    return image.request.peak_of(raster.header, ValueRange() if is_known else scan_range(raster)[0])


def compute(
    operation: Operation[Any],
    plan: Plan,
    image: Input,
    resources: Resources,
    staging: Staging,
    feedback: Feedback,
) -> Computed:
    """Compute every tile, here or on workers, into a scratch file."""
    assert plan.tile is not None
    header, destination, before = plan.source, plan.destination, image.raster
    near = None if is_stream(destination.path) else destination.path.resolve()
    spool = (
        Spool(staging.scratch(near), header) if _needs_spool(image, plan.tile, staging) else None
    )
    windows = header.tiles(plan.tile, plan.tile)
    measures: dict[int, Any] = {}
    ranges = []
    with open_executor(resources, [spool.path] if spool else before.files) as executor:
        executor.capacity()  # A cluster that cannot do the work says so before the first pass.
        if spool:
            before = spool.filled_from(before, feedback.progress)
        plan = replace(plan, peak=_peak(image, before)) if operation.uses_peak else plan
        remote = spool or (image.path.absolute(), image.request.options)
        source = remote if resources.has_workers else before
        worker = _Worker(operation.margins, source, resources.share().threads)

        def outcomes(stage: str, work: Callable[[Block], Outcome]) -> Iterator[tuple[int, Outcome]]:
            feedback.progress(stage, 0, len(windows))
            for done, (index, outcome) in enumerate(
                completed(executor, functools.partial(worker, work), windows), 1
            ):
                if isinstance(outcome, ThosvdError):
                    raise outcome
                yield index, outcome
                feedback.progress(stage, done, len(windows))

        def each_block(stage: str, work: Callable[[Block], Outcome]) -> list[Outcome]:
            found = dict(outcomes(stage, work))
            return [found[index] for index in range(len(windows))]

        operation = operation.survey(plan, each_block, feedback)
        after = Spool(staging.scratch(near), destination.header, destination.is_by_plane)
        parts = _Parts(after.path)
        for index, (result, measures[index], value_range) in outcomes(
            "tiles", functools.partial(_compute_tile, operation, plan)
        ):
            parts.add(index, result) if isinstance(result, bytes) else after.write(
                windows[index], result
            )
            ranges.append(value_range)
    value_range, dtype = functools.reduce(operator.or_, ranges), destination.header.dtype
    remark_on_range(
        header, value_range, image.request, feedback, dtype, uses_peak=operation.uses_peak
    )
    return Computed(
        operation, plan, before, parts or after.raster(), [measures[i] for i in sorted(measures)]
    )
