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

_STYLES = {"error": "bold red", "warning": "bold yellow", "note": "cyan"}
_SECONDS_BEFORE_A_BAR = 0.5


def _console(stream: TextIO) -> Any:
    from rich.console import Console

    # An empty NO_COLOR counts as unset, which older versions of rich get wrong.
    return Console(file=stream, no_color=bool(os.environ.get("NO_COLOR")))


def _write(stream: TextIO, label: str, style: str, text: str, *, wraps: bool = False) -> None:
    """Print a line, never as markup. Only a terminal gets lines wrapped."""
    if stream.isatty():
        from rich.text import Text

        line = Text.assemble((printable(label), style), printable(text))
        _console(stream).print(line, soft_wrap=not wraps)
    else:
        print(printable(label + text), file=stream, flush=True)


def tell(level: str, message: str) -> None:
    _write(sys.stderr, f"{level}: ", _STYLES[level], message, wraps=level != "error")


class _Bar:
    """One bar for whichever stage is running, once the work has proved to be long."""

    def __init__(self) -> None:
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
        self._lock = threading.Lock()
        self._is_over, self._stage = False, ("", 0)
        self._timer = threading.Timer(_SECONDS_BEFORE_A_BAR, self._start)
        self._timer.daemon = True
        self._timer.start()

    def _start(self) -> None:
        with self._lock:
            if not self._is_over:
                self._display.start()

    def update(self, stage: str, done: int, total: int) -> None:
        # The time left comes from the pace of this stage alone.
        if (stage, total) != self._stage:
            self._stage = stage, total
            self._display.reset(self._task, description=stage, completed=done, total=total)
        self._display.update(self._task, completed=done)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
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
        self.is_quiet, self.is_json = given.get("quiet", False), given.get("json", False)
        is_taken = "-" in (given.get("output"), str(given.get("report")))
        self._stream = sys.stderr if is_taken else sys.stdout
        self._bar: _Bar | None = None

    def _paused(self) -> contextlib.AbstractContextManager[None]:
        return self._bar.paused() if self._bar else contextlib.nullcontext()

    def tell(self, level: str, message: str) -> None:
        if level != "note" or not self.is_quiet:
            with self._paused():
                tell(level, message)

    def line(self, label: str = "", text: str = "") -> None:
        with self._paused():
            _write(self._stream, label, "bold", text)

    def facts(self, title: str, rows: Sequence[tuple[str, str]]) -> None:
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
        """Run a job that takes its arguments, then the staging and feedback."""
        from talgebra_cli.runtime import parallel
        from talgebra_cli.runtime.staging import Staging

        with (
            self.feedback() as feedback,
            Staging(lambda _: self._given.get("overwrite", False)) as staging,
            parallel.threads(self._given.get("threads")),
        ):
            feedback.note(*notes)
            return job(*arguments, staging, feedback)
