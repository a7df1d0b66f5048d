"""The `thosvd` command, and how every failure becomes one line and an exit status."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from talgebra_cli.cli import (
    approximate,
    batch,
    compare,
    compress,
    decompress,
    denoise,
    fill,
    info,
    pca,
    reconstruct,
    sample,
    sweep,
)
from talgebra_cli.cli.terminal import tell
from talgebra_cli.errors import ThosvdError, describe
from talgebra_cli.images.gdal.settings import set_up_process
from talgebra_cli.runtime.signals import unwinding
from talgebra_cli.text import silence_libraries
from talgebra_cli.version import __version__

_INTERRUPTED = 128 + signal.SIGINT
_CLOSED_PIPE = 141
_CONTEXT = {"help_option_names": ["-h", "--help"]}

app = typer.Typer(add_completion=False, context_settings=_CONTEXT)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"thosvd {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Low-rank approximation of RGB, multispectral and hyperspectral images.

    Examples:

    \b
      thosvd sample img.tif
      thosvd approximate img.tif --ranks 180 180 25 --nbhd 3x3
      thosvd approximate img.tif --method hosvd --target-psnr 45
    """


# Each has a command of its own, and can be a batch's `command`.
OPERATIONS = (
    approximate.COMMAND,
    compress.COMMAND,
    decompress.COMMAND,
    denoise.COMMAND,
    fill.COMMAND,
)
_OTHERS = (module.COMMAND for module in (sample, info, compare, sweep, reconstruct, pca))
_TABLE = (*(each.command() for each in OPERATIONS), *_OTHERS, batch.command(OPERATIONS))
COMMANDS = {command.name: command for command in _TABLE}
for each in COMMANDS.values():
    each.add_to(app)


def _dispatch(arguments: Sequence[str]) -> None:
    name, words, program = "thosvd", list(arguments) or ["--help"], app
    if words[0] in COMMANDS:
        # Building the one command is quicker than building all.
        program = typer.Typer(add_completion=False, context_settings=_CONTEXT)
        COMMANDS[words[0]].add_to(program)
        name += f" {words.pop(0)}"
    command: Any = typer.main.get_command(program)
    with command.make_context(name, words) as context:
        command.invoke(context)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        _dispatch(arguments)
    except typer.Exit as end:
        return end.exit_code if arguments else 2
    except KeyboardInterrupt:
        tell("error", "interrupted; nothing was left half-written")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except Exception as error:
        if os.environ.get("THOSVD_TRACEBACK"):
            raise
        if isinstance(error, typer.TyperException):
            mistake: Any = error
            path = getattr(getattr(error, "ctx", None), "command_path", "thosvd")
            tell("error", f"{mistake.format_message().rstrip('.')}; see '{path} --help'")
            return 2
        tell("error", describe(error))
        return error.status if isinstance(error, ThosvdError) else 1
    return 0


def main() -> None:
    # The engine brings its own threads, and BLAS's would only take time and address space.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    set_up_process()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    silence_libraries()
    with unwinding():
        status = run(sys.argv[1:])
    # Python would search every module for cycles on its way out, to free what the system will.
    gc.freeze()
    sys.exit(status)
