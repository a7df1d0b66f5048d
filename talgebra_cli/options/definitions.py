"""Every option, defined once for the command line and for config files. No numpy is imported."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from talgebra_cli.engine import settings as choices
from talgebra_cli.engine.kinds import KINDS
from talgebra_cli.engine.ranks.grids import parse_grid
from talgebra_cli.engine.ranks.request import parse_ranks
from talgebra_cli.engine.settings import METHODS, one_of, positive_number, whole_number
from talgebra_cli.errors import UsageError, suggestion
from talgebra_cli.options import values
from talgebra_cli.runtime.memory import parse_size

_DTYPES = tuple(
    [f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)]
    + ["float32", "float64"]
)


# Parsed values by the options' names. An option that the user left out is absent.
Given = Mapping[str, Any]


class Option(NamedTuple):
    """A flag and config key. One with no `metavar` takes no value."""

    name: str
    group: str
    metavar: str | None
    parse: Callable[[Any], Any]
    help: str
    # For an extra file that a batch names itself: what follows the output's stem.
    batch_suffix: str | None = None


def _flag(name: str, group: str, text: str) -> Option:
    return Option(name, group, None, values.parse_switch, text)


def _choice(name: str, group: str, allowed: Iterable[str], text: str) -> Option:
    return Option(name, group, "NAME", partial(one_of, name, choices=allowed), text)


def _count(name: str, group: str, text: str, least: int = 1) -> Option:
    return Option(name, group, "N", partial(whole_number, name, least=least), text)


def _path(name: str, group: str, text: str, batch_suffix: str | None = None) -> Option:
    return Option(name, group, "PATH", values.parse_path, text, batch_suffix)


_TABLE = (
    Option(
        "ranks",
        "Ranks",
        "R...",
        parse_ranks,
        "One a mode (rows, columns, bands): a number, a percentage or 'full'.",
    ),
    Option(
        "target_psnr",
        "Ranks",
        "DB",
        partial(positive_number, "target-psnr"),
        "Choose the least storage whose written picture reaches this PSNR.",
    ),
    Option(
        "ratio",
        "Ranks",
        "X",
        partial(positive_number, "ratio"),
        "Choose the best PSNR within 1/X of the image's values.",
    ),
    Option(
        "grid",
        "Ranks",
        "TERM...",
        parse_grid,
        "One term a mode: start:stop:step (stop included), a list such as 5,10,20, or one rank.",
    ),
    _flag("diagonal", "Ranks", "Pair the grid's terms instead of crossing them."),
    _choice(
        "kind",
        "Method",
        KINDS,
        "What to truncate in a set of images: pca (samples), 2dpca (columns), 2d2pca (rows and "
        "columns) or mpca (all but samples).",
    ),
    _choice(
        "method",
        "Method",
        METHODS,
        "thosvd (default), thosvd-a (nested), hosvd (no lifting) or tsvd (bands as the t-scalar); "
        "hooi, thooi and NAME-op add --optimize.",
    ),
    Option(
        "methods",
        "Method",
        "A,B",
        values.parse_methods,
        "The methods to compare (default: hosvd,thosvd).",
    ),
    Option(
        "nbhd",
        "Method",
        "RxC",
        choices.parse_nbhd,
        "The neighbourhood: 3x3 (default), 2x4, 3x3x3x3, ...",
    ),
    _choice(
        "anchor",
        "Method",
        choices.ANCHORS,
        "The pixel's place in its neighbourhood: inception (default) or center.",
    ),
    _choice(
        "transform", "Method", choices.TRANSFORMS, "fourier (default), cosine, or for tsvd learned."
    ),
    _choice(
        "readout",
        "Method",
        choices.READOUTS,
        "mean (default) averages a pixel's estimates; pixel takes its own.",
    ),
    _flag("optimize", "Method", "Refine by HOOI or THOOI sweeps."),
    _count(
        "iterations",
        "Method",
        f"At most this many sweeps (default {choices.DEFAULT_ITERATIONS}).",
        0,
    ),
    Option(
        "tolerance",
        "Method",
        "T",
        partial(positive_number, "tolerance", or_zero=True),
        f"Stop when a sweep gains less than this share of the error (default "
        f"{choices.DEFAULT_TOLERANCE:g}); 0 runs all.",
    ),
    _choice(
        "solver",
        "Method",
        choices.SOLVERS,
        "auto (default); dense never iterates; exact is dense and in float64.",
    ),
    Option(
        "variable", "Input", "NAME", values.parse_name, "The array to read from a .mat or .npz."
    ),
    Option(
        "axes",
        "Input",
        "A,B,C",
        values.parse_axes,
        "The order of an array's axes, such as bands,rows,cols.",
    ),
    Option("bands", "Input", "LIST", values.parse_bands, "The bands to read, such as 1-10,15."),
    Option(
        "nodata", "Input", "VALUE", values.parse_nodata, "Take samples of this value for nodata."
    ),
    _choice(
        "alpha",
        "Input",
        ("keep", "mask", "band"),
        "keep (default) passes alpha through; mask also leaves out transparent pixels; "
        "band approximates it.",
    ),
    _count("first", "Input", "Take only the first N images of a set."),
    Option(
        "apply",
        "Input",
        "OTHER",
        values.parse_name,
        "Project this second set on the first one's bases and mean.",
    ),
    Option(
        "peak",
        "Input",
        "VALUE",
        choices.parse_peak,
        "The PSNR's peak: a number or 'max' (default: the top of the type's range).",
    ),
    Option(
        "output",
        "Output",
        "PATH",
        values.parse_name,
        "The extension gives the format; none means a folder of bands; - is standard output.",
    ),
    Option(
        "format",
        "Output",
        "NAME",
        values.parse_name,
        "tiff, png, jpeg, bmp, pnm, envi, mat, npy, npz or folder.",
    ),
    Option(
        "dtype",
        "Output",
        "TYPE",
        partial(one_of, "dtype", choices=_DTYPES),
        "The output's type (default: the input's). Floats are neither rounded nor clipped.",
    ),
    _path("report", "Output", "Write the report here, as .json or .csv."),
    _flag("no_report", "Output", "Write no report file."),
    _flag("json", "Output", "Print JSON, one object a line, instead of the table."),
    _path("save_factors", "Output", "Keep the decomposition in this .npz file.", ".factors.npz"),
    _path(
        "preview", "Output", "Draw both pictures and the error (.png, .svg, .pdf).", ".preview.png"
    ),
    _path("plot", "Output", "Draw the sweep (.png, .svg, .pdf)."),
    _flag("picture", "Output", "Measure the picture's PSNR at every rank, however slow."),
    _path("features", "Output", "Write one row of features an image (.npy or .csv)."),
    _flag("overwrite", "Output", "Replace files that exist. The input is never replaced."),
    _flag("quiet", "Output", "Print only warnings and errors."),
    _flag("dry_run", "Output", "List the jobs and do nothing."),
    _count("tile", "Resources", "Work in tiles of N x N pixels."),
    _count("threads", "Resources", "Use at most N cores (default: all)."),
    _count("jobs", "Resources", "Run tiles or a batch's jobs in N processes."),
    Option(
        "scheduler",
        "Resources",
        "ADDRESS",
        values.parse_name,
        "Run tiles or a batch's jobs on this Dask scheduler.",
    ),
    Option(
        "max_memory",
        "Resources",
        "SIZE",
        parse_size,
        "Refuse work that needs more, such as 8G (default: what is available).",
    ),
)
OPTIONS = {option.name: option for option in _TABLE}
PATH_OPTIONS = ("apply", *(option.name for option in _TABLE if option.metavar == "PATH"))

RANKS = ("ranks", "target_psnr", "ratio")
METHOD = (
    "method",
    "nbhd",
    "anchor",
    "transform",
    "readout",
    "optimize",
    "iterations",
    "tolerance",
    "solver",
)
READING = ("variable", "axes", "bands", "nodata", "alpha", "peak")
WRITING = ("output", "format", "dtype")
REPORTING = ("report", "no_report", "json", "overwrite", "quiet")
RESOURCES = ("threads", "max_memory")
WORKERS = ("jobs", "scheduler")


def parse_options(given: Mapping[str, Any], allowed: Iterable[str]) -> dict[str, Any]:
    """Check and parse options' names and values. A name may have hyphens or underscores."""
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
            parsed[name] = OPTIONS[name].parse(value)
        except UsageError as error:
            is_named = name.replace("_", "-").removesuffix("s") in str(error)
            raise UsageError(str(error) if is_named else f"{key}: {error}") from None
    return parsed


def merged(defaults: Given, chosen: Given) -> dict[str, Any]:
    """Lay chosen options over defaults, dropping the defaults that they rule out."""
    dropped = {
        name
        for group in (RANKS, ("report", "no_report"), WORKERS)
        if chosen.keys() & group
        for name in group
    }
    if method := METHODS.get(chosen.get("method", "")):
        if not method.nbhd:
            dropped.add("nbhd")
        if not method.is_horizontal and defaults.get("transform") == "learned":
            dropped.add("transform")
    return {name: value for name, value in defaults.items() if name not in dropped} | dict(chosen)
