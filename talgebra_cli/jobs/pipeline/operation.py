"""What the pipeline asks of an operation, and what it gives one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from talgebra_cli.arrays import Array
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.images.header import Header, Window, shifted
from talgebra_cli.images.model import Pixels, Raster
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.jobs.pipeline.destination import Destination, OutputRequest
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.reports.preview import Pair, preview_figure
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measures = TypeVar("Measures")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Plan:
    """What holds for the whole image. It can be sent to another process."""

    source: Header
    destination: Destination
    tile: int | None
    # The input's files on disk.
    input_bytes: int = 0
    # Known once the checks have passed: where each of the operation's `outputs` is being written,
    # and the PSNR's peak.
    files: Mapping[str, Path] = field(default_factory=dict)
    peak: float = float("nan")


class Block(NamedTuple):
    """The whole image, or a tile with its margins."""

    pixels: Pixels
    # True where a sample is data; None if all are.
    valid: Array | None
    # The part whose result is wanted.
    inner: Window
    # The image's row and column of the first pixel.
    origin: tuple[int, int] = (0, 0)

    @classmethod
    def read(cls, raster: Raster, window: Window, margins: Sequence[int]) -> "Block":
        outer, inner = raster.header.widened(window, margins)
        pixels, origin = raster.read(outer), (outer[0].start, outer[1].start)
        return cls(pixels, valid_samples(pixels, raster.header), inner, origin)

    @property
    def window(self) -> Window:
        """Where the inner part lies in the image."""
        return shifted(self.inner[0], -self.origin[0]), shifted(self.inner[1], -self.origin[1])

    def spreads(self) -> BandStatistics:
        """Those of the inner part's bands."""
        valid = None if self.valid is None else self.valid[self.inner]
        return BandStatistics.of(self.pixels.samples[self.inner], valid)

    def without_margins(self) -> "Block":
        pixels, (rows, columns) = self.pixels.cropped(self.inner), self.window
        valid = None if self.valid is None else self.valid[self.inner]
        inner = shifted(rows, rows.start), shifted(columns, columns.start)
        return Block(pixels, valid, inner, (rows.start, columns.start))


class EachBlock(Protocol):
    def __call__(self, stage: str, work: Callable[[Block], Outcome]) -> list[Outcome]:
        """What `work` gives for every block, in order. It may be sent to another process."""


class Operation(ABC, Generic[Measures]):
    """Turns pixels into a result and report fields. It can be sent to another process."""

    # Remarks on the options, for the user.
    notes: Sequence[str] = ()
    # Whether it takes a large image by tile without being asked, and whether it needs a peak.
    tiles_unasked: ClassVar[bool] = False
    uses_peak: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str:
        """What messages and a batch's rows call it."""

    @property
    def label(self) -> str:
        """What follows the input's name in an output's default name."""
        return self.name

    @property
    def choices(self) -> Mapping[str, Any]:
        """The defaults that shape the result. A batch runs a job again when they change."""
        return {"operation": self.name}

    @property
    def margins(self) -> tuple[int, int]:
        """The rows and columns that a tile needs of its neighbours."""
        return 0, 0

    @property
    def outputs(self) -> Mapping[str, Path]:
        """The files that it writes itself, beside the image."""
        return {}

    def tile_side(self, image: Raster) -> int | None:
        """The side of the tiles that it takes unasked; None for the image whole."""
        return None

    def destination(self, source: Header, request: OutputRequest, stem: str) -> Destination:
        """Where its result goes. `stem` is the default name without an extension."""
        return Destination.plan(source, request, stem)

    def default_stem(self, input_stem: str) -> str:
        return f"{input_stem}_{self.label}"

    def check_tiles(self) -> None:
        """Refuse to work by tile, if it cannot."""
        return

    def tile_advice(self, side: int) -> str:
        """What to tell someone whose image fits in memory only in tiles of this side."""
        return f"use --tile {side}"

    def check(self, plan: Plan) -> None:
        """Refuse, from the header alone, what cannot be done."""
        return

    @abstractmethod
    def memory(self, plan: Plan, inner: Sequence[int], outer: Sequence[int], threads: int) -> float:
        """Peak bytes for a block of these shapes, input and output included."""

    def survey(self, plan: Plan, each_block: EachBlock, feedback: Feedback) -> Self:
        """The operation with what all blocks must share, learned from passes over them."""
        return self

    @abstractmethod
    def compute(
        self, plan: Plan, block: Block, progress: Progress
    ) -> tuple[Pixels | bytes, Measures]:
        """The pixels or bytes to write for the block's inner part, and what the report needs."""

    def write(self, plan: Plan, result: Raster | Sequence[bytes], paths: Sequence[Path]) -> Raster:
        """Write the result, which is an image or each block's bytes. Returns the image."""
        assert isinstance(result, Raster)
        plan.destination.format.save(result, paths)
        return result

    @abstractmethod
    def report(self, plan: Plan, measures: Sequence[Measures], feedback: Feedback) -> Report:
        """The report's fields, from every block's measures."""

    def preview(self, pair: Pair, report: Report) -> "Figure":
        """The figure for --preview: both images, their difference and the PSNR by band."""
        return preview_figure(pair, report)


class Computed(NamedTuple):
    """A finished image. `before` is the input where it is now cheapest to read."""

    operation: Operation[Any]
    plan: Plan
    before: Raster
    result: Raster | Sequence[bytes]
    measures: Sequence[Any]
