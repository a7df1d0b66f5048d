"""What a command is: its function, arguments, options and help."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Command:
    """A command of `thosvd`, from which `cli.parsing` builds a Typer command."""

    name: str
    # Takes the arguments and then the parsed options, and returns the exit status or None for 0.
    run: Callable[..., int | None]
    # Each argument's help, by its name in the usage line. INPUT... takes one or more words, and
    # [SHELL] may be left out.
    arguments: Mapping[str, str]
    # Names from the table in `options.definitions`.
    options: Sequence[str]
    # Lines to paste, without the words "thosvd NAME".
    examples: Sequence[str]
    takes_config: bool = True
    # By default, the docstring of `run`.
    help: str | None = None
    # Where an option's usual help would mislead in this command.
    option_help: Mapping[str, str] = field(default_factory=dict)
    # What to tell someone who gives too many arguments.
    advice: str = ""
    # What Tab offers for an argument. With none, the shell offers its files.
    choices: Sequence[str] = ()

    @property
    def description(self) -> str:
        return self.help or inspect.getdoc(self.run) or ""

    @property
    def summary(self) -> str:
        """The description's first sentence, for the list of commands."""
        paragraph = " ".join(self.description.partition("\n\n")[0].split())
        return paragraph.partition(". ")[0].rstrip(".") + "."
