"""How boldly a fill's passes move the holes, and how long they go on.

A gain is the share of the squared error that a pass removes.
"""

from collections.abc import Sequence
from typing import NamedTuple

_ENOUGH_GAIN = 0.015
# Above this share of the sides, the gains die away ever more slowly as the ranks rise.
_HIGH_RANKS, _LEAST_SHARE = 0.3, 0.2
# A gain is expected to be at least this share of the one before.
_STEEPEST_DECAY = 0.7
# Right after a gain of this size, a stall is not the end.
_QUICK = 0.25
# A push beyond the momentum rings, which shows once this share of the first error is left.
_RINGING = 0.1


def _gain(errors: Sequence[float]) -> float:
    return 1 - errors[-1] / errors[-2]


class Pace(NamedTuple):
    """Holes run ahead of their prediction by a lead, and passes go on while they earn their cost.

    The lead keeps the share `momentum` of itself and takes up each move `push` times; a push above
    1 + momentum would diverge.
    """

    momentum: float
    push: float
    # What passes over the strong components must gain besides, for each share of the bands.
    strong_gain: float = 0.0
    waits_at_high_ranks: bool = False

    def least_gain(self, rank_share: float, strong_share: float = 0.0) -> float:
        """What the next pass must promise."""
        gain = _ENOUGH_GAIN + self.strong_gain * strong_share
        if self.waits_at_high_ranks and rank_share > _HIGH_RANKS:
            gain *= max((1 - rank_share) / (1 - _HIGH_RANKS), _LEAST_SHARE)
        return gain

    def coming_gain(self, errors: Sequence[float]) -> float:
        """What the next pass promises, after passes that left these errors."""
        gain = _gain(errors)
        if len(errors) < 3:
            # The first gain had no help from the momentum.
            return gain * (1 + self.momentum / 2)
        earlier = _gain(errors[:-1])
        return gain if earlier <= max(gain, 0) else gain * max(gain / earlier, _STEEPEST_DECAY)

    def needs_restart(self, errors: Sequence[float], least_gain: float) -> bool:
        """Whether the lead has overshot, or rings."""
        stalls = self.coming_gain(errors) <= least_gain and _gain(errors[:-1]) > _QUICK
        rings = self.push > self.momentum and errors[-1] < _RINGING * errors[0]
        return _gain(errors) < 0 or stalls or rings

    def steadied(self) -> "Pace":
        return self._replace(push=self.momentum)


PLAIN = Pace(0.8, 1.8, strong_gain=0.1, waits_at_high_ranks=True)
# A fill that runs far towards the Tucker model suits the methods over t-scalars less well.
TSCALARS = Pace(0.5, 0.6)
