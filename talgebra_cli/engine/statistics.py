"""What a decomposition did and achieved, for the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from talgebra_cli.engine.lifting import Lifted
from talgebra_cli.engine.ranks.request import Ranks

# From the most accurate to the least.
_SOLVERS = ("exact", "dense", "iterative")
_PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Statistics:
    """What ran and what it achieved. Errors are root mean squares in the array's units."""

    ranks: Ranks
    # For tsvd under a goal: the rank of every slice, conjugates included.
    slice_ranks: tuple[int, ...] | None
    stored_values: int
    sweeps: int
    solver: str
    precision: str
    # The paper's measure (equation 54), over this many entries of the lifted array.
    lifted_rmse: float
    lifted_entries: int
    # What no approximation at these ranks can get below. None where that is not certain.
    least_rmse: float | None


def solver_name(lifted: Lifted, *, is_iterative: bool) -> str:
    """The --solver that would run the same again."""
    if is_iterative:
        return "iterative"
    return "dense" if lifted.is_single else "exact"


def pooled(tiles: Sequence[Statistics]) -> Statistics:
    """Several tiles' statistics as one: sums, the highest ranks, and the least accurate solver."""
    measured = [tile for tile in tiles if tile.lifted_entries]
    entries = sum(tile.lifted_entries for tile in measured)

    def pooled_rmse(rmses: Sequence[float]) -> float:
        if not entries:
            return math.nan
        weighted = (
            rmse * math.sqrt(tile.lifted_entries / entries)
            for rmse, tile in zip(rmses, measured, strict=True)
        )
        return math.hypot(*weighted)

    bounds = [tile.least_rmse for tile in measured if tile.least_rmse is not None]
    return Statistics(
        ranks=tuple(max(ranks) for ranks in zip(*(tile.ranks for tile in tiles), strict=True)),
        slice_ranks=None,
        stored_values=sum(tile.stored_values for tile in tiles),
        sweeps=max(tile.sweeps for tile in tiles),
        solver=max((tile.solver for tile in tiles), key=_SOLVERS.index),
        precision=max((tile.precision for tile in tiles), key=_PRECISIONS.index),
        lifted_rmse=pooled_rmse([tile.lifted_rmse for tile in measured]),
        lifted_entries=entries,
        least_rmse=pooled_rmse(bounds) if len(bounds) == len(measured) else None,
    )
