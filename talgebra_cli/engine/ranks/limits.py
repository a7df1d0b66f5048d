"""How many singular vectors a goal needs, so that a large image is decomposed once, in part."""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates, Tails, candidates_of
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import mode_tails
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.svd import SliceSVD, slice_svd
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.eigenspaces import iterates

_FIRST_LIMIT = 64
_ROOM_FOR_LOPSIDED_RANKS = 1.4
# A mosaic of 4 x 4 patches with 1/k of each side needs 1/k of the rank, to about 15%.
_PATCHES, _MOSAIC_SIDE, _LEAST_CUT_SIDE = 4, 320, 256
_LEAST_REDUCTION, _MOST_REDUCTION = 4, 8
_FORECAST_MARGIN, _FORECAST_EXTRA = 1.25, 8


def _mosaic(array: Array, reduction: int) -> Array:
    patch = [side // (_PATCHES * reduction) for side in array.shape[:2]]
    rows, columns = (
        np.add.outer((np.arange(_PATCHES) + 0.5) * side // _PATCHES, np.arange(size) - size // 2)
        for side, size in zip(array.shape[:2], patch, strict=True)
    )
    return np.asarray(array[np.ix_(rows.astype(int).ravel(), columns.astype(int).ravel())])


def _needed(ranks: Ranks, mode: int) -> int:
    """The vectors of a mode that matter at these ranks: no more than the others' product."""
    return min(ranks[mode], math.prod(ranks) // ranks[mode])


def _extrapolated_rank(tails: Array, level: float) -> float:
    """Where the tail falls to `level`, if it goes on as the power law that it ends on."""
    half, last = tails[len(tails) // 2 - 1], tails[-1]
    if not 0 < level < last < half:
        return len(tails)
    return float(len(tails) * 2 ** min(math.log(last / level) / math.log(half / last), 3))


class Chooser:
    """The ranks in `modes` that suit a goal, from a decomposition that grows as goals require."""

    def __init__(
        self, array: Samples, settings: Settings, modes: Sequence[int], progress: Progress = silent
    ) -> None:
        self.array, self.settings, self.modes, self.progress = array, settings, modes, progress
        self.scheme = scheme_for(array.shape, settings)
        shape = self.scheme.slice_shape
        self._sizes = {mode: min(shape[mode], math.prod(shape) // shape[mode]) for mode in modes}
        self._limits: dict[int, int] = {}
        self._candidates: Candidates | None = None
        self._finest_rmse = math.inf

    @property
    def is_partial(self) -> bool:
        """Whether the rows or columns are so many that only their leading vectors are found."""
        spatial = (mode for mode in self.modes if mode < BAND_AXIS)
        return any(self._limit(mode, _FIRST_LIMIT) < self._sizes[mode] for mode in spatial)

    def within_error(self, rmse: float) -> tuple[Candidates, Candidate]:
        """Candidates, and the one of least storage with at most this lifted RMSE."""
        self._limits = self._limits or self._forecast(rmse)
        # The precision and the table's extent allow for a third of the squared error.
        if self._candidates is None or rmse < self._finest_rmse / math.sqrt(3):
            self._candidates, self._finest_rmse = None, rmse
        return self._grown(rmse, None)

    def within_storage(self, budget: float) -> tuple[Candidates, Candidate]:
        """Candidates, and the one of least error with at most this many stored values.

        A later call must have a lower budget, and reuses the decomposition.
        """
        if self._candidates:
            self._candidates = candidates_of(self._candidates.svd, None, budget, self._candidates)
            return self._grown(None, budget)
        shape, equal = self.scheme.slice_shape, np.arange(1, max(self._sizes.values()))
        ranks = [equal if mode in self.modes else size for mode, size in enumerate(shape)]
        fitting = np.sum(self.scheme.stored_values(ranks) <= budget)
        wanted = max(_FIRST_LIMIT, _ROOM_FOR_LOPSIDED_RANKS * fitting)
        self._limits = {mode: self._limit(mode, wanted) for mode in self.modes}
        return self._grown(None, budget)

    def _limit(self, mode: int, wanted: float) -> int:
        is_cheaper = self.settings.may_iterate and iterates(self._sizes[mode], int(wanted))
        return int(wanted) if is_cheaper else self._sizes[mode]

    def _forecast(self, rmse: float) -> dict[int, int]:
        wanted = dict.fromkeys(self.modes, float(_FIRST_LIMIT))
        array = self.array
        if (
            self.is_partial
            and isinstance(array, np.ndarray)
            and min(array.shape[:2]) >= _LEAST_CUT_SIDE
        ):
            coarsest = min(min(array.shape[:2]) // _MOSAIC_SIDE, _MOST_REDUCTION)
            for reduction in sorted(
                {max(coarsest, _LEAST_REDUCTION), _LEAST_REDUCTION}, reverse=True
            ):
                mosaic = Chooser(_mosaic(array, reduction), self.settings, self.modes)
                ranks = mosaic.within_error(rmse)[1].ranks
                for mode in (mode for mode in self.modes if mode < BAND_AXIS):
                    wanted[mode] = (
                        _FORECAST_MARGIN * reduction * _needed(ranks, mode) + _FORECAST_EXTRA
                    )
                # Only higher ranks pay for a better forecast.
                if max(wanted.values()) <= 1.5 * _FIRST_LIMIT:
                    break
        return {mode: self._limit(mode, rank) for mode, rank in wanted.items()}

    def _grown(self, rmse: float | None, budget: float | None) -> tuple[Candidates, Candidate]:
        def finest_error(svd: SliceSVD) -> float:
            if budget is None:
                return svd.in_working_units(self._finest_rmse) / 2
            return Tails(svd).level_for(budget)

        while True:
            if self._candidates:
                svd = self._candidates.svd
            else:
                svd = slice_svd(
                    self.array, self.settings, self._limits, self.progress, finest_error
                )
            error = None if rmse is None else svd.in_working_units(rmse)
            self._candidates = self._candidates or candidates_of(svd, error, budget)
            best = (
                self._candidates.best(budget or 0)
                if error is None
                else self._candidates.cheapest(error)
            )
            short = [
                m
                for m, most in svd.limits.items()
                if _needed(best.ranks, m) >= most < self._sizes[m]
            ]
            if not short:
                return self._candidates, best
            for mode in short:
                wanted = _extrapolated_rank(mode_tails(svd, mode), (error or 0) / 1.5)
                grown = self._limit(mode, max(1.5 * self._limits[mode], 1.2 * wanted))
                self._limits |= dict.fromkeys(svd.matrix_modes or [mode], grown)
            self._candidates = None
            del svd
