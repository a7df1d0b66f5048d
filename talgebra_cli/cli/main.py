"""The `thosvd` command, and how every failure becomes one line and an exit status."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import click
from click.shell_completion import shell_complete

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
from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.help_pages import CONTEXT, HELP_ROW, first_sentence, page
from talgebra_cli.cli.terminal import tell
from talgebra_cli.engine.settings import one_of
from talgebra_cli.errors import ThosvdError, UsageError, describe, suggestion
from talgebra_cli.images.gdal.settings import set_up_process
from talgebra_cli.options.definitions import Given
from talgebra_cli.runtime.signals import unwinding
from talgebra_cli.text import silence_libraries
from talgebra_cli.version import __version__

_INTERRUPTED = 128 + signal.SIGINT
_CLOSED_PIPE = 141
_NEW_OBJECTS = 10_000
_COMPLETE = "_THOSVD_COMPLETE"
_SHELLS = ("bash", "zsh", "fish")
_DESCRIPTION = (
    "Low-rank approximation of RGB, multispectral and hyperspectral images: the methods of "
    "arXiv 2202.00450, and smaller, cleaner and gap-free images.\n\n"
    "'thosvd help COMMAND' lists a command's options."
)
_EXAMPLES = (
    "sample img.tif",
    "approximate img.tif --ranks 180 180 25 --nbhd 3x3",
    "compress *.tif --target-psnr 45 --output-dir small",
)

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


def _named(name: str) -> Command:
    if name not in COMMANDS:
        raise UsageError(f"unknown command '{name}'; {suggestion(name, list(COMMANDS))}")
    return COMMANDS[name]


def _overview() -> str:
    commands = [(name, first_sentence(each.description)) for name, each in COMMANDS.items()]
    sections = {"Commands": commands, "Options": [("--version", "Show the version."), HELP_ROW]}
    return page("COMMAND [ARGUMENTS] [OPTIONS]", _DESCRIPTION, _EXAMPLES, sections)


def _help(name: str | None, given: Given) -> None:
    """Show this list, or one command's options."""
    click.echo(_named(name).page() if name else _overview())


def _completion(shell: str | None, given: Given) -> None:
    """Print the script that makes Tab complete commands and options.

    Add the line eval "$(thosvd completion bash)" to ~/.bashrc, the same with zsh to ~/.zshrc, or
    'thosvd completion fish | source' to ~/.config/fish/config.fish.
    """
    name = one_of("shell", shell or Path(os.environ.get("SHELL") or "bash").name, _SHELLS)
    shell_complete(_program(), {}, "thosvd", _COMPLETE, f"{name}_source")


COMMANDS = {
    command.name: command
    for command in (
        *_TABLE,
        Command(
            "completion",
            _completion,
            {"[SHELL]": "bash, zsh or fish (default: your own)."},
            (),
            ("bash",),
            takes_config=False,
            choices=_SHELLS,
        ),
        Command(
            "help",
            _help,
            {"[COMMAND]": "The command to explain."},
            (),
            ("approximate",),
            takes_config=False,
            choices=[command.name for command in _TABLE],
        ),
    )
}


def _program() -> click.Group:
    """Every command, for the shell to complete. A run builds only its own."""
    version = click.Option(["--version"], is_flag=True, help="Show the version.")
    commands = [command.for_click() for command in COMMANDS.values()]
    return click.Group("thosvd", commands, params=[version], context_settings=CONTEXT)


def _dispatch(arguments: Sequence[str]) -> int:
    if instruction := os.environ.get(_COMPLETE):
        return shell_complete(_program(), {}, "thosvd", _COMPLETE, instruction)
    first, *words = arguments or ["--help"]
    if first == "--version":
        print(f"thosvd {__version__}")
        return 0
    if first in CONTEXT["help_option_names"]:
        click.echo(_overview())
        return 0 if arguments else 2
    if first == "--" and words:
        return _dispatch(words)
    if first.startswith("-"):
        raise UsageError(f"give a command before {first}; 'thosvd help' lists them")
    command = _named(first).for_click()
    with command.make_context(f"thosvd {first}", words) as context:
        return int(command.invoke(context))


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        return _dispatch(arguments)
    except click.exceptions.Exit as end:
        return end.exit_code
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
        if isinstance(error, click.UsageError):
            tell(
                "error", f"{error.format_message().rstrip('.')}; see 'thosvd {arguments[0]} --help'"
            )
            return 2
        tell("error", describe(error))
        return error.status if isinstance(error, ThosvdError) else 1


def main() -> None:
    # The engine brings its own threads, and BLAS's would only take time and address space.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    # Imports make many objects and no garbage, and the collector would search them again and again.
    gc.set_threshold(_NEW_OBJECTS)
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
