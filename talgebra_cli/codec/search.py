"""A safeguarded secant search for the step at which a block just keeps its budget.

A trial codes the whole block, so trials must be few. In logarithms the error and the size are
nearly straight lines in the step, and the forecast gives the first guess and the first slope. Once
trials lie on both sides of the answer, a move that ends outside that bracket, or near one of its
ends, becomes a bisection.

The *amount* is the squared error or the size, whichever the budget limits. Steps and amounts are
log2 throughout, so moves, brackets and excesses are in octaves, and a slope is in octaves of amount
for each octave of step. Every constant here is the encoder's choice: any value gives a valid file.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from talgebra_cli.codec.forecasts import Forecast
from talgebra_cli.codec.goals import Budget, Measure

# What a trial makes beside its amount, such as the block's bytes.
Product = TypeVar("Product")
# From a log step to the log of the error or size, and the product.
Attempt = Callable[[float], tuple[float, Product]]

# The least share of its limit that a block should use: within 0.045 dB, or 1.2% of the bytes.
# These keep the promises of docs/compress.md, 0.05 dB and 2%, with something to spare.
_MIN_SHARES = {Measure.ERROR: 10**-0.0045, Measure.SIZE: 0.988}
# The trials after which one that keeps the limit is good enough. Empirical.
_MAX_TRIALS = 12
# The trials after which the search gives up on keeping the limit. Empirical.
_MAX_FAILING_TRIALS = 48
# A narrower bracket is taken to hold a discontinuity of the amount, and ends the search. Empirical.
_MIN_BRACKET = 1e-4
# The least excess, so that an error of zero does not make the secant vertical. Empirical.
_MIN_EXCESS = -60.0
# The forecast's slope is a central difference over this much either way. Empirical.
_SLOPE_REACH = 0.1
# Two trials that are closer than this give no trustworthy slope. Empirical.
_MIN_SECANT_RUN = 1e-3
# Slopes are clipped to at least this... Empirical.
_MIN_SLOPE = 0.1
# ...and at most this. Empirical.
_MAX_SLOPE = 8
# While there is no bracket, the first move is at least this long... Empirical.
_MIN_FIRST_MOVE = 0.004
# ...and that least length grows by this factor with each trial. Empirical.
_MIN_MOVE_GROWTH = 3
# While there is no bracket, a move is at most this long... Empirical.
_MAX_MOVE = 2.0
# ...until after this many trials, from when that doubles with each. Empirical.
_CAUTIOUS_TRIALS = 3
# A secant move must end more than the bracket's width over this from both its ends. Empirical.
_BRACKET_PARTS = 10


class Trial(NamedTuple, Generic[Product]):
    """A step that was tried, and what came of it."""

    log_step: float
    product: Product
    # The log2 of the amount over the limit: at most 0 if that is kept.
    excess: float

    @property
    def keeps_limit(self) -> bool:
        return self.excess <= 0

    def is_on_target(self, measure: Measure) -> bool:
        """Whether it keeps the limit and uses nearly all of it."""
        return math.log2(_MIN_SHARES[measure]) <= self.excess <= 0


def better(first: Trial[Product], second: Trial[Product]) -> Trial[Product]:
    """The trial that keeps the limit; or, of two that are alike in that, the nearer to it."""
    return max(first, second, key=lambda trial: (trial.keeps_limit, -abs(trial.excess)))


class _Point(NamedTuple):
    """A trial, on the rising curve whose root is sought."""

    log_step: float
    # The log amount's distance from the aim, signed to be positive if the step is too coarse.
    miss: float


def _bracket(points: Sequence[_Point]) -> tuple[float, float]:
    """The coarsest step that was too fine, and the finest that was too coarse; else infinite."""
    too_fine = max((point.log_step for point in points if point.miss < 0), default=-math.inf)
    too_coarse = min((point.log_step for point in points if point.miss > 0), default=math.inf)
    return too_fine, too_coarse


def _next_step(points: Sequence[_Point], forecast_slope: float) -> float:
    """The log step to try after these. The forecast's slope serves where there is no secant."""
    last = points[-1]
    slope = forecast_slope
    if len(points) > 1:
        run = last.log_step - points[-2].log_step
        if abs(run) > _MIN_SECANT_RUN:
            slope = (last.miss - points[-2].miss) / run
    move = -last.miss / min(max(slope, _MIN_SLOPE), _MAX_SLOPE)

    too_fine, too_coarse = _bracket(points)
    if math.isinf(too_coarse - too_fine):
        # With no trial yet on the other side, ever longer moves must find one.
        shortest = _MIN_FIRST_MOVE * _MIN_MOVE_GROWTH ** (len(points) - 1)
        longest = _MAX_MOVE * 2 ** max(len(points) - _CAUTIOUS_TRIALS, 0)
        return last.log_step + math.copysign(min(max(abs(move), shortest), longest), move)
    margin = (too_coarse - too_fine) / _BRACKET_PARTS
    if too_fine + margin < last.log_step + move < too_coarse - margin:
        return last.log_step + move
    return (too_fine + too_coarse) / 2


def secant_search(attempt: Attempt[Product], forecast: Forecast, budget: Budget) -> Trial[Product]:
    """The trial that uses most of a budget or, if none keeps it, the nearest one."""
    measure, log_limit = budget
    # Whether the amount rises or falls with the step.
    direction = 1 if measure is Measure.ERROR else -1
    # The excess in the middle of the window that counts as on target.
    aim = math.log2(_MIN_SHARES[measure]) / 2
    finest = forecast.log_steps[0]
    coarsest = forecast.log_steps[-1]

    log_step = forecast.step_for(measure, log_limit + aim)
    points: list[_Point] = []
    best: Trial[Product] | None = None
    while True:
        log_amount, product = attempt(log_step)
        excess = max(log_amount - log_limit, _MIN_EXCESS)
        trial = Trial(log_step, product, excess)
        best = trial if best is None else better(best, trial)
        del product, trial  # Products are large, so only the best outlives its turn.
        points.append(_Point(log_step, miss=direction * (excess - aim)))

        wants_finer = direction * excess > 0
        is_at_end = log_step == (finest if wants_finer else coarsest)
        is_spent = len(points) >= (_MAX_TRIALS if best.keeps_limit else _MAX_FAILING_TRIALS)
        too_fine, too_coarse = _bracket(points)
        is_at_jump = too_coarse - too_fine < _MIN_BRACKET
        if best.is_on_target(measure) or is_at_end or is_spent or is_at_jump:
            return best

        above = forecast.at(measure, log_step + _SLOPE_REACH)
        below = forecast.at(measure, log_step - _SLOPE_REACH)
        forecast_slope = direction * (above - below) / (2 * _SLOPE_REACH)
        log_step = float(np.clip(_next_step(points, forecast_slope), finest, coarsest))
