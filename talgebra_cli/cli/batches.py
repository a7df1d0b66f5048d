"""A batch on the terminal: one line a job, and a tally."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options.definitions import Given
from talgebra_cli.reports.report import decibels

if TYPE_CHECKING:
    from talgebra_cli.jobs.batch.run import Batch


def run_and_show(batch: "Batch", given: Given) -> int:
    """Run a batch, and return the exit status."""
    from talgebra_cli.jobs.batch.run import SUMMARY, planned_rows, run_batch
    from talgebra_cli.jobs.pipeline.feedback import level_of

    terminal = Terminal(given)
    told: set[str] = set()

    def show(row: dict[str, Any]) -> None:
        result = f" -> {row['output']}" if row["output"] else f", run {row['run']}"
        text = row["input"] + result + (f"  {decibels(row)}" if "psnr_db" in row else "")
        terminal.show([row], lambda: terminal.line(f"{row['status']:<8} ", text))
        # What concerns an input is said once, not once a run.
        messages = [("error", row["error"])] if row["error"] else []
        messages += [
            (level_of(note), note) for note in row.get("notes", ()) if row["status"] == "done"
        ]
        for level, message in messages:
            message = message if row["input"] in message else f"{row['input']}: {message}"
            if message not in told:
                told.add(message)
                terminal.tell(level, message)

    if given.get("dry_run"):
        for row in planned_rows(batch):
            show(row)
        return 0
    with terminal.feedback() as feedback:
        counts = Counter(row["status"] for row in run_batch(batch, feedback, show))
    if not terminal.is_json and not terminal.is_quiet:
        tally = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
        terminal.line(tally, f"; the summary is {batch.output_dir / SUMMARY}")
    return int(counts["failed"] > 0)
