"""Fill an image's gaps, and leave alone what is no part of the scene."""

import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from talgebra_cli.arrays import Array, in_any_band
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Band, Header, Window, overlap, size_of
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import render, taken_for_holes
from talgebra_cli.jobs.operations.restoring import Restoring
from talgebra_cli.jobs.pipeline.destination import Destination, OutputRequest
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Block, EachBlock, Plan
from talgebra_cli.reports.metrics import ValueRange
from talgebra_cli.reports.preview import Pair, filling_figure
from talgebra_cli.reports.report import Report
from talgebra_cli.restoration.holes import collar as gaps
from talgebra_cli.restoration.holes.inpainting import Spectra, filled
from talgebra_cli.runtime.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_A_SAMPLE, _BYTES_A_PIXEL = 64, 600


class Measures(NamedTuple):
    """A block's place and its filled samples as deflated bits, with counts."""

    window: Window
    bits: bytes
    filled_by_band: Array
    # The samples filled where no band had data; those left in the collar, and too far from data.
    counts: Array

    def mask(self) -> Array:
        shape = (*size_of(self.window), len(self.filled_by_band))
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.bits), np.uint8))
        return bits[: math.prod(shape)].reshape(shape)


class _Found(NamedTuple):
    origin: gaps.Origin
    outline: gaps.Outline
    counts: Array
    value_range: ValueRange
    spectra: Spectra | None


def _valid(block: Block) -> Array:
    return np.ones(block.pixels.samples.shape, bool) if block.valid is None else block.valid


def _survey(is_tiled: bool, block: Block) -> _Found:
    block = block.without_margins()
    samples, valid = block.pixels.samples, _valid(block)
    return _Found(
        block.origin,
        gaps.Outline.of(in_any_band(valid), block.origin),
        np.count_nonzero(valid, axis=(0, 1)),
        ValueRange.of(samples, block.valid),
        filled(samples, valid)[1] if is_tiled else None,
    )


def _depths(outline: gaps.Outline, block: Block) -> Array:
    return gaps.depths(in_any_band(_valid(block)), outline, block.origin, block.inner)


def _spectra(found: Sequence[_Found], counts: Array) -> Spectra | None:
    """A scene's spectra from its tiles', if it has tiles."""
    parts = [(part.counts, part.spectra) for part in found if part.spectra is not None]
    if not parts:
        return None
    # A tile that lacks a band would make that band seem unlike the others.
    whole = [part for part in parts if ((part[0] > 0) == (counts > 0)).all()] or parts
    weights = np.array([own for own, _ in whole])
    sums = np.sum([own.max() * spectra.means for own, spectra in whole], axis=0)
    means = sums / np.maximum((weights.max(axis=1)[:, None] * (weights > 0)).sum(axis=0), 1)
    return Spectra(means, np.sum([spectra.covariance for _, spectra in whole], axis=0))


class _Scene(NamedTuple):
    outline: gaps.Outline
    has_collar: bool
    # The valid samples of each band.
    counts: Array
    value_range: ValueRange
    spectra: Spectra | None


def _written(
    plan: Plan, picture: Array, source: Pixels, valid: Array, wanted: Array, blind: Array
) -> Pixels:
    """The source with its `wanted` samples from the picture. `blind` pixels had no band at all."""
    before, after = plan.source, plan.destination.header
    samples, alpha, mask, untouched = render(picture, source, valid | wanted, before, after)
    if after.dtype == before.dtype:
        # Not every 64-bit integer survives float64.
        np.copyto(samples, source.samples, where=valid & ~taken_for_holes(source.samples, after))
    if mask is not None:
        mask = mask | (wanted if mask.shape[2] > 1 else blind)
    if alpha is not None and before.transparent_is_nodata:
        opaque = 1 if before.dtype[0] == "f" else before.maximum or np.iinfo(before.dtype).max
        alpha = np.where(blind, opaque, alpha)
    return Pixels(samples, alpha, mask, untouched)


def _mask_image(header: Header, measures: Sequence[Measures]) -> Raster:
    """An image that is 1 where a sample was filled."""
    unpacked = functools.lru_cache(4)(lambda index: measures[index].mask())

    def read(window: Window) -> Pixels:
        mask = np.zeros((*size_of(window), header.band_counts[1]), np.uint8)
        for index, tile in enumerate(measures):
            if shared := overlap(window, tile.window):
                target, source = shared
                mask[target[0], target[1], header.measured_at] = unpacked(index)[*source]
        return Pixels(mask)

    bands = tuple(Band(band.name) for band in header.joined().bands)
    own = Header("tiff", header.rows, header.columns, "uint8", bands, place=header.place)
    return Raster(replace(own, is_compressed=True, photometric="grey"), read)


@dataclass(frozen=True)
class Fill(Restoring[Measures]):
    """Pixels further than `max_distance` from any data stay as they are."""

    max_distance: int = gaps.DEFAULT_DISTANCE
    save_mask: Path | None = None
    scene: _Scene | None = None

    name = "fill"
    label = "filled"

    @property
    def margins(self) -> tuple[int, int]:
        return (2 * self.max_distance + 16,) * 2

    @property
    def outputs(self) -> Mapping[str, Path]:
        return {"mask": self.save_mask} if self.save_mask else {}

    def _mask_destination(self, plan: Plan) -> Destination:
        if self.save_mask and self.save_mask.suffix.lower() not in (
            ".tif",
            ".tiff",
            ".png",
            ".npy",
        ):
            raise UsageError(f"the mask {self.save_mask} needs the extension .tif, .png or .npy")
        header = _mask_image(plan.source, ()).header
        return Destination.plan(header, OutputRequest(str(self.save_mask)), "")

    def check(self, plan: Plan) -> None:
        if self.save_mask:
            self._mask_destination(plan)

    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        pixels = min(outer[0], plan.source.rows) * min(outer[1], plan.source.columns)
        return pixels * (len(plan.source.bands) * _BYTES_A_SAMPLE + _BYTES_A_PIXEL)

    def survey(self, plan: Plan, each_block: EachBlock, feedback: Feedback) -> Self:
        found = each_block("surveying", functools.partial(_survey, bool(plan.tile)))
        parts = [(part.origin, part.outline) for part in found]
        outline = gaps.Outline.joined(parts, plan.source.shape[:2])
        depths = np.max(each_block("outlining", functools.partial(_depths, outline)), axis=0)
        counts = np.sum([part.counts for part in found], axis=0)
        value_range = functools.reduce(ValueRange.__or__, (part.value_range for part in found))
        scene = _Scene(
            outline, gaps.has_collar(outline, *depths), counts, value_range, _spectra(found, counts)
        )
        return replace(self, scene=scene)

    def compute(self, plan: Plan, block: Block, progress: Progress) -> tuple[Pixels, Measures]:
        assert self.scene is not None
        scene, valid = self.scene, _valid(block)
        has_data, is_live = in_any_band(valid), scene.counts > 0
        domain, collar = gaps.fillable(
            has_data, scene.outline, block.origin, self.max_distance, scene.has_collar
        )
        own, inner = block.without_margins(), block.inner
        source, known = own.pixels, valid[inner]
        wanted = ~known & domain[inner][..., None] & is_live
        if wanted.any():
            picture = filled(block.pixels.samples, valid, domain, scene.spectra, progress)[0][inner]
            np.clip(picture, scene.value_range.low, scene.value_range.high, out=picture)
        else:
            picture = np.where(known, source.samples, 0)
        blind = domain[inner] & ~has_data[inner]
        pixels = _written(plan, picture, source, known, wanted, blind[..., None])
        left = collar[inner].sum(), (~domain & ~collar)[inner].sum()
        return pixels, Measures(
            block.window,
            zlib.compress(np.packbits(wanted).tobytes(), 1),
            np.count_nonzero(wanted, axis=(0, 1)),
            np.array([blind.sum(), *left]) * is_live.sum(),
        )

    def report(self, plan: Plan, measures: Sequence[Measures], feedback: Feedback) -> Report:
        assert self.scene is not None
        header, counts = plan.source, self.scene.counts
        by_band = np.sum([tile.filled_by_band for tile in measures], axis=0)
        blind, collar, distant = np.sum([tile.counts for tile in measures], axis=0).tolist()
        holes = header.rows * header.columns * len(counts) - int(counts.sum())
        if not holes:
            feedback.warn("there is no nodata to fill; if a value marks the gaps, pass --nodata")
        if self.save_mask:
            kind = self._mask_destination(plan).format
            kind.save(_mask_image(header, measures), [plan.files["mask"]])
        return {
            "max_distance": self.max_distance,
            "tile": plan.tile,
            "valid_samples": int(counts.sum()),
            "filled_samples": int(by_band.sum()),
            "filled_per_band": by_band.tolist(),
            "interpolated_samples": blind,
            "unfilled_samples": holes - int(by_band.sum()),
            "collar_samples": collar,
            "distant_samples": distant,
            "empty_bands": [header.measured_at[band] + 1 for band in np.flatnonzero(counts == 0)],
            "mask": self.save_mask and str(self.save_mask),
        }

    def preview(self, pair: Pair, report: Report) -> "Figure":
        return filling_figure(pair, report)
