"""Make the smallest block that meets a goal."""

import math
import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.codec import blocks, residual
from talgebra_cli.codec.entropy import Writer
from talgebra_cli.codec.goals import BOUND, ERROR, SIZE, Forecast, Found, Goal, Made, search
from talgebra_cli.codec.lossy import Layer
from talgebra_cli.codec.packing import Cursor, bit_patterns
from talgebra_cli.codec.quantizer import Quantizer
from talgebra_cli.codec.ranges import Range
from talgebra_cli.codec.residual import Residual
from talgebra_cli.runtime import parallel

# Tells which decoded samples would be taken for holes.
Misread = Callable[[Array], Array]

# The steps of a forecast, as log2 of the range.
_STEPS = np.r_[-72:-24:2, -24:12.01:0.25]
# Below this mean squared error, integers are better coded exactly, leaving some errors of one.
_NEARLY_EXACT = 0.15
_BLOCK_BYTES = 30
# In octaves below the best step so far, those whose choice of planes is tried as well.
_HELD_STEPS = (0, 0.2, 0.5, 1)
_WAVERINGS = 60
_NOTHING = -1e4


def _rounded_variance(variances: Array) -> Array:
    """The mean square of Gaussian errors once they are rounded to whole numbers."""
    deviations = np.sqrt(2 * np.maximum(variances, 1e-3))
    small = sum((2 * n - 1) * np.vectorize(math.erfc)((n - 0.5) / deviations) for n in (1, 2, 3))
    return np.where(variances > 0.4, variances + 1 / 12, np.maximum(small, 1e-12 * variances))


class BlockEncoder:
    """Encodes the top left `size` of some samples; the rest only gives its edges neighbours.

    Samples that are not `valid` are kept as they are, and those that are must be finite.
    """

    def __init__(
        self, samples: Array, valid: Array | None, size: blocks.Size, misread: Misread | None = None
    ) -> None:
        self._whole, self._whole_valid, self._misread = samples, valid, misread
        self._inner = np.s_[: size[0], : size[1]]
        self._samples, self._valid = (
            samples[self._inner],
            None if valid is None else valid[self._inner],
        )
        known = self._samples if self._valid is None else self._samples[self._valid]
        self._count = known.size
        self._range = Range(
            np.array([known.min(), known.max()]) if known.size else np.zeros(2, samples.dtype)
        )
        self._holes = None if self._valid is None else ~self._valid

    @cached_property
    def _quantizer(self) -> Quantizer:
        image, valid = np.empty(self._whole.shape, np.float32), self._whole_valid

        def scale(span: slice) -> None:
            known = (
                self._whole[span]
                if valid is None
                else np.where(valid[span], self._whole[span], self._range.ends[0])
            )
            image[span] = self._range.picture(np.clip(known, *self._range.ends))

        parallel.run(scale, row_spans(image.shape))
        if valid is not None:
            from talgebra_cli.restoration.filling import filled

            # A hole that breaks with its pixel's spectrum would cost components of its own.
            image = filled(image, valid)[0].clip(0, 1).astype(np.float32)
        return Quantizer(image)

    @cached_property
    def _listed_holes(self) -> bytes:
        return blocks.exceptions(self._samples, self._holes)

    @property
    def _unit(self) -> float:
        """The log2 of the range in the samples' units."""
        return math.log2(self._range.span) + math.log2(self._range.level_size)

    @cached_property
    def forecast(self) -> Forecast:
        if not self._range.span:
            size = math.log2(len(self._flat()))
            return Forecast(np.array([0.0, 1.0]), np.full(2, _NOTHING), np.full(2, size))
        steps, finest = 2.0**_STEPS, self._quantizer.finest_step
        errors, sizes = np.array(
            [self._quantizer.histogram.forecast(max(step, finest)) for step in steps]
        ).T
        finer = np.minimum(steps / finest, 1)
        errors = np.maximum(errors, 1e-3 * finest**2) * finer**2
        sizes += _BLOCK_BYTES + len(self._listed_holes) - self._count * np.log2(finer) / 8
        if not self._range.is_float:
            scale = self._range.span**2 / self._count
            errors = _rounded_variance(errors * scale) / scale
        errors = np.log2(np.minimum.accumulate(errors[::-1])[::-1]) + 2 * self._unit
        # Strictly monotone, so that either can be looked up by the other.
        tilt = 1e-9 * _STEPS
        return Forecast(
            _STEPS + self._unit, errors + tilt, np.log2(np.minimum.accumulate(sizes)) - tilt
        )

    def _flat(self) -> bytes:
        """A block whose valid samples are all equal, as numbers: 0.0 and -0.0 are."""
        flat = (
            self._samples
            if self._valid is None
            else np.where(self._valid, self._samples, self._range.ends[0])
        )
        return self._listed_holes + blocks.stored(flat)

    def _base(self, step: float) -> tuple[Layer, Array]:
        """The lossy layer at a step in ranges, and its samples."""
        samples = np.empty_like(self._whole, order="C")

        def deliver(rows: slice, picture: Array) -> None:
            samples[rows] = self._range.from_picture(picture)

        return self._quantizer.layer(step, deliver), samples[self._inner]

    def _errors(self, decoded: Array, span: slice) -> Array:
        """In levels; zero where a sample is kept as it is."""
        with np.errstate(invalid="ignore"):
            errors = self._range.levels(decoded[span]) - self._range.levels(self._samples[span])
        for kept in (
            None if self._holes is None else self._holes[span],
            self._misread and self._misread(decoded[span]),
        ):
            if kept is not None:
                errors[kept] = 0
        return np.asarray(errors)

    def _squared_error(self, decoded: Array) -> float:
        """As log2, in the samples' units."""

        def part(span: slice) -> float:
            errors = self._errors(decoded, span).ravel() / self._range.span
            return float(errors @ errors)

        total = sum(parallel.run(part, row_spans(decoded.shape)))
        return math.log2(total) + 2 * self._unit if total else _NOTHING

    def _with_residual(self, base: Array, bound: float) -> tuple[Residual, Array]:
        step = residual.step_within(bound, self._range)
        found, samples = (
            residual.residual_of(self._samples, base, self._valid, self._range, step),
            np.empty_like(base),
        )
        for band, counts in enumerate(found.counts):
            samples[..., band] = residual.corrected(base[..., band], counts, self._range, step)
        return found, samples

    def _bytes(
        self, layer: Layer, base: Array, rest: Residual | None, bound: float = math.inf
    ) -> bytes:
        writer, decoded = Writer(), base
        self._quantizer.write(writer, layer)
        if rest:
            decoded = residual.code_residual(writer, base, self._range, *rest)
        wrong = self._misread(decoded) if self._misread else np.zeros(decoded.shape, bool)
        if self._range.is_float and math.isfinite(bound):
            for span in row_spans(decoded.shape):
                with np.errstate(invalid="ignore", over="ignore"):
                    wrong[span] |= (
                        np.abs(np.subtract(decoded[span], self._samples[span], dtype=np.float64))
                        > bound
                    )
        listed = self._listed_holes
        if (wrong if self._valid is None else wrong & self._valid).any():
            listed = blocks.exceptions(
                self._samples, wrong if self._holes is None else wrong | self._holes
            )
        return listed + blocks.coded(self._range, rest.step if rest else None, writer.finish())

    def _base_step(self, bound: float) -> float:
        """The step in ranges at which a layer and its residual take about the fewest bytes."""
        finest, histogram, span = (
            self._quantizer.finest_step,
            self._quantizer.histogram,
            self._range.span,
        )
        width = max(residual.step_within(bound, self._range) / span, 1e-18)
        steps = np.maximum(2.0 ** np.arange(-18, 1, 0.25), finest)
        errors, sizes = np.array([histogram.forecast(step) for step in steps]).T
        ratios = errors / self._count / width**2
        bits = np.log2(1 + (17 * ratios) ** 2) / 4 + 0.9 * ratios / (0.05 + ratios) / (
            1 + 6 * ratios
        )
        # Where the residual is nearly all zeros, the errors' tails matter more than this shows.
        return max(
            1.1 * float(steps[np.argmin(sizes + self._count * bits / 8)]), min(0.8 * width, 4)
        )

    def _bounded(self, bound: float) -> bytes:
        layer, base = self._base(self._base_step(bound))
        step = residual.step_within(bound, self._range)
        made = self._bytes(
            layer,
            base,
            residual.residual_of(self._samples, base, self._valid, self._range, step),
            bound,
        )
        # Graphics, flags and classes repeat themselves in ways that only LZMA sees.
        planes = self._samples.transpose(2, 0, 1)
        probe = planes[:: -(-len(planes) // 4), :: max(planes[:4].size // 2**17, 1)]
        deflated = len(zlib.compress(probe.tobytes(), 1)) * planes.size / probe.size
        if deflated < 1.25 * len(made) + planes.nbytes / 50 + 200:
            made = min(
                made, blocks.exceptions(self._samples, None) + blocks.stored(self._samples), key=len
            )
        return made

    def _exact(self) -> bytes:
        known = self._whole if self._whole_valid is None else self._whole[self._whole_valid]
        if known.dtype.kind == "f" and np.signbit(known[known == 0]).any():
            return self._bounded(0)
        table, counts = np.unique(known, return_counts=True)
        # Samples that were scaled up from fewer bits leave most values of their type unused.
        is_sparse = (
            self._range.is_float
            or counts[1:] @ (np.diff(bit_patterns(table)) > 1) > 0.75 * known.size
        )
        if not (is_sparse and len(table) <= min(blocks.MOST_RANKS, known.size // 8)):
            return self._bounded(0)
        ranks = np.searchsorted(table, self._whole).clip(0, len(table) - 1).astype(np.uint16)
        inner = BlockEncoder(ranks, self._whole_valid, self._samples.shape[:2])
        body = Cursor(inner._bounded(0))
        # The ranks' own holes are dropped: the samples' cover them.
        body.section()
        return self._listed_holes + blocks.ranked(table, body.take())

    def _trimmed(self, limit: float, step: float) -> bytes | None:
        """Integers that are exact but for their smallest errors, if those can fill the limit."""
        layer, base = self._base(step)
        rest = residual.residual_of(self._samples, base, self._valid, self._range, residual.EXACT)
        flat, allowed = rest.counts.transpose(1, 2, 0), 2.0 ** min(limit, 1000) * (1 - 1e-12)
        sizes = np.abs(flat.ravel().astype(np.float64))
        order = np.flatnonzero(
            (sizes > 0) & (sizes <= (1 if len(sizes) > 2**16 else math.sqrt(allowed)))
        )
        # The largest first, as far as they fit; then the smaller ones make up the rest.
        left = allowed
        for size in np.unique(sizes[order])[::-1]:
            places = order[sizes[order] == size][: int(left // size**2)]
            flat[np.unravel_index(places, flat.shape)] = 0
            left -= len(places) * size**2
        return self._bytes(layer, base, rest) if left < max(0.01 * allowed, 1) else None

    def _at(self, step: float) -> tuple[Layer, Array, Residual | None, Array]:
        """The layers at a step given as log2 of sample units, and the samples that they give."""
        relative, finest = 2.0 ** (step - self._unit), self._quantizer.finest_step
        layer, base = self._base(relative)
        if relative >= finest:
            return layer, base, None, base
        return (
            layer,
            base,
            *self._with_residual(base, relative * self._range.span * self._range.level_size),
        )

    def _search(
        self, trial: Callable[[float], tuple[float, Made]], kind: str, limit: float
    ) -> Found[Made]:
        best = search(trial, self.forecast, kind, limit)
        start = 2.0 ** (best.step - self._unit)

        def is_open() -> bool:
            is_inside = self._quantizer.finest_step < start < 2 ** _STEPS[-2]
            return is_inside and not best.has_landed(kind)

        # The amount can jump over its window where a component or a plane comes in.
        for finer in _HELD_STEPS:
            if not is_open():
                break
            self._quantizer.hold(start / 2**finer)
            best = max(best, search(trial, self.forecast, kind, limit), key=lambda f: f.merit)
        # With few coefficients the amount wavers, and may meet its window nearby.
        centre = best.step
        for turn in range(1, _WAVERINGS if is_open() and self._whole.size < 2**17 else 0):
            step = centre + 0.4 * turn / _WAVERINGS * math.sin(turn)
            amount, made = trial(step)
            best = max(best, Found(step, made, amount - limit), key=lambda f: f.merit)
            if not is_open():
                break
        return best

    def _within_error(self, limit: float) -> bytes:
        is_whole = not self._range.is_float and self._range.span < 2**52
        if is_whole and limit < math.log2(_NEARLY_EXACT * self._count):
            step = min(self._base_step(0), 4 / self._range.span)
            if made := (self._exact() if limit < 0 else self._trimmed(limit, step)):
                return made

        def trial(step: float) -> tuple[float, tuple[Layer, Array, Residual | None]]:
            layer, base, rest, decoded = self._at(step)
            return self._squared_error(decoded), (layer, base, rest)

        found = self._search(trial, ERROR, limit)
        if found.excess > 0:
            return self._exact()
        if is_whole and not found.has_landed(ERROR) and found.step < 4:
            return self._trimmed(limit, 1.5 * found.made[0].step) or self._bytes(*found.made)
        return self._bytes(*found.made)

    def size_at(self, step: float) -> int:
        """The block's bytes at a step given as log2 of sample units."""
        return len(self._bytes(*self._at(step)[:3]) if self._range.span else self._flat())

    def _within_size(self, limit: float) -> bytes:
        rounding = (
            1.0
            if not self._range.is_float
            else float(np.spacing(np.abs(self._range.ends).max() / 2))
        )
        if (
            self.forecast.at(SIZE, math.log2(rounding) + 3) < limit + 0.5
            and len(exact := self._exact()) <= 2**limit
        ):
            return exact

        def trial(step: float) -> tuple[float, bytes]:
            made = self._bytes(*self._at(step)[:3])
            return math.log2(len(made)), made

        return self._search(trial, SIZE, limit).made

    def encode(self, goal: Goal) -> bytes:
        """The block's bytes. If no block is as small as the goal asks, the smallest."""
        if not self._range.span:
            return self._flat()
        if goal.kind == BOUND:
            step = residual.step_within(goal.amount, self._range)
            is_exact = step == residual.EXACT or (step == 1 and not self._range.is_float)
            return self._exact() if is_exact else self._bounded(goal.amount)
        limit = goal.amount
        if goal.step is not None:
            limit += (
                self.forecast.at(ERROR, goal.step)
                if goal.kind == ERROR
                else math.log2(self.size_at(goal.step))
            )
        return (self._within_error if goal.kind == ERROR else self._within_size)(limit - 1e-9)
