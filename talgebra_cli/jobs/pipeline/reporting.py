"""The report stage that every job ends with: its timing, its figure and its report file."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.reports.drawing import figure_format, save_figure
from talgebra_cli.reports.fields import over_all_bands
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

    def report_path(self, output: Path | None) -> Path | None:
        """Where the report goes, if anywhere. By default it goes beside an `output` on disk."""
        if self.report:
            return self.report
        if self.no_report or output is None or is_stream(output):
            return None
        if output.name in ("", ".."):
            output = output.resolve()  # The folders . and .. have no name to add a suffix to.
        return output.with_name(f"{output.name}.json")


def output_fields(output: Path, shape: Sequence[int], dtype: str, output_dtype: str) -> Report:
    """The report's keys that follow the input's name in every job that writes pixels."""
    return {
        "output": str(output),
        "shape": list(shape),
        "dtype": dtype,
        "output_dtype": output_dtype,
    }


class Reporter:
    """Times a job, and writes its figure and its report.

    Make one when the job starts, call `reserve` before any heavy work, and end with `finish` or
    `finish_with_preview`.
    """

    def __init__(self, request: ReportRequest, feedback: Feedback) -> None:
        self.request = request
        self._feedback = feedback
        self._start_time = time.perf_counter()
        self._report_path: Path | None = None

    def reserve(self, staging: Staging, output: Path | None = None) -> None:
        """Check and reserve the figure and the report. `output` is the image, if there is one."""
        if self.request.figure:
            self._figure_format = figure_format(self.request.figure)
            self._staged_figure = staging.reserve(self.request.figure)
        self._report_path = self.request.report_path(output)
        if self._report_path:
            if self._report_path != STANDARD_STREAM:
                check_report_name(self._report_path)
            self._staged_report = staging.reserve(self._report_path)

    def write_figure(self, figure: "Figure") -> None:
        save_figure(figure, self._staged_figure, self._figure_format)

    def write_report(self, content: Report | list[Report]) -> None:
        """Write one report or a sweep's rows, unless the job has no report file."""
        if self._report_path:
            self._staged_report.write_bytes(report_bytes(content, self._report_path))

    def finish(self, report: Report) -> Report:
        """Add the report's path, the messages and the elapsed seconds, and write the report."""
        report |= {
            "report": str(self._report_path) if self._report_path else None,
            "notes": self._feedback.messages,
            "seconds": round(time.perf_counter() - self._start_time, 3),
        }
        self.write_report(report)
        return report

    def finish_with_preview(
        self, report: Report, header: Header, draw_preview: Callable[[Report], "Figure"]
    ) -> Report:
        """Finish a report on an image with this header, after drawing any --preview from it.

        The report's lists by band get an undefined entry for each untouched band.
        """
        report = over_all_bands(report, header)
        if self.request.figure:
            self.write_figure(draw_preview(report))
        return self.finish(report)
