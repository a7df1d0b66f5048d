"""Approximate an image by HOSVD, THOSVD or THOOI."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.engine.approximation import Approximation, Statistics, pooled
from talgebra_cli.engine.footprint import working_bytes
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest, resolve_ranks, within_bands
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import Budget, Criterion, criterion_for, solve
from talgebra_cli.engine.svd import needs_all_digits
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import size_of
from talgebra_cli.images.model import Pixels
from talgebra_cli.images.nodata import hole_values, render
from talgebra_cli.jobs import factor_file
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Block, EachBlock, Operation, Plan
from talgebra_cli.reports import cautions
from talgebra_cli.reports.fields import lifted_fields, method_fields, picture_fields
from talgebra_cli.reports.metrics import Errors
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.progress import Progress


class Measures(NamedTuple):
    errors: Errors
    spreads: BandStatistics
    statistics: Statistics


@dataclass(frozen=True)
class Approximate(Operation[Measures]):
    """A method at ranks or under a goal, which then holds for each tile."""

    settings: Settings
    request: RankRequest
    save_factors: Path | None = None
    notes: Sequence[str] = ()
    normalize: bool = False
    # The whole image's, once it is surveyed.
    normalization: Normalization | None = None

    def __post_init__(self) -> None:
        if self.save_factors and self.save_factors.suffix.lower() != ".npz":
            raise UsageError(f"the factors {self.save_factors} need the extension .npz")

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def label(self) -> str:
        return f"{self.name}_{self.request.label}"

    @property
    def choices(self) -> Mapping[str, Any]:
        return dataclasses.asdict(self.settings)

    @property
    def margins(self) -> tuple[int, int]:
        # Every neighbourhood with a pixel of the tile then holds real pixels alone.
        return self.settings.reach(0), self.settings.reach(1)

    @property
    def outputs(self) -> Mapping[str, Path]:
        return {"factors": self.save_factors} if self.save_factors else {}

    def check_tiles(self) -> None:
        if self.save_factors:
            raise UsageError(
                "--save-factors cannot work with --tile, which has no one decomposition; drop one"
            )

    def tile_advice(self, side: int) -> str:
        is_high = any(
            word.isdigit() and int(word) >= side for word in (self.request.ranks or ())[:2]
        )
        return super().tile_advice(side) + f" with ranks below {side}" * is_high

    def _request(self, plan: Plan) -> RankRequest:
        ranks = self.request.ranks
        return replace(self.request, ranks=ranks and within_bands(ranks, *plan.source.band_counts))

    def check(self, plan: Plan) -> None:
        whose = f" of a {plan.tile} x {plan.tile} tile" if plan.tile else ""
        criterion_for(
            self._request(plan),
            plan.source.tile_shape(plan.tile),
            self.settings,
            whose,
            normalize=self.normalize,
        )

    def _criterion(
        self, plan: Plan, inner: Sequence[int], outer: Sequence[int]
    ) -> Criterion | None:
        """A block's ranks or storage budget; None for a target PSNR.

        A percentage is of a tile's own size. A rank that fills the tile covers its margins too.
        """
        if plan.tile and self.request.ratio:
            share = self.normalize * 2 / (plan.source.rows * plan.source.columns)
            return Budget(math.prod(inner) / self.request.ratio - math.prod(inner) * share)
        if not (plan.tile and self.request.ranks):
            return criterion_for(
                self._request(plan), inner, self.settings, normalize=self.normalize
            )
        words = list(self._request(plan).ranks or ())
        for mode, word in enumerate(words[:2]):
            words[mode] = str(min(int(word), inner[mode])) if word.isdigit() else word
        sizes = zip(resolve_ranks(words, inner, self.settings), inner, outer, strict=True)
        return tuple(whole if rank >= size else rank for rank, size, whole in sizes)

    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        source, written = plan.source, plan.destination.header
        widths = 2 * np.dtype(source.dtype).itemsize + np.dtype(written.dtype).itemsize
        widths += 24 * self.normalize
        return math.prod(outer) * widths + working_bytes(
            tuple(outer),
            self.settings,
            self._criterion(plan, inner, outer),
            threads,
            has_holes=source.may_have_holes,
            may_deflate=needs_all_digits(np.dtype(source.dtype), self.settings),
            keeps_terms=bool(self.save_factors),
        )

    def survey(self, plan: Plan, each_block: EachBlock, feedback: Feedback) -> Self:
        if not self.normalize:
            return self
        spreads = functools.reduce(operator.add, each_block("surveying", Block.spreads))
        return replace(self, normalization=Normalization.of(spreads))

    def compute(self, plan: Plan, block: Block, progress: Progress) -> tuple[Pixels, Measures]:
        source, valid, inner, _ = block
        header = replace(plan.source, rows=len(source.samples), columns=source.samples.shape[1])
        wanted, known = source.cropped(inner), None if valid is None else valid[inner]
        written, shape = plan.destination.header, (*size_of(inner), *header.shape[2:])
        if known is not None:
            hole_values(wanted, known, header, written)  # Fails now if the output cannot hold them.

        def finish(approximation: Approximation) -> tuple[Pixels, Errors]:
            if approximation.is_lossless and valid is None:
                picture = source.samples
            elif self.save_factors and not approximation.is_lossless:
                # Drawn from the stored factors, so that `reconstruct` repeats it exactly.
                picture = approximation.decomposition.picture()
            else:
                picture = approximation.picture
            pixels = render(picture[inner], wanted, known, header, written)
            read_back = plan.destination.as_read_back(pixels)
            return pixels, Errors.between(wanted.samples, read_back.samples, known)

        criterion = self._criterion(plan, shape, header.shape) or Target(
            self.request.target_psnr or 0,
            plan.peak,
            lambda approximation: finish(approximation)[1].rmse,
            is_rounded=np.dtype(written.dtype).kind != "f",
        )
        approximation = solve(
            source.samples.reshape(header.shape),
            self.settings,
            criterion,
            valid=None if valid is None else valid.reshape(header.shape),
            region=None if inner == header.whole else inner,
            normalization=self.normalization,
            progress=progress,
            needs_bases=bool(self.save_factors),
        )
        pixels, errors = finish(approximation)
        statistics = approximation.statistics
        if self.save_factors:
            method = method_fields(self.settings, statistics) | {"normalize": self.normalize}
            terms = approximation.decomposition
            stored = factor_file.Stored(header, written.dtype, method, terms, source, valid)
            factor_file.save(plan.files["factors"], stored)
        statistics = replace(statistics, ranks=tuple(map(min, statistics.ranks, shape)))
        return pixels, Measures(errors, block.spreads(), statistics)

    def report(self, plan: Plan, measures: Sequence[Measures], feedback: Feedback) -> Report:
        errors = functools.reduce(operator.add, (block.errors for block in measures))
        spreads = functools.reduce(operator.add, (block.spreads for block in measures))
        statistics = measures[0].statistics
        samples, ratio = math.prod(plan.source.shape), self.request.ratio
        if plan.tile:
            statistics = pooled([block.statistics for block in measures])
            if self.normalization:
                # Every tile has counted the one set of means and deviations.
                repeated = (len(measures) - 1) * self.normalization.stored_values
                statistics = replace(statistics, stored_values=statistics.stored_values - repeated)
            if ratio and statistics.stored_values * ratio > samples:
                feedback.warn(
                    f"the edge tiles are too small for ratio {ratio:g}; "
                    "use a --tile that divides the sides"
                )
        remedy = "keep more" if self.normalize else "--normalize weighs every band alike"
        feedback.warn(
            *cautions.on_picture(
                errors, spreads, plan.source, plan.peak, self.request.target_psnr, remedy
            )
        )
        return {
            **method_fields(self.settings, statistics),
            "normalize": self.normalize,
            "target_psnr": self.request.target_psnr,
            "ratio": ratio,
            "tile": plan.tile,
            **picture_fields(errors, plan.peak),
            "snr_per_band_db": errors.snr_per_band(spreads),
            "valid_samples": errors.count,
            **lifted_fields(statistics, plan.peak, samples),
            "factors": self.save_factors and str(self.save_factors),
            "factors_bytes": self.save_factors and plan.files["factors"].stat().st_size,
        }
