"""Pixels in, pixels out: the step that a whole image and a tile share."""

import math
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.footprint import working_bytes
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest, Ranks, resolve_ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import Criterion, budget_for, free_modes, solve
from talgebra_cli.images.model import Header, Pixels, Window
from talgebra_cli.images.nodata import hole_values, render
from talgebra_cli.jobs.pipeline.destination import Destination
from talgebra_cli.reports.metrics import Errors
from talgebra_cli.runtime.progress import Progress

# What a goal is assumed to need of each mode, before anything is known.
_TYPICAL_GOAL_RANK = 256


@dataclass(frozen=True)
class Recipe:
    """How an image is approximated. It can be sent to another process."""

    source: Header
    destination: Destination
    settings: Settings
    request: RankRequest
    # The picture is drawn from the stored factors, so that `reconstruct` repeats it exactly.
    keeps_factors: bool = False

    def criterion(self, shape: Shape, whose: str = "") -> Criterion | None:
        """None for a target PSNR, which needs the pixels."""
        if self.request.ranks:
            return resolve_ranks(self.request.ranks, shape, self.settings, whose)
        if self.request.ratio:
            modes = free_modes(shape, self.settings)
            return budget_for(self.request.ratio, shape, self.settings, modes)
        return None

    def memory(self, shape: Shape, criterion: Criterion | None, threads: int) -> float:
        """With the pixels as read and as written."""
        header = self.source
        widths = (
            2 * np.dtype(header.dtype).itemsize + np.dtype(self.destination.header.dtype).itemsize
        )
        has_holes = header.has_mask or header.transparent_is_nodata or header.nodata is not None
        return math.prod(shape) * widths + engine_memory(
            shape,
            self.settings,
            criterion,
            threads,
            has_holes=has_holes,
            keeps_terms=self.keeps_factors,
        )


def engine_memory(
    shape: Shape,
    settings: Settings,
    criterion: Criterion | None,
    threads: int,
    modes: list[int] | None = None,
    **needs: bool,
) -> float:
    if isinstance(criterion, tuple):
        return working_bytes(shape, settings, criterion, threads, **needs)
    modes = free_modes(shape, settings) if modes is None else modes
    ranks: Ranks = tuple(
        min(size - 1, _TYPICAL_GOAL_RANK) if mode in modes else size
        for mode, size in enumerate(shape)
    )
    # A search holds its best picture so far beside the one that it is trying.
    return working_bytes(shape, settings, ranks, threads, **needs) + 8 * math.prod(shape)


@dataclass(frozen=True, eq=False)
class Piece:
    pixels: Pixels
    errors: Errors
    approximation: Approximation


def approximate_piece(
    recipe: Recipe,
    source: Pixels,
    valid: Array | None,
    criterion: Criterion | None,
    peak: float,
    progress: Progress,
    region: Window | None = None,
) -> Piece:
    """With `region`, the rest of `source` is only there to give its edges their neighbours."""
    header = replace(recipe.source, rows=len(source.samples), columns=source.samples.shape[1])
    inner = region or header.whole
    wanted = source.cropped(inner)
    known = None if valid is None else valid[inner]
    after = recipe.destination.header
    if known is not None:
        hole_values(wanted, known, header, after)  # Fails now if the output cannot hold them.

    def finish(approximation: Approximation) -> Piece:
        if approximation.is_lossless and valid is None:
            picture = source.samples
        elif recipe.keeps_factors and not approximation.is_lossless:
            picture = approximation.decomposition.picture()
        else:
            picture = approximation.picture
        pixels = render(picture[inner], wanted, known, header, after)
        written = recipe.destination.as_read_back(pixels)
        return Piece(pixels, Errors.between(wanted.samples, written.samples, known), approximation)

    if criterion is None:
        assert recipe.request.target_psnr is not None
        is_rounded = np.dtype(after.dtype).kind != "f"
        criterion = Target(
            recipe.request.target_psnr, peak, lambda a: finish(a).errors.rmse, is_rounded
        )
    approximation = solve(
        source.samples.reshape(header.shape),
        recipe.settings,
        criterion,
        valid=None if valid is None else valid.reshape(header.shape),
        region=region,
        progress=progress,
    )
    return finish(approximation)
