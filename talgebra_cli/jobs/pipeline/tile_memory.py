"""The memory that a tile takes, and advice for an image that does not fit."""

from dataclasses import replace
from typing import Any

from talgebra_cli.errors import ThosvdError
from talgebra_cli.jobs.pipeline.inputs import Input
from talgebra_cli.jobs.pipeline.operation import Operation, Plan
from talgebra_cli.runtime.memory import memory_limit
from talgebra_cli.runtime.resources import Resources

# The tile sides, in pixels, that the advice tries in turn. A choice of round numbers.
_SUGGESTED_SIDES = (2048, 1024, 512, 256, 128, 64, 32, 16)


def tile_bytes(operation: Operation[Any], plan: Plan, side: int, threads: int) -> float:
    """Peak bytes for the largest tile of this side, with margins all round."""
    inner = plan.source.tile_shape(side)
    row_margin, column_margin = operation.margins
    outer = (inner[0] + 2 * row_margin, inner[1] + 2 * column_margin, *inner[2:])
    return operation.memory(replace(plan, tile=side), inner, outer, threads)


def memory_advice(operation: Operation[Any], plan: Plan, image: Input, resources: Resources) -> str:
    """What to do about an image that does not fit in memory: as a rule, the largest tile to use."""
    share = resources.share()
    limit = memory_limit(share.max_memory)
    longest_side = max(plan.source.shape[:2])
    for side in _SUGGESTED_SIDES:
        if side < longest_side and tile_bytes(operation, plan, side, share.cores) <= limit:
            try:
                image.raster.check_blocks(image.request.options, "")
            except ThosvdError:
                return "convert it to tiled TIFF, ENVI or .npy, which --tile reads in parts"
            return operation.tile_advice(side)
    fewer = "--bands or --threads" if share.cores > 1 else "--bands"
    return (
        f"even --tile {_SUGGESTED_SIDES[-1]} would not fit: use fewer {fewer} or a smaller --nbhd, "
        "or allow more memory"
    )
