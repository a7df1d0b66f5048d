"""Forecasts of a block's error and size at any step, made without coding it.

They start the search for a step, and share a goal out among blocks. The real error and size are
always measured, so every constant here is the encoder's choice: any value gives a valid file.

They rest on `histogram`'s model of the lossy layer. A block's *range* runs from its least sample to
its greatest. Under a `residual`, the lossy layer's step is the *base step*, and the residual's own
step is its *width*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.goals import Measure
from talgebra_cli.codec.quantizer import Quantizer
from talgebra_cli.codec.ranges import Range

# Stands for the logarithm of zero. It is below that of any float's square.
LOG_OF_ZERO = -1e4
# The steps of a forecast, as log2 of their share of the range: from below a float64's precision to
# where nothing is coded. They are closer where the lossy layer works alone.
LOG_RELATIVE_STEPS = np.concatenate([np.arange(-72, -24, 2), np.arange(-24, 12.25, 0.25)])
# A block's bytes beside its coefficients, factor and holes. Empirical.
_FIXED_BYTES = 30
# The least total squared error, in squared finest steps, which keeps its logarithm finite.
_MIN_SQUARED_ERROR = 1e-3
# A slope too small to matter that makes a forecast strictly monotone, so that it can be inverted.
_TILT = 1e-9

# Integer samples are rounded when decoded, which changes the error. These are in sample units.
# What rounding adds to the variance of large errors. Derived: that of a uniform law of width 1.
_ROUNDING_VARIANCE = 1 / 12
# Above this variance, that is all that rounding does, near enough.
_LARGE_VARIANCE = 0.4
# Below that variance, the Gaussian's tail beyond this many whole units is negligible.
_TAIL_TERMS = 3
# The least variance whose tails are computed, which avoids a division by zero.
_MIN_VARIANCE = 1e-3
# The least share of the variance that rounding is taken to leave, which keeps it above zero.
_MIN_ROUNDED_SHARE = 1e-12

# Taken off a shared limit's log2, since a worker's forecast may differ in the last digits.
_SHARED_LIMIT_MARGIN = 1e-5
# The rounds of bisection for a shared step. They leave 2**-45 of the interval.
_BISECTIONS = 45

# The steps tried for the lossy layer under a residual, as shares of the range, in quarter-octaves.
_BASE_STEPS = 2.0 ** np.arange(-18, 1, 0.25)
# The least residual width, as a share of the range. It stands in for an exact residual's 0.
_MIN_RESIDUAL_WIDTH = 1e-18
# Derived, about 2 pi e: a Gaussian's entropy is half the log2 of this times its variance.
_GAUSSIAN_ENTROPY_FACTOR = 17
# That is too low for a residual of mostly zeros, so a bump is added, with a peak of about 0.4 bits
# a sample. This scales it, in bits. Empirical.
_SPARSE_BITS = 0.9
# The variance, in squared widths, around which the bump rises. Empirical.
_SPARSE_ONSET = 0.05
# The inverse of the variance around which it falls again. Empirical.
_SPARSE_FADE = 6
# The step of the fewest forecast bytes is multiplied by this. Empirical.
_BASE_STEP_FACTOR = 1.1
# The base step is at least this many residual widths... Empirical.
_MIN_BASE_STEP_IN_WIDTHS = 0.8
# ...but that lower limit is itself at most this many times the range. Empirical.
_MIN_BASE_STEP_CAP = 4


class Forecast(NamedTuple):
    """A block's likely sum of squared errors and its bytes, at some ascending steps.

    All three are log2, and steps and errors are in the samples' units. For `step_for`, the errors
    must rise and the sizes fall.
    """

    log_steps: Array
    log_errors: Array
    log_sizes: Array

    def at(self, measure: Measure, log_step: float) -> float:
        """The log2 of the error or the size at a step."""
        log_amounts = self.log_errors if measure is Measure.ERROR else self.log_sizes
        return float(np.interp(log_step, self.log_steps, log_amounts))

    def step_for(self, measure: Measure, log_amount: float) -> float:
        """The inverse of `at`."""
        if measure is Measure.ERROR:
            return float(np.interp(log_amount, self.log_errors, self.log_steps))
        # np.interp needs ascending points.
        return float(np.interp(-log_amount, -self.log_sizes, self.log_steps))


def constant_forecast(size: int) -> Forecast:
    """That of a block which is exact in `size` bytes at any step."""
    return Forecast(
        log_steps=np.array([0.0, 1.0]),
        log_errors=np.full(2, LOG_OF_ZERO),
        log_sizes=np.full(2, math.log2(size)),
    )


def _rounded_variance(variances: Array) -> Array:
    """The mean square of Gaussian errors of these variances, once they are rounded to integers."""
    erfc = np.vectorize(math.erfc)
    scales = np.sqrt(2 * np.maximum(variances, _MIN_VARIANCE))
    # The square gains 2 n - 1 as the rounded magnitude reaches n.
    from_tails = sum((2 * n - 1) * erfc((n - 0.5) / scales) for n in range(1, _TAIL_TERMS + 1))
    from_tails = np.maximum(from_tails, _MIN_ROUNDED_SHARE * variances)
    return np.where(variances > _LARGE_VARIANCE, variances + _ROUNDING_VARIANCE, from_tails)


def _errors_and_bytes(quantizer: Quantizer, steps: Array) -> tuple[Array, Array]:
    """The lossy layer's squared errors and bytes. Steps and errors are relative to the range.

    A step below the quantiser's finest is raised to that.
    """
    histogram = quantizer.histogram
    pairs = [histogram.error_and_bytes(max(step, quantizer.finest_step)) for step in steps]
    errors, sizes = np.array(pairs).T
    return errors, sizes


def block_forecast(
    quantizer: Quantizer, sample_range: Range, valid_count: int, hole_bytes: int
) -> Forecast:
    """The forecast of a block with so many valid samples, whose holes take so many bytes."""
    steps = 2.0**LOG_RELATIVE_STEPS
    errors, sizes = _errors_and_bytes(quantizer, steps)
    # Below the finest step a residual takes over. Each halving of the step then quarters the
    # squared error, and costs a bit a sample.
    shrinkage = np.minimum(steps / quantizer.finest_step, 1)
    errors = np.maximum(errors, _MIN_SQUARED_ERROR * quantizer.finest_step**2) * shrinkage**2
    sizes += _FIXED_BYTES + hole_bytes - valid_count * np.log2(shrinkage) / 8
    if not sample_range.is_float:
        to_variance = sample_range.span**2 / valid_count
        errors = _rounded_variance(errors * to_variance) / to_variance

    rising_errors = np.minimum.accumulate(errors[::-1])[::-1]
    falling_sizes = np.minimum.accumulate(sizes)
    tilt = _TILT * LOG_RELATIVE_STEPS
    return Forecast(
        log_steps=LOG_RELATIVE_STEPS + sample_range.log_width,
        log_errors=np.log2(rising_errors) + 2 * sample_range.log_width + tilt,
        log_sizes=np.log2(falling_sizes) - tilt,
    )


def shared_step(forecasts: Sequence[Forecast], measure: Measure, log_limit: float) -> float:
    """The log2 of the one step at which the blocks' forecasts just keep a limit, by bisection."""
    finest = min(forecast.log_steps[0] for forecast in forecasts)
    coarsest = max(forecast.log_steps[-1] for forecast in forecasts)
    within, beyond = (finest, coarsest) if measure is Measure.ERROR else (coarsest, finest)
    log_limit -= _SHARED_LIMIT_MARGIN
    for _ in range(_BISECTIONS):
        middle = (within + beyond) / 2
        log_total = np.logaddexp2.reduce([forecast.at(measure, middle) for forecast in forecasts])
        if log_total <= log_limit:
            within = middle
        else:
            beyond = middle
    return float(within)


def _residual_bits(variances: Array) -> Array:
    """About the bits a sample that code errors of these variances, in squared residual widths."""
    # This tends to the Gaussian's entropy for large variances, and to 0, not minus infinity, at 0.
    gaussian_bits = np.log2(1 + (_GAUSSIAN_ENTROPY_FACTOR * variances) ** 2) / 4
    sparse_bits = _SPARSE_BITS * variances / (_SPARSE_ONSET + variances)
    return np.asarray(gaussian_bits + sparse_bits / (1 + _SPARSE_FADE * variances))


def best_base_step(quantizer: Quantizer, valid_count: int, residual_width: float) -> float:
    """The step at which a lossy layer and its residual together take about the fewest bytes.

    The step and the residual's width are shares of the range.
    """
    width = max(residual_width, _MIN_RESIDUAL_WIDTH)
    steps = np.maximum(_BASE_STEPS, quantizer.finest_step)
    errors, layer_bytes = _errors_and_bytes(quantizer, steps)
    residual_bytes = valid_count * _residual_bits(errors / valid_count / width**2) / 8
    best = float(steps[np.argmin(layer_bytes + residual_bytes)])
    # Where the residual is nearly all zeros, the errors' tails matter more than the model shows.
    least = min(_MIN_BASE_STEP_IN_WIDTHS * width, _MIN_BASE_STEP_CAP)
    return max(_BASE_STEP_FACTOR * best, least)
