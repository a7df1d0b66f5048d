"""Momentum and the stopping rule for iterative imputation.

A *pass* is one iteration of `imputation.impute`, and its *gain* is the share of the valid samples'
squared error that it removes. The *rank share* is the geometric mean of rank / length over the
rows and the columns. `tucker_fill` defines the *strong* components.

All constants here are empirical, from fills of collars, stripes and scattered holes.
"""

from collections.abc import Sequence
from typing import NamedTuple

# Passes end when the next is expected to gain less than this, as adjusted by `least_gain`. Lower
# makes more passes.
_ENOUGH_GAIN = 0.015
# Above this rank share, gains die away ever more slowly. With `waits_at_high_ranks`, the gain that
# is enough then falls linearly, towards 0 at full rank.
_HIGH_RANK_SHARE = 0.3
# But it is scaled by no less than this.
_LEAST_HIGH_RANK_SCALE = 0.2
# Falling gains are extrapolated geometrically, but with a ratio of at least this.
_LEAST_RATIO_OF_GAINS = 0.7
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
    prediction plus its velocity. With push = decay, that is Nesterov's momentum. A push above
    1 + decay would diverge.
    """

    decay: float
    push: float
    # Passes over the strong components alone must gain more: by this times their number over that
    # of the bands.
    strong_gain: float = 0.0
    # Whether smaller gains are worth a pass above `_HIGH_RANK_SHARE`.
    waits_at_high_ranks: bool = False

    def least_gain(self, rank_share: float, strong_share: float = 0.0) -> float:
        """The gain that is worth another pass, at this rank share."""
        gain = _ENOUGH_GAIN + self.strong_gain * strong_share
        if self.waits_at_high_ranks and rank_share > _HIGH_RANK_SHARE:
            gain *= max((1 - rank_share) / (1 - _HIGH_RANK_SHARE), _LEAST_HIGH_RANK_SCALE)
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
        return gain * max(gain / earlier_gain, _LEAST_RATIO_OF_GAINS)

    def needs_restart(self, errors: Sequence[float], least_gain: float) -> bool:
        """Whether the velocity has overshot, or oscillates. It takes three or more errors."""
        has_risen = _last_gain(errors) < 0
        stalls = self.expected_gain(errors) <= least_gain and _last_gain(errors[:-1]) > _LARGE_GAIN
        oscillates = self.push > self.decay and errors[-1] < _OSCILLATION_SHARE * errors[0]
        return has_risen or stalls or oscillates

    def steadied(self) -> "Momentum":
        """The momentum after a restart: Nesterov's, with the same decay."""
        return self._replace(push=self.decay)


# Plain HOSVD is the model that the fill itself fits, so its holes can run far ahead.
FOR_HOSVD = Momentum(decay=0.8, push=1.8, strong_gain=0.1, waits_at_high_ranks=True)
# A fill that runs as far towards that model can cost the methods over t-scalars 0.5 dB.
FOR_TSCALARS = Momentum(decay=0.5, push=0.6)
