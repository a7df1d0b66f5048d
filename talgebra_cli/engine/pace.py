"""How boldly a fill's passes move the holes, and how long they go on."""

from typing import NamedTuple

# Above this share of the sides, the gains die away ever more slowly as the ranks rise.
_HIGH_RANKS = 0.3
_PATIENCE, _LEAST_SHARE = 1.3, 0.2


class Pace(NamedTuple):
    """Holes run ahead of their prediction by a lead, and passes go on while they earn their cost.

    The lead keeps the share `momentum` of itself and takes up each move `push` times; a push above
    1 + momentum would diverge. Gains are shares of the squared error.
    """

    momentum: float
    push: float
    fixed_gain: float
    gain_by_bands: float = 0.0
    gain_by_strong_bands: float = 0.0
    waits_at_high_ranks: bool = False

    def least_gain(self, rank_share: float, band_share: float, *, strong: bool = False) -> float:
        """What a pass over this share of the bands must remove for another to follow."""
        by_bands = self.gain_by_strong_bands if strong else self.gain_by_bands
        gain = self.fixed_gain + by_bands * band_share
        if self.waits_at_high_ranks and rank_share > _HIGH_RANKS:
            gain *= max(((1 - rank_share) / (1 - _HIGH_RANKS)) ** _PATIENCE, _LEAST_SHARE)
        return gain


PLAIN = Pace(0.8, 1.8, 0.012, 0.006, 0.1, waits_at_high_ranks=True)
# A fill that is fitted closely to the Tucker model suits the methods over t-scalars less well.
TSCALARS = Pace(0.5, 0.6, 0.045)
