"""One operation on one image: open, check, compute, write, report."""

import time
from dataclasses import dataclass, replace
from typing import Any

from talgebra_cli.errors import UsageError
from talgebra_cli.images.model import Raster
from talgebra_cli.jobs.pipeline import tiles, whole
from talgebra_cli.jobs.pipeline.destination import OutputRequest
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import InputRequest, bytes_on_disk, open_input, stem_of
from talgebra_cli.jobs.pipeline.operation import Computed, Operation, Plan
from talgebra_cli.jobs.pipeline.reporting import ReportFiles, ReportRequest
from talgebra_cli.reports.fields import over_all_bands
from talgebra_cli.reports.preview import Pair, shown_bands
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import STANDARD_STREAM, Staging


@dataclass(frozen=True)
class Job:
    """An operation, its input, and all else that was asked. It can be sent to another process."""

    operation: Operation[Any]
    input: str
    reading: InputRequest
    writing: OutputRequest
    reporting: ReportRequest
    resources: Resources
    tile: int | None = None
    # The output's default name, without the extension that its format will add.
    stem: str | None = None

    def __post_init__(self) -> None:
        if self.tile:
            self.operation.check_tiles()
        elif self.resources.has_workers and not self.operation.tiles_unasked:
            raise UsageError("--jobs and --scheduler share out tiles; add --tile, or use --threads")

    def plan(self, image: Raster) -> Plan:
        stem = self.stem or self.operation.default_stem(stem_of(self.input))
        side = self.operation.tile_side(image)
        destination = self.operation.destination(image.header, self.writing, stem)
        return Plan(image.header, destination, self.tile or side, bytes_on_disk(image))


def run_job(job: Job, staging: Staging, feedback: Feedback) -> Report:
    """Run a job. Its files appear when `staging` closes."""
    started = time.perf_counter()
    operation = job.operation
    feedback.note(*operation.notes)
    image = open_input(job.input, job.reading, staging, feedback)

    plan = job.plan(image.raster)
    shown = shown_bands(plan.source, job.reporting.preview_bands)
    blocks = tiles if plan.tile else whole
    blocks.check(operation, plan, image, job.resources)
    staged = plan.destination.reserve(staging, feedback)
    plan = replace(plan, files={key: staging.reserve(p) for key, p in operation.outputs.items()})
    report_files = ReportFiles(job.reporting, staging, plan.destination.path)

    computed: Computed = blocks.compute(operation, plan, image, job.resources, staging, feedback)
    after = computed.operation.write(computed.plan, computed.result, staged)

    report = new_report(
        input=job.input,
        output=str(plan.destination.path),
        shape=list(plan.source.joined().shape),
        dtype=plan.source.dtype,
        output_dtype=plan.destination.header.joined().dtype,
        input_bytes=plan.input_bytes,
        **job.reading.fields(),
        **computed.operation.report(computed.plan, computed.measures, feedback),
    )
    report = over_all_bands(report, plan.source)
    if report_files.figure:
        _draw_preview(computed, after, shown, report, report_files)
    return report_files.finish(report, feedback, started)


def _draw_preview(
    computed: Computed, after: Raster, shown: list[int], report: Report, report_files: ReportFiles
) -> None:
    destination = computed.plan.destination
    if destination.format.is_lossy:
        after = Raster.of(after.header, destination.as_read_back(after.read_all()))
    name = "reconstruction" if destination.path == STANDARD_STREAM else report["output"]
    pair = Pair(computed.before, after, (report["input"], name), shown)
    report_files.draw(computed.operation.preview(pair, report))
