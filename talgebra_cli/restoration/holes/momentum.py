"""Momentum and the stopping rule for iterative imputation.

A pass's *gain* is the share of the squared error that it removes. All constants here are empirical,
from fills of collars, stripes and scattered holes.
"""

from collections.abc import Sequence
from typing import NamedTuple

# Passes end when the next is expected to gain less than this.
_ENOUGH_GAIN = 0.015
# At ranks above this share of the sides, gains die away ever more slowly, so smaller ones count.
_HIGH_RANK_SHARE = 0.3
# Near full rank, the gain that is enough falls no lower than this share of the usual.
_LEAST_GAIN_SHARE = 0.2
# A gain is expected to be at least this share of the one before.
_STEEPEST_DECAY = 0.7
# A stall right after a gain of this size is an overshoot, and not the end.
_LARGE_GAIN = 0.25
# A push beyond the decay makes the holes oscillate, which shows once only this share of the first
# error is left.
_OSCILLATION_SHARE = 0.1


def _last_gain(errors: Sequence[float]) -> float:
    return 1 - errors[-1] / errors[-2]


class Momentum(NamedTuple):
    """How far the holes run ahead of the model's prediction, and how long passes go on.

    In each pass, velocity = decay * velocity + push * (prediction - value), and a hole becomes its
    prediction plus its velocity. A push above 1 + decay would diverge.
    """

    decay: float
    push: float
    # What passes over the strong components alone must gain besides, for each share of the bands.
    strong_gain: float = 0.0
    waits_at_high_ranks: bool = False

    def least_gain(self, rank_share: float, strong_share: float = 0.0) -> float:
        """The gain that is worth another pass, at ranks that are this share of the sides."""
        gain = _ENOUGH_GAIN + self.strong_gain * strong_share
        if self.waits_at_high_ranks and rank_share > _HIGH_RANK_SHARE:
            gain *= max((1 - rank_share) / (1 - _HIGH_RANK_SHARE), _LEAST_GAIN_SHARE)
        return gain

    def expected_gain(self, errors: Sequence[float]) -> float:
        """The next pass's gain, extrapolated from the squared errors of two or more so far."""
        gain = _last_gain(errors)
        if len(errors) == 2:
            # The first gain had no help from the momentum.
            return gain * (1 + self.decay / 2)
        earlier_gain = _last_gain(errors[:-1])
        if earlier_gain <= max(gain, 0):
            return gain
        return gain * max(gain / earlier_gain, _STEEPEST_DECAY)

    def needs_restart(self, errors: Sequence[float], least_gain: float) -> bool:
        """Whether the velocity has overshot, or oscillates."""
        has_risen = _last_gain(errors) < 0
        stalls = self.expected_gain(errors) <= least_gain and _last_gain(errors[:-1]) > _LARGE_GAIN
        oscillates = self.push > self.decay and errors[-1] < _OSCILLATION_SHARE * errors[0]
        return has_risen or stalls or oscillates

    def steadied(self) -> "Momentum":
        """The momentum after a restart, which no longer oscillates."""
        return self._replace(push=self.decay)


# Plain HOSVD is the model that the fill itself fits, so its holes can run far ahead.
FOR_HOSVD = Momentum(decay=0.8, push=1.8, strong_gain=0.1, waits_at_high_ranks=True)
# A fill that runs as far towards that model can cost the methods over t-scalars 0.5 dB.
FOR_TSCALARS = Momentum(decay=0.5, push=0.6)
