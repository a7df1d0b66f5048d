"""Many images under many settings. A job fails alone, and a second run does only what is left."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from talgebra_cli.errors import ThosvdError, describe
from talgebra_cli.images.reading import open_image
from talgebra_cli.jobs.batch import record
from talgebra_cli.jobs.pipeline.destination import Destination
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import read_options
from talgebra_cli.jobs.pipeline.run import approximate_file
from talgebra_cli.options.batch_file import BATCH_OPTIONS, Batch, Job
from talgebra_cli.reports.report import Report, csv_text, new_report, strict
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.executors import completed, open_executor, worker_options
from talgebra_cli.runtime.staging import Staging

SUMMARY = "summary.csv"


def _entry(job: Job, output_dir: Path) -> record.Entry:
    return record.Entry(output_dir, os.path.relpath(job.stem, output_dir))


def _fingerprint(job: Job, files: Sequence[Path], output_dir: Path) -> str:
    """Of the input's files, and of the settings that shape the result."""
    stamps = [(os.path.relpath(file, output_dir), record.stamp(file)) for file in files]
    given = {name: value for name, value in vars(job.options).items() if name not in BATCH_OPTIONS}
    settings = {
        name: isinstance(v, Path) or v
        for name, v in given.items()
        if v is not None and v is not False
    }
    return record.digest([stamps, settings, dataclasses.asdict(job.options.settings())])


def _row(job: Job, status: str, report: Report | None = None, error: str | None = None) -> Report:
    planned = {"input": str(job.input), "output": None, "method": job.options.settings().name}
    return {"status": status, "run": job.run, "error": error} | (report or new_report(**planned))


def _run_job(output_dir: Path, job: Job) -> Report:
    entry, options = _entry(job, output_dir), job.options
    files = open_image(job.input, read_options(options)).files
    fingerprint = _fingerprint(job, files, output_dir)
    if report := entry.current_report(fingerprint):
        return _row(job, "skipped", report)
    job.stem.parent.mkdir(parents=True, exist_ok=True)
    staging = Staging(lambda path: options.overwrite or entry.owns(path), tidies=True)
    with parallel.threads(options.threads), staging:
        report = strict(
            approximate_file(str(job.input), options, staging, Feedback(), str(job.stem))
        )
        entry.save(fingerprint, staging.staged, report)
    return _row(job, "done", report)


def planned_rows(batch: Batch) -> Iterator[Report]:
    """What a run would do. Nothing is written."""
    for job in batch.jobs:
        try:
            raster = open_image(job.input, read_options(job.options))
            fingerprint = _fingerprint(job, raster.files, batch.output_dir)
            output = Destination.plan(raster.header, job.options, str(job.stem)).path
        except (ThosvdError, OSError) as error:
            yield _row(job, "unreadable", error=describe(error))
            continue
        is_current = _entry(job, batch.output_dir).current_report(fingerprint)
        yield _row(job, "current" if is_current else "planned") | {"output": str(output)}


@contextlib.contextmanager
def _sole_use(output_dir: Path) -> Iterator[None]:
    """Two batches in one folder would clear away each other's unfinished files."""
    with (output_dir / record.FOLDER / "lock").open("a") as lock:
        try:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ThosvdError(
                f"another batch is writing to {output_dir}; wait for it to end"
            ) from None
        except (ImportError, OSError):
            pass  # Some systems and network file systems have no locks.
        yield


def _portable(job: Job) -> Job:
    """A cluster's workers have their own current folders."""
    extras: dict[str, Any] = {
        name: value.absolute()
        for name, value in vars(job.options).items()
        if isinstance(value, Path)
    }
    return Job(job.input.absolute(), job.stem.absolute(), job.run, replace(job.options, **extras))


def run_batch(batch: Batch, feedback: Feedback, on_row: Callable[[Report], None]) -> list[Report]:
    options, share = batch.options, worker_options(batch.options)
    resources = {
        name: getattr(share, name) for name in ("threads", "max_memory", "jobs", "scheduler")
    }
    jobs = [replace(job, options=replace(job.options, **resources)) for job in batch.jobs]
    tasks = list(map(_portable, jobs)) if options.scheduler else jobs
    (batch.output_dir / record.FOLDER).mkdir(parents=True, exist_ok=True)
    summary = record.Entry(batch.output_dir, SUMMARY)
    shared = [batch.output_dir, *{job.input for job in jobs if job.input.exists()}]
    rows: dict[int, Report] = {}
    staging = Staging(lambda path: options.overwrite or summary.owns(path), tidies=True)
    with _sole_use(batch.output_dir), staging:
        staged = staging.reserve(batch.output_dir / SUMMARY)
        with open_executor(options, shared) as executor:
            work = functools.partial(_run_job, batch.output_dir.absolute())
            feedback.progress("jobs", 0, len(jobs))
            for index, outcome in completed(executor, work, tasks):
                rows[index] = (
                    _row(jobs[index], "failed", error=describe(outcome))
                    if isinstance(outcome, ThosvdError)
                    else outcome
                )
                on_row(rows[index])
                feedback.progress("jobs", len(rows), len(jobs))
        ordered = [rows[index] for index in range(len(jobs))]
        staged.write_bytes(csv_text(ordered).encode())
        summary.save("", staging.staged, None)
    return ordered
