"""What a block is to achieve, and the search for the step that just achieves it."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from talgebra_cli.arrays import Array

Made = TypeVar("Made")

ERROR, SIZE, BOUND = "error", "size", "bound"
# The least share of its allowance that a block should use: 0.045 dB, and 1.2% of the bytes.
LEAST_SHARES = {ERROR: 10**-0.0045, SIZE: 0.988}
_LONGEST_MOVE, _LEAST_SLOPE, _TRIES = 2.0, 0.1, 12


class Goal(NamedTuple):
    """A limit on the squared error or on the bytes, as its log2; or on each sample's error.

    With a `step`, given as log2 of sample units, all blocks share one quality: each one's limit is
    its own forecast error or real size at that step, and `amount` is added to it.
    """

    kind: str
    amount: float
    step: float | None = None


class Forecast(NamedTuple):
    """A block's likely squared error and bytes at ascending steps, all as log2 of sample units."""

    steps: Array
    errors: Array
    sizes: Array

    def at(self, kind: str, step: float) -> float:
        return float(np.interp(step, self.steps, self.errors if kind == ERROR else self.sizes))

    def step_for(self, kind: str, amount: float) -> float:
        if kind == ERROR:
            return float(np.interp(amount, self.errors, self.steps))
        return float(np.interp(-amount, -self.sizes, self.steps))


def shared_step(forecasts: Sequence[Forecast], kind: str, amount: float) -> float:
    """The one step at which the blocks' forecasts add up to no more than `amount`."""
    fine, coarse = min(f.steps[0] for f in forecasts), max(f.steps[-1] for f in forecasts)
    within, beyond = (fine, coarse) if kind == ERROR else (coarse, fine)
    # A worker's forecast may differ from this one in the last digits.
    amount -= 1e-5
    for _ in range(45):
        middle = (within + beyond) / 2
        total = np.logaddexp2.reduce([forecast.at(kind, middle) for forecast in forecasts])
        within, beyond = (middle, beyond) if total <= amount else (within, middle)
    return float(within)


class Found(NamedTuple, Generic[Made]):
    """A step, what it makes, and by how much that is above a limit, as log2."""

    step: float
    made: Made
    excess: float

    def has_landed(self, kind: str) -> bool:
        return math.log2(LEAST_SHARES[kind]) <= self.excess <= 0

    @property
    def merit(self) -> tuple[bool, float]:
        return self.excess <= 0, -abs(self.excess)


def search(
    trial: Callable[[float], tuple[float, Made]], forecast: Forecast, kind: str, limit: float
) -> Found[Made]:
    """The step that uses most of a limit or, if none is within it, the nearest one.

    `trial` gives a step's amount and product.
    """
    sign, aim = 1 if kind == ERROR else -1, math.log2(LEAST_SHARES[kind]) / 2
    step, tried = forecast.step_for(kind, limit + aim), []
    best: Found[Made] | None = None
    while True:
        amount, made = trial(step)
        found = Found(step, made, max(amount - limit, -60.0))
        best = found if best is None or found.merit > best.merit else best
        tried.append((step, found.excess - aim))
        end = forecast.steps[0] if sign * found.excess > 0 else forecast.steps[-1]
        del made, found
        finer = max((at for at, miss in tried if sign * miss < 0), default=-math.inf)
        coarser = min((at for at, miss in tried if sign * miss > 0), default=math.inf)
        is_spent = len(tried) >= (_TRIES if best.excess <= 0 else 4 * _TRIES)
        if best.has_landed(kind) or step == end or is_spent or coarser - finer < 1e-4:
            return best
        slope = sign * (forecast.at(kind, step + 0.1) - forecast.at(kind, step - 0.1)) / 0.2
        if len(tried) > 1 and abs(run := step - tried[-2][0]) > 1e-3:
            slope = sign * (tried[-1][1] - tried[-2][1]) / run
        move = -sign * tried[-1][1] / min(max(slope, _LEAST_SLOPE), 8)
        if math.isinf(coarser - finer):
            # With no trial yet on the other side, ever longer moves must find one.
            longest = _LONGEST_MOVE * 2 ** max(len(tried) - 3, 0)
            step += math.copysign(min(max(abs(move), 0.004 * 3 ** (len(tried) - 1)), longest), move)
        else:
            room = (coarser - finer) / 10
            is_inside = finer + room < step + move < coarser - room
            step = step + move if is_inside else (finer + coarser) / 2
        step = float(np.clip(step, forecast.steps[0], forecast.steps[-1]))
