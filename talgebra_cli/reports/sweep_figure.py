"""A sweep as the paper shows it, over ranks, and as is fair, over stored values."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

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
_SAME_LEVEL = 0.01


def _levels(rows: Sequence[Report], key: str = "psnr_lifted_db") -> Array:
    levels = np.array([row[key] for row in rows], float)
    return np.where(np.isfinite(levels), levels, np.nan)


def _unbeaten(levels: Array) -> Array:
    """The points, in order of size, that do better than every smaller one."""
    earlier = np.fmax.accumulate(np.append(-np.inf, levels[:-1]))
    return np.asarray(levels > earlier + _SAME_LEVEL)


def _style(rows: Sequence[Report]) -> dict[str, str]:
    """A curve's style: an optimised one is dotted, so that its plain one shows through."""
    return {"marker": "x", "linestyle": ":"} if rows[0]["iterations"] else {"marker": "."}


def _storage_panel(axes: Any, runs: Runs, samples: int) -> None:
    has_pictures = all(row["exact"] is not None for rows in runs.values() for row in rows)
    for name, rows in runs.items():
        stored = np.array([row["stored_values"] for row in rows])
        order = np.argsort(stored, kind="stable")
        levels = _levels(rows, "psnr_db" if has_pictures else "psnr_lifted_db")[order]
        best = _unbeaten(levels)
        (line,) = axes.plot(stored[order][best], levels[best], label=name, **_style(rows))
        axes.plot(stored[order], levels, ".", color=line.get_color(), alpha=0.2, markersize=4)
    axes.axvline(samples, color="grey", linestyle="--", label="the input's own size")
    axes.set(xscale="log", xlabel="stored values", title="At equal storage: the fair comparison")
    axes.set_ylabel("picture's PSNR (dB)" if has_pictures else _LIFTED)
    axes.grid(alpha=0.3)
    axes.legend()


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
                format(value, "+.1f" if is_gain else ".1f") if np.isfinite(value) else "n/a",
                color="black" if 0.3 * red + 0.6 * green + 0.1 * blue > 0.5 else "white",
                ha="center",
                va="center",
                fontsize=8,
            )
    panel.colorbar(image, ax=grid, label="gain (dB)" if is_gain else _LIFTED)


def _with_maps(
    runs: Runs, grid: Array, modes: Sequence[int], names: Sequence[str], samples: int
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
    _storage_panel(bottom.subplots(), runs, samples)
    return figure


def _with_curves(runs: Runs, ranks: Array, label: str, samples: int) -> "Figure":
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
    _storage_panel(panels[-1], runs, samples)
    return figure


def sweep_figure(
    runs: Runs, tuples: Sequence[Sequence[int]], names: Sequence[str], samples: int, title: str
) -> "Figure":
    """Draw a sweep. Every run has one row for each of `tuples`, whose modes have these names."""
    grid = np.array(tuples)
    counts = [len(set(ranks)) for ranks in grid.T]
    varied = [mode for mode, count in enumerate(counts) if count > 1] or [0]
    if len(varied) > 1 and len(grid) == np.prod(counts):
        figure = _with_maps(runs, grid, varied[:2], names, samples)
    else:
        alike = [names[mode] for mode in varied if (grid[:, mode] == grid[:, varied[0]]).all()]
        figure = _with_curves(
            runs, grid[:, varied[0]], f"rank of the {' and '.join(alike)}", samples
        )
    figure.suptitle(title, fontweight="bold")
    return figure
