"""A sweep as the paper shows it, over ranks, and as is fair, over stored values."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.reports.drawing import new_figure
from talgebra_cli.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Runs = Mapping[str, Sequence[Report]]

_LIFTED = "lifted PSNR (dB)"
_MOST_LABELLED = 8
_MOST_TICKS = 10


class Storage(NamedTuple):
    """Each method's best pictures, as stored values and PSNR, and the input's own size."""

    best: Mapping[str, Sequence[tuple[int, float]]]
    samples: int


def _levels(rows: Sequence[Report], key: str = "psnr_lifted_db") -> Array:
    levels = np.array([row[key] for row in rows], float)
    return np.where(np.isfinite(levels), levels, np.nan)


def _style(rows: Sequence[Report]) -> dict[str, str]:
    """A curve's style: an optimised one is dotted, so that its plain one shows through."""
    return {"marker": "x", "linestyle": ":"} if rows[0]["iterations"] else {"marker": "."}


def _storage_panel(axes: Any, runs: Runs, storage: Storage) -> None:
    for name, points in storage.best.items():
        stored, levels = np.array(sorted(points), float).reshape(-1, 2).T
        # A smaller picture that happens to be better also fits the larger storage.
        levels, is_exact = np.fmax.accumulate(levels), np.isposinf(levels)
        label = name + f", exact from {stored[is_exact][0]:,.0f} values" if is_exact.any() else name
        axes.plot(
            stored, np.where(np.isfinite(levels), levels, np.nan), label=label, **_style(runs[name])
        )
    axes.axvline(storage.samples, color="grey", linestyle="--", label="the input's own size")
    axes.set(xscale="log", xlabel="stored values", ylabel="picture's PSNR (dB)")
    axes.set_title("At equal storage: the fair comparison")
    axes.grid(alpha=0.3)
    axes.legend(
        title="each mark is the result of\none --ratio: 2, 5, 10, 20, ...",
        title_fontsize=8,
        fontsize=9,
    )


def _heat_maps(
    panel: Any,
    maps: Mapping[str, Array],
    ticks: Sequence[Sequence[int]],
    names: Sequence[str],
    is_gain: bool,
) -> None:
    known = np.concatenate([values[np.isfinite(values)] for values in maps.values()])
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    if is_gain:
        high = max(abs(low), abs(high), 0.01)
        low = -high
    grid = panel.subplots(1, len(maps), squeeze=False)[0]
    for axes, (title, values) in zip(grid, maps.items(), strict=True):
        colours = "RdBu_r" if is_gain else "viridis"
        image = axes.imshow(values, colours, vmin=low, vmax=high, origin="lower", aspect="auto")
        axes.set(title=title, ylabel=f"rank of the {names[0]}", xlabel=f"rank of the {names[1]}")
        for axis, ranks in zip((axes.yaxis, axes.xaxis), ticks, strict=True):
            stride = -(-len(ranks) // _MOST_TICKS)
            axis.set_ticks(
                range(0, len(ranks), stride), list(map(str, ranks[::stride])), fontsize=8
            )
        for (row, column), value in (
            np.ndenumerate(values) if max(values.shape) <= _MOST_LABELLED else ()
        ):
            red, green, blue, _ = image.cmap(image.norm(value)) if np.isfinite(value) else (1,) * 4
            axes.text(
                column,
                row,
                format(value, "+.1f" if is_gain else ".1f") if np.isfinite(value) else "exact",
                color="black" if 0.3 * red + 0.6 * green + 0.1 * blue > 0.5 else "white",
                ha="center",
                va="center",
                fontsize=8,
            )
    panel.colorbar(image, ax=grid, label="gain (dB)" if is_gain else _LIFTED)


def _with_maps(
    runs: Runs, grid: Array, modes: Sequence[int], names: Sequence[str], storage: Storage
) -> "Figure":
    others = [mode for mode in range(grid.shape[1]) if mode not in modes]
    shown = (grid[:, others] == grid[:, others].max(axis=0, initial=0)).all(axis=1)
    ticks, places = zip(
        *(np.unique(grid[shown, m], return_inverse=True) for m in modes), strict=True
    )
    maps = {}
    for name, rows in runs.items():
        maps[name] = np.full([len(ranks) for ranks in ticks], np.nan)
        maps[name][places] = _levels(rows)[shown]
    first, *later = maps
    gains = {f"gain of {name} over {first}": maps[name] - maps[first] for name in later}
    labels = [names[mode] for mode in modes]
    figure = new_figure(4.6 * max(len(maps), 2) + 1, 8.4 if gains else 4.6)
    parts: Any = figure.subfigures(2, 1) if gains else figure.subfigures(1, 2)
    top, bottom = parts
    _heat_maps(top, maps, ticks, labels, is_gain=False)
    varied = [f"rank {grid[:, m].max()} of the {names[m]}" for m in others if np.ptp(grid[:, m])]
    top.suptitle("At equal ranks" + "".join(f", with {text}" for text in varied))
    if gains:
        left, bottom = bottom.subfigures(1, 2, width_ratios=(len(gains), 1.1))
        _heat_maps(left, gains, ticks, labels, is_gain=True)
    _storage_panel(bottom.subplots(), runs, storage)
    return figure


def _with_curves(runs: Runs, ranks: Array, label: str, storage: Storage) -> "Figure":
    count = 2 + (len(runs) > 1)
    figure = new_figure(4.6 * count, 4.4)
    panels = figure.subplots(1, count)
    order = np.argsort(ranks, kind="stable")
    curves = {name: _levels(rows)[order] for name, rows in runs.items()}
    first = next(iter(curves))
    for name, levels in curves.items():
        (line,) = panels[0].plot(ranks[order], levels, label=name, **_style(runs[name]))
        if name != first:
            gain = levels - curves[first]
            panels[1].plot(
                ranks[order], gain, color=line.get_color(), label=name, **_style(runs[name])
            )
    titles = (("At equal ranks", _LIFTED), (f"Gain over {first}", "gain (dB)"))
    for axes, (title, quantity) in zip(panels[:-1], titles, strict=False):
        axes.set(title=title, xlabel=label, ylabel=quantity)
        axes.grid(alpha=0.3)
        axes.legend()
    _storage_panel(panels[-1], runs, storage)
    return figure


def sweep_figure(
    runs: Runs, tuples: Sequence[Sequence[int]], names: Sequence[str], storage: Storage, title: str
) -> "Figure":
    """Draw a sweep. Every run has one row for each of `tuples`, whose modes have these names."""
    grid = np.array(tuples)
    counts = [len(set(ranks)) for ranks in grid.T]
    varied = [mode for mode, count in enumerate(counts) if count > 1] or [0]
    if len(varied) > 1 and len(grid) == np.prod(counts):
        figure = _with_maps(runs, grid, varied[:2], names, storage)
    else:
        alike = [names[mode] for mode in varied if (grid[:, mode] == grid[:, varied[0]]).all()]
        figure = _with_curves(
            runs, grid[:, varied[0]], f"rank of the {' and '.join(alike)}", storage
        )
    figure.suptitle(title, fontweight="bold")
    return figure
