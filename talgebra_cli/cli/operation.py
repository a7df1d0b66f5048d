"""The command of an operation that runs on the pipeline."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from talgebra_cli.cli.batches import run_and_show
from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Given
from talgebra_cli.runtime.paths import made_for_now

if TYPE_CHECKING:
    from talgebra_cli.jobs.pipeline.operation import Operation

AN_IMAGE = "An image file, a folder with one file a band, or - for standard input."
_PIPELINE_OPTIONS = ("output", "output_dir", *groups.REPORTING, *groups.RESOURCES, *groups.WORKERS)


class OperationCommand(NamedTuple):
    """An operation's options beside those that all take, how they make it, and its summary.

    The docstring of `build` is the command's help.
    """

    name: str
    options: Sequence[str]
    build: Callable[[Given], "Operation[Any]"]
    summarize: Callable[[Terminal, dict[str, Any]], None]
    examples: Sequence[str]
    argument: Mapping[str, str] = {"INPUT...": f"{AN_IMAGE} Several need --output-dir."}
    option_help: Mapping[str, str] = {}

    def _run(self, names: list[str], given: Given) -> int:
        from talgebra_cli.jobs.pipeline.run import run_job
        from talgebra_cli.options.several import batch_of, is_several, single_job

        if is_several(names, given):
            return run_and_show(batch_of(self, names, given), given)
        terminal = Terminal(given)
        job = single_job(self.build(given), names[0], given)
        with made_for_now(given.get("output_dir")):
            report = terminal.run(run_job, job)
        terminal.show([report], lambda: self.summarize(terminal, report))
        return 0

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
