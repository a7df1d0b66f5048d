"""Run a batch. A job fails alone, and a second run does only what is left."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from talgebra_cli.errors import ThosvdError, describe
from talgebra_cli.images.model import Raster
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.batch import record
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.run import Job, run_job
from talgebra_cli.reports.report import Report, csv_text, new_report, strict
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.executors import completed, open_executor
from talgebra_cli.runtime.paths import relative
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import Staging

SUMMARY = "summary.csv"


class BatchJob(NamedTuple):
    """One input under one run, with the run's number and its options as the file gave them."""

    job: Job
    run: int
    given: Mapping[str, Any]

    def open(self, output_dir: Path) -> tuple[Raster, record.Entry, str]:
        """The input, the job's record, and a fingerprint of all that shapes the result."""
        raster = open_image(Path(self.job.input), self.job.reading.options)
        stamps = [(relative(file, output_dir), record.stamp(file)) for file in raster.files]
        entry = record.Entry(output_dir, relative(str(self.job.stem), output_dir))
        return raster, entry, record.digest([stamps, self.given, self.job.operation.choices])

    def row(self, status: str, report: Report | None = None, error: str | None = None) -> Report:
        planned = new_report(input=self.job.input, output=None, method=self.job.operation.name)
        return {"status": status, "run": self.run, "error": error} | (report or planned)


class Batch(NamedTuple):
    jobs: Sequence[BatchJob]
    output_dir: Path
    resources: Resources
    overwrite: bool
    # Whether a job whose input or options have changed may replace its earlier files unasked.
    redoes: bool = True


def _run_one(output_dir: Path, overwrite: bool, redoes: bool, item: BatchJob) -> Report:
    entry, fingerprint = item.open(output_dir)[1:]
    if report := entry.current_report(fingerprint):
        return item.row("skipped", report)
    Path(str(item.job.stem)).parent.mkdir(parents=True, exist_ok=True)
    staging = Staging(lambda path: overwrite or (redoes and entry.owns(path)))
    with parallel.threads(item.job.resources.threads), staging:
        report = strict(run_job(item.job, staging, Feedback()))
        entry.save(fingerprint, staging.staged, report)
    return item.row("done", report)


def planned_rows(batch: Batch) -> Iterator[Report]:
    """What a run would do. Nothing is written."""
    for item in batch.jobs:
        try:
            raster, entry, fingerprint = item.open(batch.output_dir)
            output = item.job.plan(raster).destination.path
        except (ThosvdError, OSError) as error:
            yield item.row("unreadable", error=describe(error))
            continue
        status = "current" if entry.current_report(fingerprint) else "planned"
        yield item.row(status) | {"output": str(output)}


@contextlib.contextmanager
def _locked(output_dir: Path) -> Iterator[None]:
    """Keep other batches out of the folder: each would clear the other's unfinished files."""
    import filelock

    with contextlib.ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(output_dir / record.FOLDER / "lock", timeout=0))
        except filelock.Timeout:
            raise ThosvdError(
                f"another batch is writing to {output_dir}; wait for it to end"
            ) from None
        except (NotImplementedError, OSError):
            pass  # Some network file systems have no locks.
        yield


def run_batch(batch: Batch, feedback: Feedback, on_row: Callable[[Report], None]) -> list[Report]:
    """Run every job that is not current, and write the summary. Rows come as jobs finish."""
    jobs, output_dir, resources, overwrite, redoes = batch
    (output_dir / record.FOLDER).mkdir(parents=True, exist_ok=True)
    summary = record.Entry(output_dir, SUMMARY)
    shared = [output_dir, *filter(Path.exists, {Path(item.job.input) for item in jobs})]
    rows: dict[int, Report] = {}
    staging = Staging(lambda path: overwrite or summary.owns(path))
    with _locked(output_dir), staging:
        staged = staging.reserve(output_dir / SUMMARY)
        with open_executor(resources, shared) as executor:
            work = functools.partial(_run_one, output_dir.absolute(), overwrite, redoes)
            feedback.progress("jobs", 0, len(jobs))
            for index, outcome in completed(executor, work, jobs):
                if isinstance(outcome, ThosvdError):
                    outcome = jobs[index].row("failed", error=describe(outcome))
                rows[index] = outcome
                on_row(outcome)
                feedback.progress("jobs", len(rows), len(jobs))
        ordered = [rows[index] for index in range(len(jobs))]
        staged.write_bytes(csv_text(ordered).encode())
        summary.save("", staging.staged, None)
    return ordered
