"""Turn a function and the names of its options into a click command."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from talgebra_cli.cli import help_pages
from talgebra_cli.errors import UsageError
from talgebra_cli.options.config import load_options
from talgebra_cli.options.definitions import (
    GROUP_OF,
    OPTIONS,
    PATH_OPTIONS,
    merged,
    parse_options,
)

_LISTS = ("--ranks", "--grid")
# Loose on purpose: a mistaken rank should be called one, not an extra argument.
_LIST_ITEM = re.compile(r"(full|-?\.?[0-9]+(\.[0-9]+)?|[%:,])+", re.IGNORECASE)
_SHORT_FLAGS = {"output": "-o", "quiet": "-q", "jobs": "-j"}
_CONFIG_HELP = "Read options from this TOML file. Flags win."
# Help lists these first, with the options that set the quality.
_COMMON = ("kind", "method", "methods", "output", "output_dir", "preview", "plot", "overwrite")
_COMMON_TITLE = "Common options"


def join_lists(words: Sequence[str]) -> list[str]:
    """Join `--ranks 9 9 3` into one word, because click gives an option a fixed number."""
    joined: list[str] = []
    is_open = False
    for place, word in enumerate(words):
        if word == "--":
            return [*joined, *words[place:]]
        if is_open and _LIST_ITEM.fullmatch(word):
            joined[-1] += f" {word}"
            continue
        is_open = bool(joined and joined[-1] in _LISTS) or (
            word.partition("=")[0] in _LISTS and "=" in word
        )
        joined.append(word)
    return joined


def _completions(choices: Sequence[str] | None, *given: Any) -> list[CompletionItem]:
    """The choices that begin with the last word so far; with None, the shell's files."""
    if choices is None:
        return [CompletionItem(given[-1], type="file")]
    return [CompletionItem(choice) for choice in choices if choice.startswith(given[-1])]


def _flags(name: str) -> list[str]:
    return [*filter(None, [_SHORT_FLAGS.get(name)]), f"--{name.replace('_', '-')}"]


@dataclass(frozen=True)
class Command:
    """A command. `run` takes the arguments, then the options; its docstring is the default help."""

    name: str
    run: Callable[..., int | None]
    # Each argument's help, by its name. One that ends in ... takes one or more words, and one in
    # brackets may be left out.
    arguments: Mapping[str, str]
    options: Sequence[str]
    examples: Sequence[str]
    takes_config: bool = True
    help: str | None = None
    # Where an option's usual help would mislead in this command.
    option_help: Mapping[str, str] = field(default_factory=dict)
    # What to tell someone who gives too many arguments.
    advice: str = ""
    # What the shell offers for an argument, where that is not a file.
    choices: Sequence[str] | None = None

    @property
    def description(self) -> str:
        return self.help or inspect.getdoc(self.run) or ""

    def _help_of(self, name: str) -> str:
        return self.option_help.get(name, OPTIONS[name].help)

    def page(self) -> str:
        """The text of --help."""
        sections: dict[str, list[tuple[str, str]]] = {
            "Arguments": [(name.strip("[]."), text) for name, text in self.arguments.items()],
            _COMMON_TITLE: [],
        }
        for name, spec in OPTIONS.items():
            if name in self.options:
                is_common = name in _COMMON or GROUP_OF[name] == "Quality"
                term = f"{', '.join(_flags(name))} {spec.metavar or ''}".rstrip()
                title = _COMMON_TITLE if is_common else GROUP_OF[name]
                sections.setdefault(title, []).append((term, self._help_of(name)))
        sections["Other"] = [("--config PATH", _CONFIG_HELP)] * self.takes_config
        sections["Other"].append(help_pages.HELP_ROW)
        usage = f"{self.name} {' '.join(self.arguments)}{' [OPTIONS]' * bool(self.options)}"
        examples = [f"{self.name} {line}" for line in self.examples]
        return help_pages.page(usage, self.description, examples, sections)

    def _placed(self, words: Sequence[str], given: Mapping[str, Any]) -> list[Any]:
        """The value of each argument."""
        names = list(self.arguments)
        if len(words) < sum(not name.startswith("[") for name in names):
            for option in ("ranks", "grid"):
                if found := [w for w in (given.get(option) or "").split() if Path(w).exists()]:
                    raise UsageError(
                        f"'{found[-1]}' was read as part of --{option}, so there is no input; "
                        f"write ./{found[-1]}, or put it before --{option}"
                    )
            raise click.UsageError(f"Missing argument '{names[len(words)].rstrip('.')}'")
        if names[-1].endswith("..."):
            return [*words[: len(names) - 1], list(words[len(names) - 1 :])]
        if extra := words[len(names) :]:
            shown = " ".join(extra[:3]) + " ..." * (len(extra) > 3)
            mistake = f"Got unexpected extra argument{'s' * (len(extra) > 1)} ({shown})"
            raise (
                UsageError(f"{mistake}; {self.advice}")
                if self.advice
                else click.UsageError(mistake)
            )
        return [*words, *[None] * (len(names) - len(words))]

    def _call(self, words: Sequence[str], config: str | None = None, **given: Any) -> int:
        arguments = self._placed(words, given)
        flags = {name: value for name, value in given.items() if value not in (None, False)}
        defaults = load_options(Path(config), self.options) if config else {}
        return self.run(*arguments, merged(defaults, parse_options(flags, self.options))) or 0

    def for_click(self) -> click.Command:
        files = partial(_completions, None)
        parameters: list[click.Parameter] = [
            click.Argument(["words"], nargs=-1, shell_complete=partial(_completions, self.choices))
        ]
        parameters += [
            click.Option(
                _flags(name),
                is_flag=None if spec.metavar else True,
                help=self._help_of(name),
                shell_complete=files
                if name in PATH_OPTIONS
                else partial(_completions, spec.choices),
            )
            for name, spec in OPTIONS.items()
            if name in self.options
        ]
        if self.takes_config:
            parameters.append(click.Option(["--config"], help=_CONFIG_HELP, shell_complete=files))
        return _ClickCommand(self, parameters)


class _ClickCommand(click.Command):
    def __init__(self, command: Command, parameters: list[click.Parameter]) -> None:
        super().__init__(
            command.name,
            help_pages.CONTEXT,
            command._call,
            parameters,
            short_help=help_pages.first_sentence(command.description),
        )
        self._command = command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, join_lists(args))

    def get_help(self, ctx: click.Context) -> str:
        return self._command.page()
