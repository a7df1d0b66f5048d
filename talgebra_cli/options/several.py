"""A command's inputs as one job or, if there are several, as a batch without a config file."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talgebra_cli.errors import UsageError
from talgebra_cli.images.folders import has_wildcard
from talgebra_cli.jobs.pipeline.inputs import stem_of
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.jobs.pipeline.run import Job
from talgebra_cli.options import requests
from talgebra_cli.options.definitions import OPTIONS, Given

if TYPE_CHECKING:
    from talgebra_cli.jobs.batch.run import Batch
    from talgebra_cli.options.batch_file import OperationOptions

# How many of the inputs an error message lists. A choice, to keep it on one line.
_LISTED_INPUTS = 3


def is_several(names: Sequence[str], given: Given) -> bool:
    """Whether the inputs make a batch, once -o and --output-dir are known to be usable.

    With --output-dir, one pattern such as *.tif makes a batch too: some shells do not expand it.
    """
    if "output" in given and "output_dir" in given:
        raise UsageError(
            "-o names one output, and --output-dir a folder for default names; drop one"
        )
    if (folder := given.get("output_dir")) and folder.exists() and not folder.is_dir():
        raise UsageError(f"--output-dir {folder} is a file; name a folder")
    is_pattern = has_wildcard(names[0]) and not Path(names[0]).exists()
    return len(names) > 1 or (is_pattern and "output_dir" in given)


def single_job(operation: Operation[Any], name: str, given: Given) -> Job:
    """The job for one input. With --output-dir, its output has its default name in that folder."""
    stem = None
    if folder := given.get("output_dir"):
        stem = str(folder / operation.default_stem(stem_of(name)))
    return requests.job(operation, name, given, stem)


def batch_of(command: "OperationOptions", names: Sequence[str], given: Given) -> "Batch":
    """The batch that runs one command on each of several inputs, into --output-dir."""
    from talgebra_cli.jobs.batch.inputs import named_inputs
    from talgebra_cli.options.batch_file import Run, planned_batch

    _check_for_several(names, given)
    output_dir = given["output_dir"]
    run = Run.of(command, given)
    inputs = named_inputs(Path(), [Path(name) for name in names], output_dir)
    batch = planned_batch(inputs, [(run, run.checked().default_stem)], output_dir, given)
    # As with one input, a command needs --overwrite to replace a result with another.
    return batch._replace(redoes=False)


def _check_for_several(names: Sequence[str], given: Given) -> None:
    """Refuse what makes sense only for a single input."""
    if "output_dir" not in given:
        listed = " ".join(names[:_LISTED_INPUTS])
        if len(names) > _LISTED_INPUTS:
            listed += " ..."
        instead = f"{given['output']} in place of -o" if "output" in given else "DIR"
        raise UsageError(f"{len(names)} inputs ({listed}) need --output-dir {instead}")
    if "-" in names:
        raise UsageError("standard input cannot be one of several inputs; name a file")
    for name, option in OPTIONS.items():
        if name in given and (option.batch_suffix or name == "report"):
            if option.batch_suffix:
                remedy = f"write {name} = true in a config for 'thosvd batch'"
            else:
                remedy = "each output gets its own, and summary.csv has all"
            flag = f"--{name.replace('_', '-')}"
            raise UsageError(f"{flag} names one file for several inputs; {remedy}")
