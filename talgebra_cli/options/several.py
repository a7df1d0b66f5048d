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


def is_several(names: Sequence[str], given: Given) -> bool:
    """Whether the inputs make a batch. A pattern does with --output-dir; some shells pass it on."""
    if "output" in given and "output_dir" in given:
        raise UsageError(
            "-o names one output, and --output-dir a folder for default names; drop one"
        )
    if (folder := given.get("output_dir")) and folder.exists() and not folder.is_dir():
        raise UsageError(f"--output-dir {folder} is a file; name a folder")
    is_pattern = has_wildcard(names[0]) and not Path(names[0]).exists()
    return len(names) > 1 or (is_pattern and "output_dir" in given)


def single_job(operation: Operation[Any], name: str, given: Given) -> Job:
    folder = given.get("output_dir")
    stem = folder and str(folder / operation.default_stem(stem_of(name)))
    return requests.job(operation, name, given, stem)


def batch_of(command: "OperationOptions", names: Sequence[str], given: Given) -> "Batch":
    from talgebra_cli.jobs.batch.inputs import named_inputs
    from talgebra_cli.options.batch_file import Run, planned_batch

    if "output_dir" not in given:
        shown = " ".join(names[:3]) + " ..." * (len(names) > 3)
        instead = f"{given['output']} in place of -o" if "output" in given else "DIR"
        raise UsageError(f"{len(names)} inputs ({shown}) need --output-dir {instead}")
    if "-" in names:
        raise UsageError("standard input cannot be one of several inputs; name a file")
    for name, option in OPTIONS.items():
        if name in given and (option.batch_suffix or name == "report"):
            remedy = (
                f"write {name} = true in a config for 'thosvd batch'"
                if option.batch_suffix
                else "each output gets its own, and summary.csv has all"
            )
            raise UsageError(
                f"--{name.replace('_', '-')} names one file for several inputs; {remedy}"
            )
    run = Run.of(command, given)
    inputs = named_inputs(Path(), list(map(Path, names)), given["output_dir"])
    stem = run.checked().default_stem
    return planned_batch(inputs, [(run, stem)], given["output_dir"], given)._replace(redoes=False)
