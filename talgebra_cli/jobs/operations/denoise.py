"""Remove an image's noise, with one estimate of it and one band factor for the whole scene."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from talgebra_cli.arrays import Array, in_any_band, row_spans
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels
from talgebra_cli.images.nodata import render
from talgebra_cli.jobs.operations.restoring import Restoring
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Block, EachBlock, Plan
from talgebra_cli.reports.preview import Pair, denoising_figure
from talgebra_cli.reports.report import Report
from talgebra_cli.restoration.denoising import Bands, Moments, Subspace, denoised
from talgebra_cli.restoration.holes.inpainting import filled
from talgebra_cli.restoration.noise import Blocks, sampled_blocks
from talgebra_cli.runtime.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_A_SAMPLE, _BYTES_A_PIXEL = 40, 400
_MANY_HOLES = 0.15


class Spread(NamedTuple):
    """By band, the valid samples' count, and their sum and squares about a common centre."""

    counts: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, block: Block, centres: Array) -> "Spread":
        totals, samples = np.zeros((3, len(centres))), block.pixels.samples
        for span in row_spans(samples.shape):
            known = np.ones(samples[span].shape, bool) if block.valid is None else block.valid[span]
            values = np.where(known, samples[span], centres) - centres
            totals += [part.sum(axis=(0, 1)) for part in (known, values, values * values)]
        return cls(*totals)


def _without_holes(block: Block) -> Array:
    samples = block.pixels.samples
    return samples if block.valid is None else filled(samples, block.valid)[0]


def _blocks(pixels: int, block: Block) -> Blocks:
    block = block.without_margins()
    image = _without_holes(block)
    return sampled_blocks(image, block.valid, image.shape[0] * image.shape[1] / pixels)


def _moments(bands: Bands, block: Block) -> Moments:
    block = block.without_margins()
    has_data = None if block.valid is None else in_any_band(block.valid)
    return Moments.of(bands.whitened(_without_holes(block)), has_data)


class _Scene(NamedTuple):
    bands: Bands
    subspace: Subspace
    centres: Array


@dataclass(frozen=True)
class Denoise(Restoring[Spread]):
    """`sigma` is the noise's standard deviation, for all bands or for each."""

    sigma: Sequence[float] | None = None
    scene: _Scene | None = None

    name = "denoise"
    label = "denoised"
    margins = (32, 32)

    def _levels(self, header: Header) -> Array | None:
        if self.sigma is None:
            return None
        measured, every = header.band_counts
        if len(self.sigma) not in (1, measured, every):
            raise UsageError(
                f"--sigma has {len(self.sigma)} values for {every} bands; give one, or one a band"
            )
        levels = np.array(self.sigma, float)
        return levels[header.measured_at] if len(levels) == every else np.resize(levels, measured)

    def check(self, plan: Plan) -> None:
        self._levels(plan.source)

    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        return math.prod(outer) * _BYTES_A_SAMPLE + outer[0] * outer[1] * _BYTES_A_PIXEL

    def survey(self, plan: Plan, each_block: EachBlock, feedback: Feedback) -> Self:
        sample = functools.partial(_blocks, plan.source.rows * plan.source.columns)
        blocks = Blocks.joined(each_block("estimating the noise", sample))
        bands = Bands.of(blocks, self._levels(plan.source))
        subspace = Subspace(np.zeros(0), np.zeros((0, 0)))
        if len(bands.noisy):
            subspace = Subspace.of(each_block("band factor", functools.partial(_moments, bands)))
        centres = np.median(blocks.means, axis=0) if len(blocks.means) else blocks.means.sum(axis=0)
        if (
            self.sigma is None
            and len(bands.noisy)
            and blocks.shares[:, bands.noisy].mean() < 1 - _MANY_HOLES
        ):
            feedback.warn("with so many holes the noise may be underestimated; --sigma sets it")
        return replace(self, scene=_Scene(bands, subspace, centres))

    def compute(self, plan: Plan, block: Block, progress: Progress) -> tuple[Pixels, Spread]:
        assert self.scene is not None
        clean = denoised(_without_holes(block), self.scene.bands, self.scene.subspace, progress)
        own = block.without_margins()
        pixels = render(
            clean[block.inner], own.pixels, own.valid, plan.source, plan.destination.header
        )
        return pixels, Spread.of(own, self.scene.centres)

    def report(self, plan: Plan, measures: Sequence[Spread], feedback: Feedback) -> Report:
        assert self.scene is not None
        bands, (counts, sums, squares) = self.scene.bands, np.sum(measures, axis=0)
        offsets = sums / np.maximum(counts, 1)
        levels = bands.levels(self.scene.centres + offsets)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = 10 * np.log10(np.maximum((squares / counts - offsets**2) / levels**2 - 1, 0))
        if quiet := int(np.count_nonzero(levels == 0)):
            feedback.note(
                f"left as they are, being empty, constant or free of noise: {quiet} of "
                f"{len(levels)} bands"
            )
        return {
            "sigma": self.sigma and list(self.sigma),
            "tile": plan.tile,
            "noise_model": "poisson-gaussian" if bands.noise.growths.any() else "gaussian",
            "sigma_per_band": levels.tolist(),
            "snr_per_band_db": ratios.tolist(),
            "components": self.scene.subspace.factor.shape[1],
            "valid_samples": int(counts.sum()),
        }

    def preview(self, pair: Pair, report: Report) -> "Figure":
        return denoising_figure(pair, report)
