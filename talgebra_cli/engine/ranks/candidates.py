"""The rank choices near a goal, each with its lifted error and its storage."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import error_table, mode_tails
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import SliceSVD, slice_svd
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.eigenspaces import iterates

_FIRST_LIMIT = 64
_ROOM_FOR_LOPSIDED_RANKS = 1.4


@dataclass(frozen=True)
class Candidate:
    ranks: Ranks
    slice_ranks: tuple[int, ...] | None
    error: float
    storage: int


@dataclass(frozen=True, eq=False)
class Candidates:
    """Ranks to choose from, as flat arrays of squared errors in working units and of storage."""

    svd: SliceSVD
    errors: Array
    storage: Array
    ranks_at: Callable[[int], tuple[Ranks, tuple[int, ...] | None]]

    def _candidate(self, index: int) -> Candidate:
        return Candidate(*self.ranks_at(index), float(self.errors[index]), int(self.storage[index]))

    def cheapest(self, error: float) -> Candidate:
        """The least storage within this error; failing that, no truncation at all."""
        allowed = np.flatnonzero(self.errors <= error)
        if not len(allowed):
            scheme = self.svd.scheme
            return Candidate(scheme.shape, None, 0.0, int(scheme.stored_values(scheme.shape)))
        storage = self.storage[allowed]
        ties = allowed[storage == storage.min()]
        return self._candidate(int(ties[self.errors[ties].argmin()]))

    def best(self, storage: float, above: float = -1.0) -> Candidate:
        """The least error `above` this one within this storage; failing that, the least storage."""
        allowed = np.flatnonzero((self.storage <= storage) & (self.errors > above))
        if not len(allowed):
            return self.cheapest(math.inf)
        return self._candidate(int(allowed[self.errors[allowed].argmin()]))


def _by_slice(svd: SliceSVD) -> Candidates:
    """Candidates with a rank for each slice, from one threshold over all singular values."""
    scheme = svd.scheme
    ((mode, limit),) = svd.limits.items()
    bases = [found[mode] for found in svd.bases]
    weights = np.array([source.weight for source in svd.slices])
    gains = weights[:, None] * np.maximum([basis.values[:limit] for basis in bases], 0)
    terms = 1 + np.array(scheme.is_complex)
    order = np.argsort(-(gains / terms[:, None]).ravel(), kind="stable")
    owners, places = np.divmod(order, limit)
    costs = np.array([scheme.term_values(index) for index in range(len(bases))])
    storage = np.cumsum(costs[owners] + scheme.transform_values * (places == 0))
    unseen = weights @ [basis.tails[limit] for basis in bases]
    errors = np.append(np.cumsum(gains.ravel()[order][:0:-1])[::-1], 0.0) + unseen

    def ranks_at(index: int) -> tuple[Ranks, tuple[int, ...]]:
        each = tuple(np.bincount(owners[: index + 1], minlength=len(bases)).tolist())
        return (max(each), max(each), *scheme.shape[2:]), each

    return Candidates(svd, errors, storage, ranks_at)


class _Tails:
    """Bounds from truncating one mode at a time: the error is at least any, at most their sum."""

    def __init__(self, svd: SliceSVD) -> None:
        self.scheme = svd.scheme
        self.tails = {mode: mode_tails(svd, mode) for mode in sorted(svd.limits)}

    def ranks(self, level: float) -> dict[int, int]:
        return {m: min(int(np.sum(t > level)) + 1, len(t)) for m, t in self.tails.items()}

    def storage(self, ranks: dict[int, Array] | dict[int, int]) -> Array:
        whole = [ranks.get(mode, size) for mode, size in enumerate(self.scheme.shape)]
        return np.asarray(self.scheme.stored_values(whole))

    def level_for(self, budget: float) -> float:
        """The lowest common tail that fits a storage budget."""
        levels = np.unique(np.concatenate(list(self.tails.values())))
        ranks = {
            mode: np.minimum(np.searchsorted(-tails, -levels) + 1, len(tails))
            for mode, tails in self.tails.items()
        }
        fitting = levels[self.storage(ranks) <= budget]
        return float(fitting[0] if len(fitting) else levels[-1])

    def caps(self, error: float, budget: float) -> dict[int, int]:
        """The highest ranks that a choice within this error and storage could have."""
        least = {mode: np.array(rank) for mode, rank in self.ranks(error).items()}
        caps = {}
        for mode, tails in self.tails.items():
            ranks = np.arange(1, len(tails) + 1)
            fitting = ranks[self.storage(least | {mode: ranks}) <= 1.05 * budget]
            caps[mode] = int(fitting.max(initial=int(least[mode])))
        return caps


def _by_mode(svd: SliceSVD, error: float | None, budget: float | None) -> Candidates:
    tails = _Tails(svd)
    if error is None:
        assert budget is not None
        fitting = tails.ranks(tails.level_for(budget))
        error = sum(float(tails.tails[mode][rank - 1]) for mode, rank in fitting.items())
    else:
        budget = float(tails.storage(tails.ranks(error / len(tails.tails))))
    caps = tails.caps(error, budget)
    table = error_table(svd, caps)
    shape = svd.scheme.shape
    options = {}
    for mode, cap in caps.items():
        options[mode] = np.arange(1, cap + 1)
        if cap < shape[mode]:
            # An untruncated mode stores no factor, and does at least as well as its cap.
            options[mode] = np.append(options[mode], shape[mode])
    table = np.pad(table, [(0, len(options[mode]) - cap) for mode, cap in caps.items()], "edge")
    table[(-1,) * table.ndim] = 0.0
    storage = tails.storage(dict(zip(options, np.ix_(*options.values()), strict=True)))

    def ranks_at(index: int) -> tuple[Ranks, None]:
        places = np.unravel_index(index, table.shape)
        chosen = {mode: int(options[mode][at]) for mode, at in zip(options, places, strict=True)}
        return tuple(chosen.get(mode, size) for mode, size in enumerate(shape)), None

    return Candidates(svd, table.ravel(), storage.ravel(), ranks_at)


def _extrapolated_rank(tails: Array, level: float) -> float:
    """Where the tail falls to `level`, if it goes on as the power law that it ends on."""
    half, last = tails[len(tails) // 2 - 1], tails[-1]
    if not 0 < level < last < half:
        return len(tails)
    return float(len(tails) * 2 ** min(math.log(last / level) / math.log(half / last), 3))


def candidates_for(
    array: Samples,
    settings: Settings,
    modes: Sequence[int],
    progress: Progress,
    *,
    rmse: float | None = None,
    budget: float | None = None,
) -> Candidates:
    """Candidates in `modes` that include the best one for a lifted error or a storage."""
    scheme = scheme_for(array.shape, settings)
    shape = scheme.slice_shape
    sizes = {mode: min(shape[mode], math.prod(shape) // shape[mode]) for mode in modes}

    def limit(mode: int, wanted: float) -> int:
        is_cheaper = settings.may_iterate and iterates(sizes[mode], int(wanted))
        return int(wanted) if is_cheaper else sizes[mode]

    def finest_error(svd: SliceSVD) -> float:
        if rmse is not None:
            return svd.in_working_units(rmse) / 2
        assert budget is not None
        return _Tails(svd).level_for(budget)

    first = _FIRST_LIMIT
    if budget is not None:
        equal = np.arange(1, max(sizes.values()))
        storage = scheme.stored_values([equal if m in modes else n for m, n in enumerate(shape)])
        first = max(first, int(_ROOM_FOR_LOPSIDED_RANKS * np.sum(storage <= budget)))
    limits = {mode: limit(mode, first) for mode in modes}
    while True:
        svd = slice_svd(array, settings, limits, progress, finest_error)
        error = None if rmse is None else svd.in_working_units(rmse)
        if isinstance(svd.scheme, Horizontal) and sorted(svd.matrix_modes) == [0, 1]:
            candidates = _by_slice(svd)
        else:
            candidates = _by_mode(svd, error, budget)
        candidate = candidates.best(budget or 0) if error is None else candidates.cheapest(error)
        short = [m for m, most in svd.limits.items() if candidate.ranks[m] >= most < sizes[m]]
        if not short:
            return candidates
        for mode in short:
            wanted = _extrapolated_rank(mode_tails(svd, mode), (error or 0) / 1.5)
            grown = limit(mode, max(2 * limits[mode], 1.2 * wanted))
            limits |= dict.fromkeys(svd.matrix_modes or [mode], grown)
        del svd, candidates
