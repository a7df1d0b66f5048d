"""Compress an image into a .thz file at a stated quality or size."""

import functools
import io
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.checks import positive_number
from talgebra_cli.codec import container
from talgebra_cli.codec.encoder import BlockEncoder
from talgebra_cli.codec.goals import BOUND, ERROR, SIZE, Forecast, Goal, shared_step
from talgebra_cli.codec.packing import number
from talgebra_cli.engine.ranks.goals import UnreachableGoalError
from talgebra_cli.errors import UsageError
from talgebra_cli.images.formats import thz
from talgebra_cli.images.formats.table import FORMATS
from talgebra_cli.images.header import Header, size_of
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import taken_for_holes, valid_samples
from talgebra_cli.jobs.pipeline.destination import Destination, OutputRequest, check_stream
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Block, EachBlock, Operation, Plan
from talgebra_cli.reports import cautions
from talgebra_cli.reports.fields import picture_fields
from talgebra_cli.reports.metrics import Errors
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.memory import format_size
from talgebra_cli.runtime.progress import Progress

_LOSSLESS = Goal(BOUND, 0)
# Peak bytes for each sample of a block, in its copies as components, subbands and trials.
_BYTES_A_SAMPLE = 48


@dataclass(frozen=True)
class Quality:
    """Exactly one of: a PSNR to reach, a ratio of bytes to keep, or a largest error."""

    target_psnr: float | None = None
    ratio: float | None = None
    max_error: float | None = None

    @classmethod
    def of(cls, target_psnr: Any = None, ratio: Any = None, max_error: Any = None) -> "Quality":
        if sum(value is not None for value in (target_psnr, ratio, max_error)) != 1:
            raise UsageError(
                "give exactly one of --target-psnr (as in --target-psnr 45), --ratio and "
                "--max-error"
            )
        return cls(
            None if target_psnr is None else positive_number("target-psnr", target_psnr),
            None if ratio is None else positive_number("ratio", ratio),
            None if max_error is None else positive_number("max-error", max_error, or_zero=True),
        )


class Measures(NamedTuple):
    errors: Errors
    spreads: BandStatistics
    size: int


def _encoders(header: Header, block: Block, keeps_hidden: bool) -> Iterator[BlockEncoder]:
    """One encoder for each group of a tile's bands."""
    reach = np.s_[block.inner[0].start :, block.inner[1].start :]
    pixels, valid = block.pixels.cropped(reach), None if block.valid is None else block.valid[reach]
    samples = pixels.samples
    if valid is not None and (pixels.mask is not None or header.transparent_is_nodata):
        plain = valid_samples(Pixels(samples), replace(header, transparent_is_nodata=False))
        hidden = ~valid if plain is None else ~valid & plain
        if keeps_hidden:
            valid = plain
        elif hidden.any():
            # What lies under a mask is no data, and one value for all of it costs nothing.
            samples = np.where(hidden, samples[hidden][0], samples)
    for group in container.band_groups(len(header.bands)):
        own = replace(header, bands=header.bands[group])
        misread = None if own.nodata is None else functools.partial(taken_for_holes, header=own)
        known = None if valid is None or valid[..., group].all() else valid[..., group]
        yield BlockEncoder(samples[..., group], known, size_of(block.inner), misread)


def _passed_through(block: Block) -> list[bytes]:
    """A tile's sections after its samples: alpha, the untouched bands and the mask, exactly."""
    pixels, sections = block.pixels.cropped(block.inner), []
    for array in (part for part in (pixels.alpha, pixels.untouched) if part is not None):
        for group in container.band_groups(array.shape[2]):
            finite: Array = np.isfinite(array[..., group])
            encoder = BlockEncoder(
                array[..., group], None if finite.all() else finite, array.shape[:2]
            )
            sections.append(encoder.encode(_LOSSLESS))
    return sections + thz.mask_section(pixels.mask)


class _Survey(NamedTuple):
    valid_samples: int
    forecasts: list[Forecast]
    passed_bytes: int


def _survey(header: Header, quality: Quality, is_one_block: bool, block: Block) -> _Survey:
    count = (
        block.pixels.samples[block.inner].size
        if block.valid is None
        else int(block.valid[block.inner].sum())
    )
    forecasts = [] if is_one_block else [each.forecast for each in _encoders(header, block, False)]
    return _Survey(
        count, forecasts, len(container.tile_bytes(_passed_through(block))) if quality.ratio else 0
    )


def _size_at(header: Header, step: float, block: Block) -> int:
    return sum(encoder.size_at(step) for encoder in _encoders(header, block, False))


@dataclass(frozen=True)
class Compress(Operation[Measures]):
    """Tiles that decode on their own, at one quality."""

    quality: Quality
    # What each block must achieve, once the image is surveyed.
    goal: Goal = _LOSSLESS

    name = "compress"
    margins = (1, 1)
    tiles_unasked: ClassVar[bool] = True

    @property
    def label(self) -> str:
        psnr, ratio, bound = self.quality.target_psnr, self.quality.ratio, self.quality.max_error
        return (
            f"{psnr:g}dB"
            if psnr
            else f"ratio{ratio:g}"
            if ratio
            else f"within{bound:g}"
            if bound
            else "lossless"
        )

    def default_stem(self, input_stem: str) -> str:
        return input_stem

    def tile_side(self, image: Raster) -> int | None:
        header = image.header
        side = container.tile_side(header.rows, header.columns, header.joined().channels)
        return side if side < max(header.shape[:2]) else None

    def destination(self, source: Header, request: OutputRequest, stem: str) -> Destination:
        path = Path(request.output or f"{stem}.thz")
        if request.output and (request.output.endswith("/") or path.is_dir()):
            path /= f"{Path(stem).name}.thz"
        if path.suffix.lower() != ".thz" and any(
            path.suffix.lower() in k.suffixes for k in FORMATS.values()
        ):
            raise UsageError(
                f"compress writes a .thz file, which {path} would disguise; name it .thz"
            )
        check_stream(path, FORMATS["thz"])
        return Destination(path, "thz", source, unifies_nodata=False)

    def _layout(self, plan: Plan) -> container.Layout:
        return thz.layout_of(plan.source, plan.tile or max(plan.source.shape[:2]))

    def _allowance(self, plan: Plan) -> int:
        assert self.quality.ratio is not None
        return math.floor(plan.source.joined().nbytes / self.quality.ratio)

    def check(self, plan: Plan) -> None:
        try:
            self._layout(plan)
        except ValueError:
            raise UsageError(
                f"a .thz cannot have tiles of {plan.tile}; use a smaller --tile, or none"
            ) from None

    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        area, bands = outer[0] * outer[1], plan.source.joined().channels
        return area * (
            min(bands, container.BLOCK_BANDS) * _BYTES_A_SAMPLE
            + 3 * bands * np.dtype(plan.source.dtype).itemsize
        )

    def survey(self, plan: Plan, each_block: EachBlock, feedback: Feedback) -> Self:
        if self.quality.max_error is not None:
            return replace(self, goal=Goal(BOUND, self.quality.max_error))
        header, layout = plan.source, self._layout(plan)
        blocks = layout.count * len(container.band_groups(len(header.bands)))
        found = each_block(
            "surveying", functools.partial(_survey, header, self.quality, blocks == 1)
        )
        forecasts = [forecast for tile in found for forecast in tile.forecasts]
        if self.quality.target_psnr:
            count = max(sum(tile.valid_samples for tile in found), 1)
            limit = (
                math.log2(count)
                + 2 * math.log2(plan.peak)
                - self.quality.target_psnr / 10 * math.log2(10)
            )
            goal = (
                Goal(ERROR, 0, shared_step(forecasts, ERROR, limit))
                if forecasts
                else Goal(ERROR, limit)
            )
            return replace(self, goal=goal)
        left = self._allowance(plan) - container.overhead(layout, thz.metadata_of(header))
        left -= sum(tile.passed_bytes for tile in found) + blocks * len(
            number(max(4 * left // blocks, 0))
        )
        limit = math.log2(max(left, 1))
        if not forecasts:
            return replace(self, goal=Goal(SIZE, limit))
        step = shared_step(forecasts, SIZE, limit)
        size = sum(each_block("sizing", functools.partial(_size_at, header, step)))
        return replace(self, goal=Goal(SIZE, limit - math.log2(size), step))

    def compute(self, plan: Plan, block: Block, progress: Progress) -> tuple[bytes, Measures]:
        header, size = plan.source, size_of(block.inner)
        encoders = _encoders(header, block, keeps_hidden=self.goal.kind == BOUND)
        progress("encoding", 0, 2)
        data = container.tile_bytes(
            [*(each.encode(self.goal) for each in encoders), *_passed_through(block)]
        )
        progress("checking", 1, 2)
        coded = block.pixels.samples[block.inner[0].start :, block.inner[1].start :].shape[:2]
        decoded, valid = thz.decode_tile(data, header, size, coded), block.valid
        errors = Errors.between(
            block.pixels.samples[block.inner],
            decoded.samples,
            None if valid is None else valid[block.inner],
        )
        return data, Measures(errors, block.spreads(), len(data))

    def write(self, plan: Plan, result: Raster | Sequence[bytes], paths: Sequence[Path]) -> Raster:
        assert not isinstance(result, Raster)
        with paths[0].open("wb") as file:
            container.write(file, self._layout(plan), thz.metadata_of(plan.source), result)
        return thz.open_split(paths[0])

    def as_bytes(self, plan: Plan, tiles: Sequence[bytes]) -> bytes:
        file = io.BytesIO()
        container.write(file, self._layout(plan), thz.metadata_of(plan.source), tiles)
        return file.getvalue()

    def checked_size(self, plan: Plan, measures: Sequence[Measures]) -> int:
        """The file's bytes. A ratio that they do not reach is refused."""
        size = container.overhead(self._layout(plan), thz.metadata_of(plan.source))
        size += sum(tile.size for tile in measures)
        if self.quality.ratio and size > self._allowance(plan):
            ratio = math.floor(95 * plan.source.joined().nbytes / size) / 100
            raise UnreachableGoalError(
                f"ratio {self.quality.ratio:g} cannot be reached: the metadata, holes and "
                f"coarsest picture take {size:,} bytes; ask for {ratio:g} or less"
            )
        return size

    def report(self, plan: Plan, measures: Sequence[Measures], feedback: Feedback) -> Report:
        errors, size = (
            functools.reduce(operator.add, (tile.errors for tile in measures)),
            self.checked_size(plan, measures),
        )
        whole = plan.source.joined()
        if size >= plan.input_bytes:
            feedback.warn(
                f"the file is no smaller than the input ({format_size(size)} against "
                f"{format_size(plan.input_bytes)}); keep the input, or allow more error"
            )
        if self.quality.ratio and not errors.largest and size < 0.98 * self._allowance(plan):
            feedback.note(
                f"the image is exact in fewer bytes than ratio {self.quality.ratio:g} allows"
            )
        spreads = functools.reduce(operator.add, (tile.spreads for tile in measures))
        feedback.warn(
            *cautions.on_picture(
                errors,
                spreads,
                plan.source,
                plan.peak,
                self.quality.target_psnr,
                "allow less error",
            )
        )
        return {
            "target_psnr": self.quality.target_psnr,
            "ratio": self.quality.ratio,
            "error_bound": self.quality.max_error,
            "tile": plan.tile,
            **picture_fields(errors, plan.peak),
            "snr_per_band_db": errors.snr_per_band(spreads),
            "valid_samples": errors.count,
            "bytes": size,
            "bits_per_sample": 8 * size / (whole.rows * whole.columns * whole.channels),
            "compression_ratio": whole.nbytes / size,
        }
