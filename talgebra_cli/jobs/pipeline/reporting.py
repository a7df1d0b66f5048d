"""Where a job's report and figure go."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from talgebra_cli.errors import UsageError
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.reports.drawing import figure_format, save_figure
from talgebra_cli.reports.report import Report, check_report_name, report_bytes
from talgebra_cli.runtime.staging import STANDARD_STREAM, Staging, is_stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ReportRequest:
    """The report and the figure that were asked for."""

    report: Path | None = None
    no_report: bool = False
    figure: Path | None = None
    # Counted from 1.
    preview_bands: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.report and self.no_report:
            raise UsageError("--report and --no-report contradict each other; drop one")
        if self.preview_bands and not self.figure:
            raise UsageError("--preview-bands chooses what --preview draws; add --preview PATH")


class ReportFiles:
    """The reserved figure and report. Unasked, a report goes beside `output`, if there is one."""

    def __init__(self, request: ReportRequest, staging: Staging, output: Path | None = None):
        self.figure = request.figure
        if self.figure:
            self._figure_format = figure_format(self.figure)
            self._staged_figure = staging.reserve(self.figure)
        self.path = request.report
        if self.path is None and output and not is_stream(output) and not request.no_report:
            output = output.resolve() if output.name in ("", "..") else output
            self.path = output.with_name(f"{output.name}.json")
        if self.path:
            if self.path != STANDARD_STREAM:
                check_report_name(self.path)
            self._staged = staging.reserve(self.path)

    def draw(self, figure: "Figure") -> None:
        save_figure(figure, self._staged_figure, self._figure_format)

    def write(self, content: Report | list[Report]) -> None:
        if self.path:
            self._staged.write_bytes(report_bytes(content, self.path))

    def finish(self, report: Report, feedback: Feedback, started: float) -> Report:
        """Add what is known only at the end, and write the report."""
        seconds = round(time.perf_counter() - started, 3)
        path = self.path and str(self.path)
        report |= {"report": path, "notes": feedback.messages, "seconds": seconds}
        self.write(report)
        return report
