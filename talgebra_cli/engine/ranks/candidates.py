"""The rank choices near a goal, each with its lifted error and its storage."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import error_table, mode_tails
from talgebra_cli.engine.svd import SliceSVD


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
    # The highest truncated rank of each mode that was tabulated.
    caps: dict[int, int]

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

    return Candidates(svd, errors, storage, ranks_at, {mode: limit})


class Tails:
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


def _by_mode(
    svd: SliceSVD, error: float | None, budget: float | None, earlier: Candidates | None
) -> Candidates:
    tails = Tails(svd)
    if error is None:
        assert budget is not None
        fitting = tails.ranks(tails.level_for(budget))
        error = sum(float(tails.tails[mode][rank - 1]) for mode, rank in fitting.items())
    else:
        budget = float(tails.storage(tails.ranks(error / len(tails.tails))))
    caps = tails.caps(error, budget)
    if earlier:
        caps = {mode: max(cap, earlier.caps[mode]) for mode, cap in caps.items()}
        if caps == earlier.caps:
            return earlier
    table = error_table(svd, caps)
    shape = svd.scheme.shape
    options = {}
    for mode, cap in caps.items():
        options[mode] = np.arange(1, cap + 1)
        if cap < shape[mode]:
            # An untruncated mode stores no factor, and does at least as well as its cap.
            options[mode] = np.append(options[mode], shape[mode])
    table = np.pad(table, [(0, len(options[mode]) - cap) for mode, cap in caps.items()], "edge")
    for axis, (mode, cap) in enumerate(caps.items()):
        # With the others untruncated, a mode's error is its tail.
        line = np.moveaxis(table, axis, -1)[(-1,) * (table.ndim - 1)]
        line[:cap] = tails.tails[mode][:cap]
    table[(-1,) * table.ndim] = 0.0
    storage = tails.storage(dict(zip(options, np.ix_(*options.values()), strict=True)))

    def ranks_at(index: int) -> tuple[Ranks, None]:
        places = np.unravel_index(index, table.shape)
        chosen = {mode: int(options[mode][at]) for mode, at in zip(options, places, strict=True)}
        return tuple(chosen.get(mode, size) for mode, size in enumerate(shape)), None

    return Candidates(svd, table.ravel(), storage.ravel(), ranks_at, caps)


def candidates_of(
    svd: SliceSVD, error: float | None, budget: float | None, earlier: Candidates | None = None
) -> Candidates:
    """The candidates near a squared error in working units, or a budget; the `earlier` ones too."""
    if isinstance(svd.scheme, Horizontal) and sorted(svd.matrix_modes) == [0, 1]:
        return earlier or _by_slice(svd)
    return _by_mode(svd, error, budget, earlier)
