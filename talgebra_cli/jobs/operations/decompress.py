"""A .thz file's image again, or a part of it."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from talgebra_cli.images.model import FileError, Pixels, Raster
from talgebra_cli.images.nodata import render
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Block, Operation, Plan
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.progress import Progress

_BYTES_A_SAMPLE = 24


class Decompress(Operation[None]):
    """The reader decodes; this only brings its pixels to the output's type."""

    name = "decompress"
    label = "decompressed"
    tiles_unasked: ClassVar[bool] = True
    uses_peak: ClassVar[bool] = False

    def tile_side(self, image: Raster) -> int | None:
        if image.header.format != "thz":
            raise FileError(f"{image.files[0]} is not a .thz file; make one with 'thosvd compress'")
        assert image.block_shape is not None
        return image.block_shape[0] if image.block_shape[0] < max(image.header.shape[:2]) else None

    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        return math.prod(outer) * _BYTES_A_SAMPLE

    def compute(self, plan: Plan, block: Block, progress: Progress) -> tuple[Pixels, None]:
        pixels, written = block.pixels, plan.destination.header
        marks = [[repr(band.nodata) for band in h.bands] for h in (plan.source, written)]
        if plan.source.dtype == written.dtype and marks[0] == marks[1]:
            return pixels, None
        samples = (
            pixels.samples if block.valid is None else np.where(block.valid, pixels.samples, 0)
        )
        return render(samples, pixels, block.valid, plan.source, written), None

    def report(self, plan: Plan, measures: Sequence[None], feedback: Feedback) -> Report:
        return {}
