"""An image as one block."""

from dataclasses import replace
from typing import Any

from talgebra_cli.images.model import Raster
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import Input, remark_on_range
from talgebra_cli.jobs.pipeline.operation import Block, Computed, Operation, Plan
from talgebra_cli.jobs.pipeline.tiles import remedy
from talgebra_cli.reports.metrics import ValueRange
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import Staging


def check(operation: Operation[Any], plan: Plan, image: Input, resources: Resources) -> None:
    """Refuse an image that does not fit in memory, naming a tile that does."""
    operation.check(plan)
    need = operation.memory(plan, plan.source.shape, plan.source.shape, resources.cores)
    work = f"{operation.name} on {image.name}"
    require_memory(
        need, resources.max_memory, work, lambda: remedy(operation, plan, image, resources)
    )


def compute(
    operation: Operation[Any],
    plan: Plan,
    image: Input,
    resources: Resources,
    staging: Staging,
    feedback: Feedback,
) -> Computed:
    """Read the image and compute its result in memory."""
    header, written = plan.source, plan.destination.header
    pixels = image.raster.read_all()
    before, valid = Raster.of(header, pixels), valid_samples(pixels, header)
    value_range = ValueRange.of(pixels.samples, valid)
    remark_on_range(
        header, value_range, image.request, feedback, written.dtype, uses_peak=operation.uses_peak
    )
    plan = replace(plan, peak=image.request.peak_of(header, value_range))
    block = Block(pixels, valid, header.whole)
    operation = operation.survey(plan, lambda stage, work: [work(block)], feedback)
    result, measures = operation.compute(plan, block, feedback.progress)
    after = [result] if isinstance(result, bytes) else Raster.of(written, result)
    return Computed(operation, plan, before, after, [measures])
