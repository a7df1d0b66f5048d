"""The command of an operation that runs on the pipeline."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given

if TYPE_CHECKING:
    from talgebra_cli.jobs.pipeline.operation import Operation

IMAGE_INPUT = {"INPUT": "An image file, a folder with one file a band, or - for standard input."}
_PIPELINE_OPTIONS = ("output", *groups.REPORTING, *groups.RESOURCES, *groups.WORKERS)


class OperationCommand(NamedTuple):
    """An operation's options beside those that all take, how they make it, and its summary.

    The docstring of `build` is the command's help.
    """

    name: str
    options: Sequence[str]
    build: Callable[[Given], "Operation[Any]"]
    summarize: Callable[[Terminal, dict[str, Any]], None]
    examples: Sequence[str]
    argument: Mapping[str, str] = IMAGE_INPUT
    option_help: Mapping[str, str] = {}

    def _run(self, name: str, given: Given) -> None:
        from talgebra_cli.jobs.pipeline.run import run_job
        from talgebra_cli.options import requests

        terminal = Terminal(given)
        report = terminal.run(run_job, requests.job(self.build(given), name, given))
        terminal.show([report], lambda: self.summarize(terminal, report))

    def command(self) -> Command:
        options, text = (*self.options, *_PIPELINE_OPTIONS), inspect.getdoc(self.build)
        return Command(
            self.name,
            self._run,
            self.argument,
            options,
            self.examples,
            help=text,
            option_help=self.option_help,
        )
