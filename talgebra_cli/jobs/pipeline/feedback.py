"""How a job tells of its progress, without knowing the terminal."""

from collections.abc import Callable
from dataclasses import dataclass, field

from talgebra_cli.images.model import ReadWarning
from talgebra_cli.runtime.progress import Progress, silent


@dataclass
class Feedback:
    """A job's progress, its notes on how the input was read, and its warnings of a loss."""

    progress: Progress = silent
    show: Callable[[str, str], None] = lambda level, message: None
    messages: list[str] = field(default_factory=list)

    def note(self, *messages: str) -> None:
        for message in messages:
            self._tell("warning" if isinstance(message, ReadWarning) else "note", str(message))

    def warn(self, message: str) -> None:
        self._tell("warning", message)

    def _tell(self, level: str, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
            self.show(level, message)
