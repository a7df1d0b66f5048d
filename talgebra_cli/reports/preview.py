"""Original, reconstruction and error side by side, for one image or a set."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.reports.drawing import new_figure, plain, stacked_parts
from talgebra_cli.reports.report import Report, headline
from talgebra_cli.text import as_ranges

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_SIDE = 1024
_RGB_NANOMETRES = (640, 550, 460)
_NEAR_NANOMETRES = 50
_STRETCH = (1, 99)
_SNR, _NEAR_MEAN_DB = "variance over error (dB)", 10
SHEET_COLUMNS = 10


class Thumbnails(NamedTuple):
    """The shown bands of both images, and the RMS error over all bands. Nodata is NaN."""

    first: Array
    second: Array
    error: Array


class Pair(NamedTuple):
    """Two images to draw, with their names and the bands to show."""

    first: Raster
    second: Raster
    names: tuple[str, str]
    bands: Sequence[int]


def shown_bands(header: Header, asked: Sequence[int] | None = None) -> list[int]:
    """The bands to draw: those asked for, counted from 1, or else true colour if it is known."""
    for number in asked or ():
        if number - 1 not in header.measured_at:
            raise UsageError(
                f"there is no measured band {number} to draw; --preview-bands takes "
                f"{as_ranges(header.measured_at)} here"
            )
    if asked:
        return [header.measured_at.index(number - 1) for number in asked]
    count = len(header.bands)
    colours = [band.colour for band in header.bands]
    if {"Red", "Green", "Blue"} <= set(colours):
        return [colours.index(name) for name in ("Red", "Green", "Blue")]
    known = {place: band.wavelength for place, band in enumerate(header.bands) if band.wavelength}
    wavelengths = np.array(list(known.values()))
    # Headers often leave out the unit, but micrometres and nanometres cannot be confused.
    wavelengths = wavelengths * (1000 if wavelengths.max(initial=0) < 30 else 1)
    distances = np.abs(wavelengths - np.array(_RGB_NANOMETRES)[:, None])
    if count > 2 and len(known) > 2 and distances.min(axis=1).max() <= _NEAR_NANOMETRES:
        return [list(known)[nearest] for nearest in distances.argmin(axis=1)]
    if header.photometric == "cmyk" or count in (1, 3):
        return list(range(count))
    return [0] if count == 2 else [round((count - 1) * share) for share in (0.75, 0.45, 0.15)]


def _pooled(values: Array, step: int) -> Array:
    """Means over squares, leaving out NaN."""
    sums, counts = np.nan_to_num(values), np.isfinite(values).astype(float)
    for axis in (0, 1):
        starts = np.arange(0, values.shape[axis], step)
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _mean_squares(one: Array, other: Array) -> Array:
    squares = (one - other) ** 2
    counts = np.isfinite(squares).sum(axis=2)
    return np.asarray(np.nansum(squares, axis=2) / np.where(counts, counts, np.nan))


def thumbnails(
    first: Raster,
    second: Raster,
    bands: Sequence[int],
    peak: float,
    measure: Callable[[Array, Array], Array] = _mean_squares,
) -> Thumbnails:
    """Reduce two images, in units of the peak, and the root of a measure of the two."""
    header = first.header
    step = math.ceil(max(header.rows, header.columns) / _LONGEST_SIDE)
    side = step * max(math.isqrt(2**20 // header.channels) // step, 1)
    size = (-(-header.rows // step), -(-header.columns // step))
    planes = np.empty((*size, 2 * len(bands) + 1))

    def with_gaps(pixels: Pixels, header: Header) -> Array:
        valid = valid_samples(pixels, header)
        known = pixels.samples if valid is None else np.where(valid, pixels.samples, np.nan)
        return known.astype(np.float64) / peak

    for window in header.tiles(side, side):
        one, other = (with_gaps(raster.read(window), raster.header) for raster in (first, second))
        error = measure(one, other)
        place = tuple(slice(span.start // step, -(-span.stop // step)) for span in window)
        planes[place] = _pooled(np.dstack([one[..., bands], other[..., bands], error]), step)
    return Thumbnails(
        planes[..., : len(bands)], planes[..., len(bands) : -1], np.sqrt(planes[..., -1])
    )


def _is_photograph(header: Header) -> bool:
    is_colour = (header.photometric, len(header.bands)) in (("rgb", 3), (None, 3), ("cmyk", 4))
    return is_colour and header.dtype == "uint8" and not header.maximum


def _displayed(pictures: Thumbnails, header: Header, peak: float) -> list[Array]:
    """Both pictures as RGBA, with the first one's stretch and nodata transparent."""
    low, high = np.zeros(1), np.full(1, 255 / peak)
    known = pictures.first[np.isfinite(pictures.first).all(axis=2)]
    if len(known) and not _is_photograph(header):
        low, high = np.percentile(known, _STRETCH, axis=0)
        low, high = np.where(high > low, (low, high), (known.min(axis=0), known.max(axis=0)))
    shown = []
    for picture in (pictures.first, pictures.second):
        colours = np.clip(
            np.nan_to_num((picture - low) / np.where(high > low, high - low, 1)), 0, 1
        )
        if colours.shape[2] == 4:
            colours = (1 - colours[..., :3]) * (1 - colours[..., 3:4])
        elif header.photometric == "white-is-zero":
            colours = 1 - colours
        colours = np.broadcast_to(colours, (*colours.shape[:2], 3))
        shown.append(np.dstack([colours, np.isfinite(picture).any(axis=2)]))
    return shown


def _error_scale(error: Array) -> dict[str, Any]:
    """The colour scale of an error map, on which a few outliers do not darken the rest."""
    known = error[np.isfinite(error)]
    top = (np.percentile(known, 99.5) or known.max()) if known.size else 0
    return {"cmap": "magma", "vmin": 0, "vmax": top or 1}


def _draw_by_band(axes: Any, header: Header, values: Sequence[float | None], label: str) -> None:
    levels = np.array(values, float)
    levels[~np.isfinite(levels)] = np.nan
    places = [band.wavelength for band in header.joined().bands if band.wavelength is not None]
    units = f" ({plain(header.wavelength_units)})" if header.wavelength_units else ""
    name = f"wavelength{units}"
    if len(places) != len(levels) or places != sorted(places):
        places, name = list(range(1, len(levels) + 1)), "band"
    if len(levels) <= 8 and name == "band":
        bars = axes.bar(places, np.nan_to_num(levels), width=0.5, tick_label=list(map(str, places)))
        undefined = "exact or empty" if "(dB)" in label else "none"
        axes.bar_label(bars, [undefined if np.isnan(v) else f"{v:.4g}" for v in levels])
        axes.margins(y=0.2)
        axes.set_xlim(np.mean(places) - 4.5, np.mean(places) + 4.5)
    else:
        axes.plot(places, levels, marker="." if len(levels) < 250 else None, linewidth=1)
        axes.grid(alpha=0.3)
    if label == _SNR and (levels < _NEAR_MEAN_DB).any():
        axes.axhline(0, color="tab:red", linestyle="--", label="no better than the band's mean")
        axes.legend(fontsize=8)
    axes.set(xlabel=name, ylabel=label)


def _side_by_side(
    pair: Pair,
    pictures: Thumbnails,
    peak: float,
    third_title: str,
    third: Array,
    curves: Mapping[str, Sequence[float | None]],
) -> "Figure":
    """Two pictures and a third, which is a map or in colour, above some figures by band."""
    header = pair.first.header
    shape = min(max(header.rows / header.columns, 0.3), 1.6)
    figure = new_figure(13, 3.9 * shape + 3.1)
    top, bottom = stacked_parts(figure, (3.9 * shape + 0.7, 2.1))
    panels = top.subplots(1, 3, sharex=True, sharey=True)
    placing: dict[str, Any] = {
        "extent": (0, header.columns, header.rows, 0),
        "aspect": "equal" if 0.1 < header.rows / header.columns < 10 else "auto",
    }
    bands = ", ".join(str(header.measured_at[band] + 1) for band in pair.bands)
    how = f"\nband{'s' * (',' in bands)} {bands}"
    if not _is_photograph(header):
        how += ", stretched"
    elif list(pair.bands) == list(range(len(header.bands))):
        how = ""
    for axes, picture, name in zip(
        panels, _displayed(pictures, header, peak), pair.names, strict=False
    ):
        axes.imshow(picture, **placing)
        axes.set_title(plain(name) + how, fontsize=10)
    for axes in panels:
        # Hatching shows through where there is no data; plain white could be a bright pixel.
        axes.patch.set(hatch="////", edgecolor="0.8")
    panels[2].set_title(third_title, fontsize=10)
    shown = panels[2].imshow(third, **_error_scale(third), **placing)
    if third.ndim == 2:
        top.colorbar(shown, cax=panels[2].inset_axes((1.03, 0, 0.04, 1)), extend="max")
    for axes, label in zip(bottom.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
        _draw_by_band(axes, header, curves[label], label)
    return figure


def preview_figure(pair: Pair, report: Report) -> "Figure":
    """Two images, their difference, and the PSNR and SNR by band."""
    peak = report["peak"]
    title = "error" + ", RMS over the bands" * (len(pair.first.header.bands) > 1)
    pictures = thumbnails(pair.first, pair.second, pair.bands, peak)
    curves = {"PSNR (dB)": report["psnr_per_band_db"], _SNR: report["snr_per_band_db"]}
    figure = _side_by_side(pair, pictures, peak, title, pictures.error * peak, curves)
    figure.suptitle(headline(report))
    return figure


def denoising_figure(pair: Pair, report: Report) -> "Figure":
    """An image before and after, what was removed, and the noise by band."""
    pictures = thumbnails(pair.first, pair.second, pair.bands, 1)
    removed = pictures.first - pictures.second
    is_known, removed = np.isfinite(removed), np.nan_to_num(removed)
    spreads = np.sqrt((removed**2).sum(axis=(0, 1)) / np.maximum(is_known.sum(axis=(0, 1)), 1))
    colours = np.clip(0.5 + removed / np.where(spreads, 6 * spreads, 1), 0, 1)[..., :3]
    third = np.dstack([np.broadcast_to(colours, (*colours.shape[:2], 3)), is_known.any(axis=2)])
    curves = {
        "noise (standard deviation)": report["sigma_per_band"],
        "input's signal to noise (dB)": report["snr_per_band_db"],
    }
    title = "removed from these bands, stretched\nit should show nothing of the scene"
    return _side_by_side(pair, pictures, 1, title, third, curves)


def filling_figure(pair: Pair, report: Report) -> "Figure":
    """An image before and after, and where it was filled."""
    pictures = thumbnails(
        pair.first,
        pair.second,
        pair.bands,
        1,
        lambda one, other: np.mean(np.isnan(one) & ~np.isnan(other), axis=2),
    )
    share = 100 / math.prod(pair.first.header.shape[:2])
    curves = {"filled (%)": [count * share for count in report["filled_per_band"]]}
    return _side_by_side(pair, pictures, 1, "bands filled (%)", 100 * pictures.error**2, curves)


def contact_sheet(
    members: Sequence[Thumbnails], header: Header, names: Sequence[str], report: Report
) -> "Figure":
    """The first images of a set, and how the PSNR is spread over all of it."""
    peak, image_psnrs = report["peak"], report["psnr_per_image_db"]
    tall = Thumbnails(*map(np.vstack, zip(*members, strict=True)))
    rows = [*_displayed(tall, header, peak), tall.error * peak]
    height = 1.2 * min(max(header.rows / header.columns, 0.4), 2)
    figure = new_figure(max(1.25 * len(members) + 1.3, 8), 3 * height + 3)
    top, bottom = stacked_parts(figure, (3 * height + 0.6, 2))
    grid = top.subplots(3, len(members), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for panels, row, label in zip(
        grid, rows, ("original", "reconstruction", "RMS error"), strict=True
    ):
        panels[0].set_ylabel(label, fontsize=9)
        for axes, picture in zip(panels, np.split(row, len(members)), strict=True):
            shown = axes.imshow(picture, **_error_scale(rows[2]))
    top.colorbar(shown, cax=grid[2, -1].inset_axes((1.08, 0, 0.08, 1)), extend="max")
    for axes, name, level in zip(grid[0], names, image_psnrs, strict=False):
        figure_text = (
            f"{level:.1f} dB" if math.isfinite(level) else "exact" if level > 0 else "empty"
        )
        axes.set_title(f"{plain(name[-16:])}\n{figure_text}", fontsize=8)
    levels = [level for level in image_psnrs if math.isfinite(level)]
    spread = bottom.subplots()
    spread.hist(levels, bins=min(60, max(len(levels) // 4, 5)))
    spread.set(xlabel="PSNR of each image (dB)", ylabel=f"images, of {len(image_psnrs):,}")
    figure.suptitle(headline(report))
    return figure
