"""The rank choices near a goal, each with its lifted error and its storage.

Errors are squared, and in the working units of the lifted array. Storage is in real numbers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.tables import error_table, mode_tails
from talgebra_cli.engine.svd import SliceSVD

# The table reaches a little beyond the storage that the goal seems to need. Empirical.
_STORAGE_MARGIN = 1.05


@dataclass(frozen=True)
class Candidate:
    """One choice of ranks. For tsvd, `slice_ranks` has the rank of each distinct slice."""

    ranks: Ranks
    slice_ranks: tuple[int, ...] | None
    error: float
    storage: int


@dataclass(frozen=True, eq=False)
class Candidates:
    """Ranks to choose from, as flat arrays of their errors and their storage."""

    svd: SliceSVD
    errors: Array
    storage: Array
    # From an index into those arrays to the ranks, and the slices' ranks.
    ranks_at: Callable[[int], tuple[Ranks, tuple[int, ...] | None]]
    # The highest truncated rank of each mode that was tabulated.
    caps: dict[int, int]

    def _candidate(self, index: int) -> Candidate:
        return Candidate(*self.ranks_at(index), float(self.errors[index]), int(self.storage[index]))

    def cheapest(self, error: float) -> Candidate:
        """The least storage within this error; failing that, no truncation at all."""
        allowed = np.flatnonzero(self.errors <= error)
        if not len(allowed):
            scheme = self.svd.lifted.scheme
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


class Tails:
    """Bounds from truncating one mode at a time: the error is at least any, at most their sum."""

    def __init__(self, svd: SliceSVD) -> None:
        self.scheme = svd.lifted.scheme
        # By mode, the error at ranks 1, 2 and so on.
        self.by_mode = {mode: mode_tails(svd, mode) for mode in sorted(svd.limits)}

    def ranks(self, level: float) -> dict[int, int]:
        """Each mode's lowest rank whose tail is within this level, or else its highest."""
        return {
            mode: min(int(np.sum(tails > level)) + 1, len(tails))
            for mode, tails in self.by_mode.items()
        }

    def storage(self, ranks: Mapping[int, Array | int]) -> Array:
        """The storage at ranks that may be arrays, with the other modes whole."""
        all_ranks = [ranks.get(mode, size) for mode, size in enumerate(self.scheme.shape)]
        return np.asarray(self.scheme.stored_values(all_ranks))

    def level_for(self, budget: float) -> float:
        """The lowest common level of the tails whose ranks fit a storage budget."""
        levels = np.unique(np.concatenate(list(self.by_mode.values())))
        ranks = {
            mode: np.minimum(np.searchsorted(-tails, -levels) + 1, len(tails))
            for mode, tails in self.by_mode.items()
        }
        fitting = levels[self.storage(ranks) <= budget]
        return float(fitting[0] if len(fitting) else levels[-1])

    def caps(self, error: float, budget: float) -> dict[int, int]:
        """The highest ranks that a choice within this error and storage could have."""
        least = self.ranks(error)
        caps = {}
        for mode, tails in self.by_mode.items():
            ranks = np.arange(1, len(tails) + 1)
            fits = self.storage({**least, mode: ranks}) <= _STORAGE_MARGIN * budget
            caps[mode] = int(ranks[fits].max(initial=least[mode]))
        return caps


def candidates_of(
    svd: SliceSVD, error: float | None, budget: float | None, earlier: Candidates | None = None
) -> Candidates:
    """The candidates near either an error or a storage budget, and the `earlier` ones too."""
    if isinstance(svd.lifted.scheme, Horizontal) and sorted(svd.matrix_modes) == [0, 1]:
        return earlier or _by_slice(svd)

    # Equal tails in all modes give a choice that meets the goal. Any better one lies within the
    # error and the storage of that.
    tails = Tails(svd)
    if error is None:
        assert budget is not None
        fitting = tails.ranks(tails.level_for(budget))
        error = sum(float(tails.by_mode[mode][rank - 1]) for mode, rank in fitting.items())
    else:
        budget = float(tails.storage(tails.ranks(error / len(tails.by_mode))))
    caps = tails.caps(error, budget)
    if earlier:
        caps = {mode: max(cap, earlier.caps[mode]) for mode, cap in caps.items()}
        if caps == earlier.caps:
            return earlier
    return _by_mode(svd, tails, caps)


def _by_mode(svd: SliceSVD, tails: Tails, caps: dict[int, int]) -> Candidates:
    """Every tuple of ranks in which each mode is either within its cap or whole."""
    shape = svd.lifted.scheme.shape
    ranks = {}
    for mode, cap in caps.items():
        ranks[mode] = np.arange(1, cap + 1)
        if cap < shape[mode]:
            ranks[mode] = np.append(ranks[mode], shape[mode])

    # A whole mode stores no factor, and does at least as well as its cap.
    padding = [(0, len(ranks[mode]) - cap) for mode, cap in caps.items()]
    errors = np.pad(error_table(svd, caps), padding, "edge")
    for axis, (mode, cap) in enumerate(caps.items()):
        # With all the others whole, a mode's error is its tail.
        others_whole = np.moveaxis(errors, axis, -1)[(-1,) * (errors.ndim - 1)]
        others_whole[:cap] = tails.by_mode[mode][:cap]
    errors[(-1,) * errors.ndim] = 0.0
    storage = tails.storage(dict(zip(ranks, np.ix_(*ranks.values()), strict=True)))

    def ranks_at(index: int) -> tuple[Ranks, None]:
        positions = zip(ranks, np.unravel_index(index, errors.shape), strict=True)
        chosen = {mode: int(ranks[mode][position]) for mode, position in positions}
        return tuple(chosen.get(mode, size) for mode, size in enumerate(shape)), None

    return Candidates(svd, errors.ravel(), storage.ravel(), ranks_at, caps)


def _by_slice(svd: SliceSVD) -> Candidates:
    """For tsvd: candidate k keeps the k + 1 best singular triplets of all slices together."""
    scheme = svd.lifted.scheme
    ((mode, limit),) = svd.limits.items()
    bases = [slice_bases[mode] for slice_bases in svd.bases]
    weights = np.array([source.weight for source in svd.lifted.slices])
    # The error that each triplet removes, as (slices, limit). A complex one costs about twice.
    gains = weights[:, None] * np.maximum([basis.values[:limit] for basis in bases], 0)
    relative_costs = np.where(scheme.is_complex, 2, 1)
    best_first = np.argsort(-(gains / relative_costs[:, None]).ravel(), kind="stable")
    slice_indices, positions = np.divmod(best_first, limit)

    costs = np.array([scheme.triplet_values(index) for index in range(len(bases))])
    # A slice's first triplet brings its row of a learned transform with it.
    transform_costs = np.where(positions == 0, scheme.transform_values, 0)
    storage = np.cumsum(costs[slice_indices] + transform_costs)
    later_gains = np.cumsum(gains.ravel()[best_first][:0:-1])[::-1]
    beyond_limit = weights @ [basis.tails[limit] for basis in bases]
    errors = np.append(later_gains, 0.0) + beyond_limit

    def ranks_at(index: int) -> tuple[Ranks, tuple[int, ...]]:
        slice_ranks = np.bincount(slice_indices[: index + 1], minlength=len(bases)).tolist()
        return (max(slice_ranks), max(slice_ranks), *scheme.shape[2:]), tuple(slice_ranks)

    return Candidates(svd, errors, storage, ranks_at, {mode: limit})
