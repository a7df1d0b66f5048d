"""How many singular vectors a goal needs, so that a large image is decomposed once, in part.

A mode's *limit* is the number of its vectors that are found. It starts from a forecast, and grows
if the best ranks turn out to reach it.
"""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.lifting import scheme_for
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates, Tails, candidates_of
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import mode_tails
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.engine.thosvd import lifted_svd
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.routes import gram_size, lanczos_is_quicker

# All of these are empirical. They change the time that a goal takes, and hardly its result.

# The limit where nothing is known.
_FIRST_LIMIT = 64
# For a budget, the limit as a multiple of the equal ranks that fit: the best may be lopsided.
_ROOM_FOR_LOPSIDED_RANKS = 1.4
# A decomposition serves squared errors down to this many times less than it was made for.
_REUSE_RANGE = 3

# A mosaic of patches with 1/k of each side needs 1/k of the rank, to about 15%. It has this many
# patches along each side.
_PATCHES = 4
# The first mosaic has sides of about this many pixels.
_MOSAIC_SIDE = 320
# An image with a shorter side than this gets no forecast.
_LEAST_FORECAST_SIDE = 256
# The finest mosaic's k.
_LEAST_REDUCTION = 4
# The coarsest mosaic's k.
_MOST_REDUCTION = 8
# The limit, as a multiple of the forecast rank.
_FORECAST_MARGIN = 1.25
# Vectors that it has beyond that.
_FORECAST_EXTRA = 8
# Only a forecast above this many times the first limit pays for a finer mosaic.
_WORTH_REFINING = 1.5

# A limit that was reached grows by at least this factor.
_LEAST_GROWTH = 1.5
# It is extrapolated to where its mode's tail is the whole error over this.
_ERROR_OVER_TAIL = 1.5
# The new limit, as a multiple of that extrapolated rank.
_GROWTH_MARGIN = 1.2
# The extrapolation is trusted for this many doublings of the rank.
_MOST_DOUBLINGS = 3


def _mosaic(array: Array, reduction: int) -> Array:
    """Evenly spread patches of an image, joined to one with 1/`reduction` of each side."""

    def indices(side: int) -> Array:
        patch_side = side // (_PATCHES * reduction)
        centres = (np.arange(_PATCHES) + 0.5) * side // _PATCHES
        offsets = np.arange(patch_side) - patch_side // 2
        return np.ravel(np.add.outer(centres, offsets).astype(int))

    return np.asarray(array[np.ix_(indices(array.shape[0]), indices(array.shape[1]))])


def _needed(ranks: Ranks, mode: int) -> int:
    """The vectors of a mode that matter at these ranks: no more than the others' product."""
    return gram_size(ranks, mode)


def _extrapolated_rank(tails: Array, level: float) -> float:
    """Where the tail falls to `level`, if it goes on as the power law that it ends on."""
    at_half = tails[len(tails) // 2 - 1]
    at_end = tails[-1]
    if not 0 < level < at_end < at_half:
        return len(tails)
    doublings = math.log(at_end / level) / math.log(at_half / at_end)
    return float(len(tails) * 2 ** min(doublings, _MOST_DOUBLINGS))


class Chooser:
    """The ranks in `modes` that suit a goal, from a decomposition that grows as goals require."""

    def __init__(
        self, array: Samples, settings: Settings, modes: Sequence[int], progress: Progress = silent
    ) -> None:
        self.array = array
        self.settings = settings
        self._modes = modes
        self._progress = progress
        self._scheme = scheme_for(array.shape, settings)
        # The number of singular vectors that each mode has.
        self._sizes = {mode: gram_size(self._scheme.slice_shape, mode) for mode in modes}
        self._limits: dict[int, int] = {}
        self._candidates: Candidates | None = None
        # The error that the candidates were made for.
        self._finest_rmse = math.inf

    @property
    def is_partial(self) -> bool:
        """Whether the rows or columns are so many that only their leading vectors are found."""
        return any(
            self._limit(mode, _FIRST_LIMIT) < self._sizes[mode] for mode in self._spatial_modes
        )

    @property
    def _spatial_modes(self) -> list[int]:
        return [mode for mode in self._modes if mode < BAND_AXIS]

    def within_error(self, rmse: float) -> tuple[Candidates, Candidate]:
        """Candidates, and the one of least storage with at most this lifted RMSE."""
        self._limits = self._limits or self._forecast(rmse)
        if self._candidates is None or rmse < self._finest_rmse / math.sqrt(_REUSE_RANGE):
            self._candidates = None
            self._finest_rmse = rmse
        return self._choose(rmse, None)

    def within_storage(self, budget: float) -> tuple[Candidates, Candidate]:
        """Candidates, and the one of least error with at most this many stored values.

        A later call must have a lower budget, and reuses the decomposition.
        """
        if self._candidates:
            self._candidates = candidates_of(self._candidates.svd, None, budget, self._candidates)
            return self._choose(None, budget)
        equal_ranks = np.arange(1, max(self._sizes.values()))
        shape = self._scheme.slice_shape
        ranks = [equal_ranks if mode in self._modes else size for mode, size in enumerate(shape)]
        highest_fitting = np.sum(self._scheme.stored_values(ranks) <= budget)
        wanted = max(_FIRST_LIMIT, _ROOM_FOR_LOPSIDED_RANKS * highest_fitting)
        self._limits = {mode: self._limit(mode, wanted) for mode in self._modes}
        return self._choose(None, budget)

    def _limit(self, mode: int, wanted: float) -> int:
        """The vectors wanted, or all of them if a dense eigensolver will run anyway."""
        size = self._sizes[mode]
        iterates = self.settings.may_iterate and lanczos_is_quicker(size, int(wanted))
        return int(wanted) if iterates else size

    def _forecast(self, rmse: float) -> dict[int, int]:
        """The limits for a lifted RMSE, from the ranks that a mosaic of the image needs for it."""
        wanted = dict.fromkeys(self._modes, float(_FIRST_LIMIT))
        array = self.array
        side = min(array.shape[:2])
        if self.is_partial and isinstance(array, np.ndarray) and side >= _LEAST_FORECAST_SIDE:
            coarsest = max(min(side // _MOSAIC_SIDE, _MOST_REDUCTION), _LEAST_REDUCTION)
            for reduction in sorted({coarsest, _LEAST_REDUCTION}, reverse=True):
                mosaic = Chooser(_mosaic(array, reduction), self.settings, self._modes)
                ranks = mosaic.within_error(rmse)[1].ranks
                for mode in self._spatial_modes:
                    with_margin = _FORECAST_MARGIN * reduction * _needed(ranks, mode)
                    wanted[mode] = with_margin + _FORECAST_EXTRA
                if max(wanted.values()) <= _WORTH_REFINING * _FIRST_LIMIT:
                    break
        return {mode: self._limit(mode, rank) for mode, rank in wanted.items()}

    def _decompose(self, rmse: float | None, budget: float | None) -> Candidates:
        """Candidates from a new decomposition at the present limits."""

        def finest_error(svd: SliceSVD) -> float:
            if budget is None:
                # Each of the two sides may get half of the error.
                return svd.lifted.squared_error(self._finest_rmse) / 2
            return Tails(svd).level_for(budget)

        svd = lifted_svd(self.array, self.settings, self._limits, self._progress, finest_error)
        error = None if rmse is None else svd.lifted.squared_error(rmse)
        return candidates_of(svd, error, budget)

    def _choose(self, rmse: float | None, budget: float | None) -> tuple[Candidates, Candidate]:
        """The best candidate for either goal, with the limits raised until it is below them."""
        while True:
            candidates = self._candidates = self._candidates or self._decompose(rmse, budget)
            if rmse is None:
                error = 0.0
                best = candidates.best(budget or 0)
            else:
                error = candidates.svd.lifted.squared_error(rmse)
                best = candidates.cheapest(error)
            exhausted = [
                mode
                for mode, limit in candidates.svd.limits.items()
                if _needed(best.ranks, mode) >= limit and limit < self._sizes[mode]
            ]
            if not exhausted:
                return candidates, best
            for mode in exhausted:
                self._raise_limit(candidates.svd, mode, error)
            # Before the next decomposition takes their memory.
            self._candidates = None
            del candidates

    def _raise_limit(self, svd: SliceSVD, mode: int, error: float) -> None:
        likely_rank = _extrapolated_rank(mode_tails(svd, mode), error / _ERROR_OVER_TAIL)
        wanted = max(_LEAST_GROWTH * self._limits[mode], _GROWTH_MARGIN * likely_rank)
        # A matrix's two sides have one rank.
        self._limits |= dict.fromkeys(svd.matrix_modes or [mode], self._limit(mode, wanted))
