"""How a job reports its progress, notes and warnings, without knowing the terminal."""

from collections.abc import Callable
from dataclasses import dataclass, field

from talgebra_cli.images.model import Caution
from talgebra_cli.runtime.progress import Progress, silent


def level_of(message: str) -> str:
    """How a message is shown: as a "warning" or as a "note"."""
    return "warning" if isinstance(message, Caution) else "note"


@dataclass
class Feedback:
    """A job's progress, its notes on how the input was read, and its warnings of a loss."""

    progress: Progress = silent
    # Called with the level and the text of each new message.
    show: Callable[[str, str], None] = lambda level, message: None
    # Every message so far, for the report.
    messages: list[str] = field(default_factory=list)

    def note(self, *messages: str) -> None:
        """Show and keep each message that is new. One that is a `Caution` stays a warning."""
        for message in messages:
            if message not in self.messages:
                self.messages.append(message)
                self.show(level_of(message), message)

    def warn(self, *messages: str) -> None:
        self.note(*map(Caution, messages))
