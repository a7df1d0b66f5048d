"""Values for missing samples that cost the valid ones as little as possible.

The fill depends on valid samples alone, so whatever marks a hole cannot reach the result.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array, by_pixel, exponent_of, in_any_band, row_spans, squared_norm
from talgebra_cli.engine.imputation import Factors, impute, rough_factors
from talgebra_cli.engine.pace import PLAIN, TSCALARS, Pace
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.svd import needs_all_digits, truncated_modes
from talgebra_cli.engine.workspace import copy_scaled, working_zeros
from talgebra_cli.restoration.pyramid import Pyramid, interpolated, with_zeros
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.eigenspaces import Solver, leading_basis
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.slices import Slice

_STRONG_SHARE, _LEAST_STRONG = 0.3, 2
# A fill in single precision serves while the squared error is at least this share of the energy.
_SINGLE_FLOOR = 2e-6


class _TooFewDigitsError(Exception):
    """The model fits too closely for single precision."""


def filled(
    array: Array, valid: Array, ranks: Ranks, settings: Settings, progress: Progress
) -> Array:
    """A copy in floats, whose holes suit a Tucker model of these ranks."""
    if not truncated_modes(array.shape, ranks):
        return interpolated(array, valid)
    has_matrix_slices = settings.is_horizontal and array.ndim == 3 and array.shape[BAND_AXIS] > 1
    if has_matrix_slices and ranks[0] < array.shape[0]:
        # Each slice has its own factors, and a model that shares one side comes nearest to that.
        ranks = (min(ranks[:BAND_AXIS]), *array.shape[1:])
    pace = TSCALARS if settings.nbhd or has_matrix_slices else PLAIN
    if settings.solver != "exact":
        with contextlib.suppress(_TooFewDigitsError):
            return _Filler(ranks, np.float32, pace, Solver(), progress).filled(array, valid)
    solver = Solver(deflates=needs_all_digits(array.dtype, settings))
    return _Filler(ranks, np.float64, pace, solver, progress).filled(array, valid)


@dataclass(frozen=True)
class _Filler:
    ranks: Ranks
    dtype: type
    pace: Pace
    solver: Solver
    progress: Progress

    def filled(self, array: Array, valid: Array) -> Array:
        if array.ndim == 3 and (pixels := by_pixel(valid)) is not None:
            values = with_zeros(array, valid, np.result_type(array, self.dtype))
            self._fill_pixels(values, pixels)
            return values
        values, factors = interpolated(array, valid), {}
        if (pixels := _pixels_behind_most_holes(valid)) is not None:
            values[~pixels] = 0
            factors = self._fill_pixels(values, pixels)
        self._refine(values, ~valid, factors)
        return values

    def _floor(self, energy: float) -> float:
        return _SINGLE_FLOOR * energy if self.dtype == np.float32 else 0.0

    def _passes(self, factors: Factors, floor: float) -> Callable[..., float]:
        return functools.partial(
            impute, factors=factors, floor=floor, pace=self.pace, progress=self.progress
        )

    def _rank_share(self, data: Array) -> float:
        """The geometric mean of both sides' ranks, as shares of their lengths."""
        sides = truncated_modes(data.shape, self.ranks[:BAND_AXIS])
        return math.sqrt(math.prod(rank / data.shape[mode] for mode, rank in sides.items()))

    def _fill_pixels(self, values: Array, pixels: Array) -> Factors:
        """Fill, in place, the zeros outside `pixels`, and return the model's factors.

        The known pixels fix the band factor, so only its components need filling. That takes
        many passes, and the strongest few decide most of the gain.
        """
        exponent, count = exponent_of(values.min(), values.max()), self.ranks[BAND_AXIS]
        scaled = copy_scaled(values, np.empty(values.shape, self.dtype), -exponent)
        basis = leading_basis(Slice(scaled), BAND_AXIS, count, self.solver)
        axes = in_precision_of(basis.kept.T, scaled)
        planes = _components(scaled, axes)
        del scaled
        parallel.run(Pyramid(pixels).fill, planes)

        data = np.moveaxis(planes, 0, BAND_AXIS)
        holes = np.broadcast_to(~pixels[..., None], data.shape)
        limits = truncated_modes(data.shape, self.ranks)
        share = self._rank_share(data)
        # High ranks would fit a few components too closely, at the cost of the others.
        leading = max(math.ceil(max(share, _STRONG_SHARE) * count), _LEAST_STRONG)
        strong = np.s_[..., :leading]
        factors = rough_factors(data[strong], limits)
        error, floor = basis.tail, self._floor(basis.tails[0])
        if factors:
            passes = functools.partial(self._passes(factors, floor), elsewhere=error)
            lead = np.zeros_like(data)
            if leading < count:
                gain = self.pace.least_gain(share, leading / values.shape[BAND_AXIS])
                passes(data[strong], holes[strong], gain, lead=lead[strong])
            error = passes(data, holes, self.pace.least_gain(share), lead=lead)
        if error < floor:
            raise _TooFewDigitsError

        places, spectra = np.flatnonzero(~pixels), values.reshape(pixels.size, -1, copy=False)

        def put(span: slice) -> None:
            fill = planes.reshape(count, -1).take(places[span], 1).T @ axes
            spectra[places[span]] = _unscaled(fill, exponent, values.dtype)

        parallel.run(put, row_spans((len(places), spectra.shape[1])))
        return factors | {BAND_AXIS: basis.kept}

    def _refine(self, values: Array, holes: Array, known: Factors) -> None:
        """Improve a fill in place, from the model's factors if they are `known`."""
        exponent = exponent_of(values.min(), values.max())
        limits = truncated_modes(values.shape, self.ranks)
        data = copy_scaled(values, working_zeros(values.shape, self.dtype, limits), -exponent)
        factors = {mode: known[mode] for mode in limits} if known else rough_factors(data, limits)
        floor = self._floor(squared_norm(data))
        gain = self.pace.least_gain(self._rank_share(data))
        if self._passes(factors, floor)(data, holes, gain) < floor:
            raise _TooFewDigitsError

        def put(span: slice) -> None:
            values[span][holes[span]] = _unscaled(data[span][holes[span]], exponent, values.dtype)

        parallel.run(put, row_spans(values.shape))


def _pixels_behind_most_holes(valid: Array) -> Array | None:
    """The pixels with some band, if the others hold most holes, as a ragged collar's do."""
    if valid.ndim != 3:
        return None
    pixels = in_any_band(valid)
    whole = np.count_nonzero(~pixels) * valid.shape[BAND_AXIS]
    return pixels if 2 * whole > valid.size - np.count_nonzero(valid) else None


def _unscaled(fill: Array, exponent: int, dtype: np.dtype) -> Array:
    """A fill in the array's units, within the range of its type."""
    largest = np.finfo(dtype).max
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(fill, exponent, dtype=dtype).clip(-largest, largest))


def _components(image: Array, axes: Array) -> Array:
    """One contiguous plane for each row of `axes`."""
    spectra = image.reshape(-1, image.shape[BAND_AXIS])
    planes = np.empty((len(axes), len(spectra)), image.dtype)
    parallel.run(
        lambda span: np.matmul(axes, spectra[span].T, out=planes[:, span]), row_spans(spectra.shape)
    )
    return planes.reshape(-1, *image.shape[:BAND_AXIS])
