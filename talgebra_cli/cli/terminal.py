"""What a command prints. Results go to standard output, and all else to standard error."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

from talgebra_cli.options.definitions import Given
from talgebra_cli.reports.report import json_line
from talgebra_cli.text import printable

if TYPE_CHECKING:
    from talgebra_cli.jobs.pipeline.feedback import Feedback

Outcome = TypeVar("Outcome")

# The style of each level's label, in rich's terms.
_STYLES = {"error": "bold red", "warning": "bold yellow", "note": "cyan"}
# Work that ends sooner shows no progress bar, which would only flicker. A choice.
_SECONDS_BEFORE_A_BAR = 0.5


def _console(stream: TextIO) -> Any:
    from rich.console import Console

    # An empty NO_COLOR counts as unset, which older versions of rich get wrong.
    return Console(file=stream, no_color=bool(os.environ.get("NO_COLOR")))


def _write(stream: TextIO, label: str, style: str, text: str, *, wraps: bool = False) -> None:
    """Print a styled label and its text, never as markup. Only a terminal gets style or wraps."""
    if stream.isatty():
        from rich.text import Text

        line = Text.assemble((printable(label), style), printable(text))
        _console(stream).print(line, soft_wrap=not wraps)
    else:
        print(printable(label + text), file=stream, flush=True)


def tell(level: str, message: str) -> None:
    """Print a message on standard error. `level` is "error", "warning" or "note"."""
    _write(sys.stderr, f"{level}: ", _STYLES[level], message, wraps=level != "error")


class _Bar:
    """One bar for whichever stage is running, once the work has proved to be long."""

    def __init__(self) -> None:
        """Start the timer that will show the bar."""
        from rich import progress

        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=_console(sys.stderr),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._display.add_task("working", total=None)
        # The timer's thread starts the bar, while the job's may be pausing or closing it.
        self._lock = threading.Lock()
        self._is_over = False
        # The name of the stage on show, and its number of steps.
        self._stage = ("", 0)
        self._timer = threading.Timer(_SECONDS_BEFORE_A_BAR, self._start)
        self._timer.daemon = True
        self._timer.start()

    def _start(self) -> None:
        with self._lock:
            if not self._is_over:
                self._display.start()

    def update(self, stage: str, completed: int, total: int) -> None:
        # The time left comes from the pace of this stage alone.
        if (stage, total) != self._stage:
            self._stage = stage, total
            self._display.reset(self._task, description=stage, completed=completed, total=total)
        self._display.update(self._task, completed=completed)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Take the bar off the screen while something else is printed."""
        with self._lock:
            was_shown = self._display.live.is_started
            if was_shown:
                self._display.stop()
            yield
            if was_shown and not self._is_over:
                self._display.start()

    def close(self) -> None:
        self._timer.cancel()
        with self.paused():
            self._is_over = True


class Terminal:
    """One command's summary, messages and progress bar."""

    def __init__(self, given: Given) -> None:
        self._given = given
        self.is_quiet: bool = given.get("quiet", False)
        self.is_json: bool = given.get("json", False)
        # The summary gives way to an image or a report on standard output.
        is_stdout_taken = "-" in (given.get("output"), str(given.get("report")))
        self._stream = sys.stderr if is_stdout_taken else sys.stdout
        self._bar: _Bar | None = None

    def _paused(self) -> contextlib.AbstractContextManager[None]:
        return self._bar.paused() if self._bar else contextlib.nullcontext()

    def tell(self, level: str, message: str) -> None:
        """Print a message on standard error, unless it is a note under --quiet."""
        if level != "note" or not self.is_quiet:
            with self._paused():
                tell(level, message)

    def line(self, label: str = "", text: str = "") -> None:
        """Print a line of the summary: a bold label, and then plain text."""
        with self._paused():
            _write(self._stream, label, "bold", text)

    def facts(self, title: str, rows: Sequence[tuple[str, str]]) -> None:
        """Print a title over rows of (label, text) in two columns."""
        self.line(title)
        width = max((len(label) for label, _ in rows), default=0)
        for label, text in rows:
            self.line(text=f"  {label:<{width}}  {text}")

    def show(self, reports: Sequence[Any], summary: Callable[[], None]) -> None:
        """Print reports as JSON, as the summary or not at all."""
        if self.is_json:
            with self._paused():
                print("\n".join(map(json_line, reports)), file=self._stream, flush=True)
        elif not self.is_quiet:
            summary()

    @contextlib.contextmanager
    def feedback(self) -> Iterator["Feedback"]:
        """A job's feedback, which prints its messages and, on a terminal, a progress bar."""
        from talgebra_cli.jobs.pipeline.feedback import Feedback

        feedback = Feedback(show=self.tell)
        if sys.stderr.isatty() and not self.is_quiet:
            self._bar = _Bar()
            feedback.progress = self._bar.update
        try:
            yield feedback
        finally:
            if self._bar:
                self._bar.close()

    def run(
        self, job: Callable[..., Outcome], *arguments: Any, notes: Sequence[str] = ()
    ) -> Outcome:
        """Call `job(*arguments, staging, feedback)` within --threads, after showing `notes`.

        The job's files appear together if it succeeds, and not at all if it fails.
        """
        from talgebra_cli.runtime import parallel
        from talgebra_cli.runtime.staging import Staging

        with (
            self.feedback() as feedback,
            Staging(may_replace=lambda _: self._given.get("overwrite", False)) as staging,
            parallel.threads(self._given.get("threads")),
        ):
            feedback.note(*notes)
            return job(*arguments, staging, feedback)
