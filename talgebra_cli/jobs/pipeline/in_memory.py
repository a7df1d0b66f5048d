"""An operation on an image in memory, with no files: the pipeline's middle, for Python callers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.model import Raster
from talgebra_cli.images.nodata import converted
from talgebra_cli.jobs.pipeline.destination import Destination
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import scan_range
from talgebra_cli.jobs.pipeline.operation import Block, Operation, Outcome, Plan
from talgebra_cli.reports.metrics import choose_peak
from talgebra_cli.runtime.progress import silent

Done = TypeVar("Done", bound=Operation[Any])


def compute(
    operation: Done, image: Raster, peak: float | str | None = None, dtype: str | None = None
) -> tuple[Done, Plan, list[Any], list[Any]]:
    """The surveyed operation and its plan, with each block's result and measures."""
    header, side = image.header, operation.tile_side(image)
    destination = Destination(Path(), "npy", converted(header, dtype), unifies_nodata=False)
    used = choose_peak(peak, header.dtype, scan_range(image)[0], header.maximum)
    plan = Plan(header, destination, side, peak=used)

    def each_block(stage: str, work: Callable[[Block], Outcome]) -> list[Outcome]:
        windows = header.tiles(side, side) if side else [header.whole]
        return [work(Block.read(image, window, operation.margins)) for window in windows]

    operation.check(plan)
    surveyed = operation.survey(plan, each_block, Feedback())
    results, measures = zip(
        *each_block("tiles", lambda block: surveyed.compute(plan, block, silent)), strict=True
    )
    return surveyed, plan, list(results), list(measures)


def assembled(plan: Plan, parts: Sequence[Array]) -> Array:
    """Each block's rows x columns x bands as one array of the image's shape."""
    if not plan.tile:
        return parts[0].reshape(plan.source.shape)
    across = -(-plan.source.columns // plan.tile)
    rows = [np.hstack(parts[start : start + across]) for start in range(0, len(parts), across)]
    return np.vstack(rows).reshape(plan.source.shape)
