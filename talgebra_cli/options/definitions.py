"""Every option, defined once for the command line and for config files. No numpy is imported."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from talgebra_cli.engine import settings as choices
from talgebra_cli.engine.kinds import KINDS
from talgebra_cli.engine.ranks.grids import parse_grid
from talgebra_cli.engine.ranks.request import RankRequest, parse_ranks
from talgebra_cli.engine.settings import METHODS, Settings, one_of, positive_number, whole_number
from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.runtime.machine import usable_cores
from talgebra_cli.runtime.memory import parse_size

_DTYPES = tuple(
    [f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)]
    + ["float32", "float64"]
)
_AXES = {
    "rows": ("rows", "row", "lines", "y"),
    "cols": ("cols", "col", "columns", "x"),
    "bands": ("bands", "band", "channels"),
    "samples": ("samples", "sample", "images"),
}
_GOALS = ("ranks", "target_psnr", "ratio")


def _words(value: Any) -> list[str]:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return re.sub(r"\s*-\s*", "-", text).replace(",", " ").split() or [""]


def _parse_axes(value: Any) -> tuple[str, ...]:
    names = {alias: name for name, aliases in _AXES.items() for alias in aliases}
    axes = tuple(names.get(word.lower()) or one_of("axis", word, _AXES) for word in _words(value))
    if len(set(axes)) < len(axes) or not {"rows", "cols"} <= set(axes):
        raise UsageError(
            "axes must name rows, cols and any others once each, as in bands,rows,cols"
        )
    return axes


def _parse_bands(value: Any) -> tuple[tuple[int, int], ...]:
    runs = []
    for word in _words(value):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise UsageError(f"'{word}' is not a band or a range; count from 1, as in 1-10,15")
        runs.append((int(match[1]), int(match[2] or match[1])))
    return tuple(runs)


def _parse_nodata(value: Any) -> float:
    try:
        return float(str(value))
    except ValueError:
        raise UsageError(f"nodata must be a number, not '{value}'") from None


def _parse_methods(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(one_of("method", word, METHODS) for word in _words(value)))


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f"expected a name, not {value!r}")
    return value


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"expected true or false, not {value!r}")
    return value


def _option(group: str, metavar: str, parse: Callable[[Any], Any], text: str) -> Any:
    return field(
        default=None, metadata={"group": group, "metavar": metavar, "parse": parse, "help": text}
    )


def _flag(group: str, text: str) -> Any:
    return field(
        default=False, metadata={"group": group, "metavar": None, "parse": _switch, "help": text}
    )


def _choice(group: str, name: str, allowed: Iterable[str], text: str) -> Any:
    return _option(group, "NAME", partial(one_of, name, choices=allowed), text)


def _count(group: str, name: str, text: str, least: int = 1) -> Any:
    return _option(group, "N", partial(whole_number, name, least=least), text)


def _path(group: str, text: str) -> Any:
    return _option(group, "PATH", lambda value: Path(_text(value)), text)


@dataclass(frozen=True)
class Options:
    """None means that the user did not say."""

    ranks: tuple[str, ...] | None = _option(
        "Ranks",
        "R...",
        parse_ranks,
        "One a mode (rows, columns, bands): a number, a percentage or 'full'.",
    )
    target_psnr: float | None = _option(
        "Ranks",
        "DB",
        partial(positive_number, "target-psnr"),
        "Choose the least storage whose written picture reaches this PSNR.",
    )
    ratio: float | None = _option(
        "Ranks",
        "X",
        partial(positive_number, "ratio"),
        "Choose the best PSNR within 1/X of the image's values.",
    )
    grid: tuple[str, ...] | None = _option(
        "Ranks",
        "TERM...",
        parse_grid,
        "One term a mode: start:stop:step (stop included), a list such as 5,10,20, or one rank.",
    )
    diagonal: bool = _flag("Ranks", "Pair the grid's terms instead of crossing them.")
    kind: str | None = _choice(
        "Method",
        "kind",
        KINDS,
        "What to truncate in a set of images: pca (samples), 2dpca (columns), 2d2pca (rows and "
        "columns) or mpca (all but samples).",
    )
    method: str | None = _choice(
        "Method",
        "method",
        METHODS,
        "thosvd (default), thosvd-a (nested), hosvd (no lifting) or tsvd (bands as the t-scalar); "
        "hooi, thooi and NAME-op add --optimize.",
    )
    methods: tuple[str, ...] | None = _option(
        "Method", "A,B", _parse_methods, "The methods to compare (default: hosvd,thosvd)."
    )
    nbhd: tuple[int, ...] | None = _option(
        "Method", "RxC", choices.parse_nbhd, "The neighbourhood: 3x3 (default), 2x4, 3x3x3x3, ..."
    )
    anchor: str | None = _choice(
        "Method",
        "anchor",
        choices.ANCHORS,
        "The pixel's place in its neighbourhood: inception (default) or center.",
    )
    transform: str | None = _choice(
        "Method", "transform", choices.TRANSFORMS, "fourier (default), cosine, or for tsvd learned."
    )
    readout: str | None = _choice(
        "Method",
        "readout",
        choices.READOUTS,
        "mean (default) averages a pixel's estimates; pixel takes its own.",
    )
    optimize: bool = _flag("Method", "Refine by HOOI or THOOI sweeps.")
    iterations: int | None = _count(
        "Method",
        "iterations",
        f"At most this many sweeps (default {choices.DEFAULT_ITERATIONS}).",
        0,
    )
    tolerance: float | None = _option(
        "Method",
        "T",
        partial(positive_number, "tolerance", or_zero=True),
        f"Stop when a sweep gains less than this share of the error (default "
        f"{choices.DEFAULT_TOLERANCE:g}); 0 runs all.",
    )
    solver: str | None = _choice(
        "Method",
        "solver",
        choices.SOLVERS,
        "auto (default); dense never iterates; exact is dense and in float64.",
    )
    variable: str | None = _option("Input", "NAME", _text, "The array to read from a .mat or .npz.")
    axes: tuple[str, ...] | None = _option(
        "Input", "A,B,C", _parse_axes, "The order of an array's axes, such as bands,rows,cols."
    )
    bands: tuple[tuple[int, int], ...] | None = _option(
        "Input", "LIST", _parse_bands, "The bands to read, such as 1-10,15."
    )
    nodata: float | None = _option(
        "Input", "VALUE", _parse_nodata, "Take samples of this value for nodata."
    )
    alpha: str | None = _choice(
        "Input",
        "alpha",
        ("keep", "mask", "band"),
        "keep (default) passes alpha through; mask also leaves out transparent pixels; "
        "band approximates it.",
    )
    first: int | None = _count("Input", "first", "Take only the first N images of a set.")
    apply: str | None = _option(
        "Input", "OTHER", _text, "Project this second set on the first one's bases and mean."
    )
    peak: float | str | None = _option(
        "Input",
        "VALUE",
        choices.parse_peak,
        "The PSNR's peak: a number or 'max' (default: the top of the type's range).",
    )
    output: str | None = _option(
        "Output",
        "PATH",
        _text,
        "The extension gives the format; none means a folder of bands; - is standard output.",
    )
    format: str | None = _option(
        "Output", "NAME", _text, "tiff, png, jpeg, bmp, pnm, envi, mat, npy, npz or folder."
    )
    dtype: str | None = _option(
        "Output",
        "TYPE",
        partial(one_of, "dtype", choices=_DTYPES),
        "The output's type (default: the input's). Floats are neither rounded nor clipped.",
    )
    report: Path | None = _path("Output", "Write the report here, as .json or .csv.")
    no_report: bool = _flag("Output", "Write no report file.")
    json: bool = _flag("Output", "Print JSON, one object a line, instead of the table.")
    save_factors: Path | None = _path("Output", "Keep the decomposition in this .npz file.")
    preview: Path | None = _path("Output", "Draw both pictures and the error (.png, .svg, .pdf).")
    plot: Path | None = _path("Output", "Draw the sweep (.png, .svg, .pdf).")
    picture: bool = _flag("Output", "Measure the picture's PSNR at every rank, however slow.")
    features: Path | None = _path("Output", "Write one row of features an image (.npy or .csv).")
    overwrite: bool = _flag("Output", "Replace files that exist. The input is never replaced.")
    quiet: bool = _flag("Output", "Print only warnings and errors.")
    dry_run: bool = _flag("Output", "List the jobs and do nothing.")
    tile: int | None = _count("Resources", "tile", "Work in tiles of N x N pixels.")
    threads: int | None = _count("Resources", "threads", "Use at most N cores (default: all).")
    jobs: int | None = _count("Resources", "jobs", "Run tiles or a batch's jobs in N processes.")
    scheduler: str | None = _option(
        "Resources", "ADDRESS", _text, "Run tiles or a batch's jobs on this Dask scheduler."
    )
    max_memory: int | None = _option(
        "Resources",
        "SIZE",
        parse_size,
        "Refuse work that needs more, such as 8G (default: what is available).",
    )

    @property
    def cores(self) -> int:
        return self.threads or usable_cores()

    def settings(self) -> Settings:
        return Settings.of(
            self.method or "thosvd",
            nbhd=self.nbhd,
            anchor=self.anchor,
            transform=self.transform,
            readout=self.readout,
            optimize=self.optimize,
            iterations=self.iterations,
            tolerance=self.tolerance,
            solver=self.solver,
        )

    def request(self) -> RankRequest:
        return RankRequest.of(self.ranks, self.target_psnr, self.ratio)


OPTIONS = {option.name: option.metadata for option in dataclasses.fields(Options)}
PATH_OPTIONS = ("output", "apply", "report", "save_factors", "preview", "plot", "features")

RANKS = _GOALS
TUNING = ("nbhd", "anchor", "transform", "readout", "optimize", "iterations", "tolerance", "solver")
READING = ("variable", "axes", "bands", "nodata", "alpha", "peak")
WRITING = ("output", "format", "dtype")
REPORTING = ("report", "no_report", "json", "overwrite", "quiet")
RESOURCES = ("threads", "max_memory")
WORKERS = ("jobs", "scheduler")


def parse_options(given: Mapping[str, Any], allowed: Iterable[str]) -> dict[str, Any]:
    """Check names and values. A name may have hyphens or underscores."""
    names = list(allowed)
    parsed = {}
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in names:
            if name in OPTIONS:
                raise UsageError(f"'{key}' does not apply here; remove it")
            raise UsageError(f"unknown key '{key}'; {suggestion(name, names)}")
        if name in parsed:
            raise UsageError(f"'{key}' is given twice; remove one")
        try:
            parsed[name] = OPTIONS[name]["parse"](value)
        except UsageError as error:
            is_named = name.replace("_", "-").removesuffix("s") in str(error)
            raise UsageError(str(error) if is_named else f"{key}: {error}") from None
    return parsed


def merged(defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """`chosen` wins, also over defaults that it rules out."""
    dropped = {
        name
        for group in (_GOALS, ("report", "no_report"), WORKERS)
        if chosen.keys() & group
        for name in group
    }
    if method := METHODS.get(chosen.get("method", "")):
        if not method.nbhd:
            dropped.add("nbhd")
        if not method.is_horizontal and defaults.get("transform") == "learned":
            dropped.add("transform")
    return {name: value for name, value in defaults.items() if name not in dropped} | dict(chosen)
