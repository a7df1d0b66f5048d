"""Turn a function and the names of its options into a Typer command."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from talgebra_cli.options.config import load_options
from talgebra_cli.options.definitions import GROUP_OF, OPTIONS, merged, parse_options

_LISTS = ("--ranks", "--grid")
# Loose on purpose: a mistaken rank should be called one, not an extra argument.
_LIST_ITEM = re.compile(r"(full|-?\.?[0-9]+(\.[0-9]+)?|[%:,])+", re.IGNORECASE)
_SHORT_FLAGS = {"output": ["-o"], "quiet": ["-q"], "jobs": ["-j"]}


def join_lists(words: Sequence[str]) -> list[str]:
    """Join `--ranks 9 9 3` into one word, because Typer gives an option a fixed number."""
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


class _ListCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = join_lists(args)
        # Typer's conversions import pydantic, a third of the start-up. We check values ourselves.
        given, extra, _ = self.make_parser(ctx).parse_args(list(words))
        is_whole = all(given.get(param.name or "") for param in self.params if param.required)
        if extra or "help" in given or not is_whole:
            return super().parse_args(ctx, words)
        ctx.params = {param.name: given.get(param.name or "") for param in self.params}
        return []


def _parameter(name: str, kind: Any, declaration: Any, default: Any) -> inspect.Parameter:
    annotation = Annotated[kind, declaration]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _option(name: str, text: str | None) -> inspect.Parameter:
    spec = OPTIONS[name]
    declaration = typer.Option(
        f"--{name.replace('_', '-')}",
        *_SHORT_FLAGS.get(name, ()),
        help=text or spec.help,
        metavar=spec.metavar or "",
        rich_help_panel=GROUP_OF[name],
    )
    if spec.metavar:
        return _parameter(name, str | None, declaration, None)
    return _parameter(name, bool, declaration, False)


@dataclass(frozen=True)
class Command:
    """A command. `run` takes the arguments, then the options; its docstring is the default help."""

    name: str
    run: Callable[..., int | None]
    # Each argument's help, by its name; a name that ends in ... takes one or more words.
    arguments: Mapping[str, str]
    options: Sequence[str]
    examples: Sequence[str]
    takes_config: bool = True
    help: str | None = None
    # Where an option's usual help would mislead in this command.
    option_help: Mapping[str, str] = field(default_factory=dict)

    def add_to(self, app: typer.Typer) -> None:
        names = [f"argument_{place}" for place in range(len(self.arguments))]

        def callback(config: str | None = None, **given: Any) -> None:
            arguments = [given.pop(name) for name in names]
            flags = {name: value for name, value in given.items() if value not in (None, False)}
            defaults = load_options(Path(config), self.options) if config else {}
            chosen = merged(defaults, parse_options(flags, self.options))
            raise typer.Exit(self.run(*arguments, chosen) or 0)

        parameters = [
            _parameter(
                name,
                list[str] if shown.endswith("...") else str,
                typer.Argument(metavar=shown, help=text),
                inspect.Parameter.empty,
            )
            for name, (shown, text) in zip(names, self.arguments.items(), strict=True)
        ]
        parameters += [
            _option(name, self.option_help.get(name)) for name in OPTIONS if name in self.options
        ]
        if self.takes_config:
            text = "Read options from this TOML file. Flags win."
            parameters.append(
                _parameter("config", str | None, typer.Option(metavar="PATH", help=text), None)
            )
        callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        callback.__annotations__ = {
            parameter.name: parameter.annotation for parameter in parameters
        }
        examples = "\n".join(f"  thosvd {self.name} {line}" for line in self.examples)
        text = f"{self.help or inspect.getdoc(self.run)}\n\nExamples:\n\n\b\n{examples}"
        app.command(self.name, cls=_ListCommand, help=text)(callback)
