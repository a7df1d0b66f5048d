from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.operation import OperationCommand
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given
from talgebra_cli.reports.report import decibels


def run(operations: Sequence[OperationCommand], name: str, given: Given) -> int:
    from talgebra_cli.jobs.batch.run import SUMMARY, planned_rows, run_batch
    from talgebra_cli.options.batch_file import load_batch

    batch, given = load_batch(Path(name), given, {each.name: each for each in operations})
    terminal = Terminal(given)

    told: set[str] = set()

    def show(row: dict[str, Any]) -> None:
        result = f" -> {row['output']}" if row["output"] else f", run {row['run']}"
        text = row["input"] + result + (f"  {decibels(row)}" if "psnr_db" in row else "")
        terminal.show([row], lambda: terminal.line(f"{row['status']:<8} ", text))
        # What concerns an input is said once, not once a run.
        messages = [("error", row["error"])] if row["error"] else []
        messages += [("note", note) for note in row.get("notes", ()) if row["status"] == "done"]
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


def command(operations: Sequence[OperationCommand]) -> Command:
    return Command(
        "batch",
        partial(run, operations),
        {"CONFIG": "A TOML file with inputs, output_dir and one table a run."},
        ("json", "overwrite", "quiet", "dry_run", "tile", *groups.RESOURCES, *groups.WORKERS),
        ("job.toml --dry-run", "job.toml --jobs 4", "job.toml --scheduler tcp://host:8786"),
        takes_config=False,
        help="Run many images under many settings. A second run does only what is left or has "
        "changed.",
    )
