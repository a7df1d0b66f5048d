"""What decides the ranks: the ranks themselves, a budget of storage, or a target PSNR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.engine.lifting import scheme_for
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest, Ranks, resolve_ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.errors import UnreachableGoalError


@dataclass(frozen=True)
class Budget:
    """At most this many stored values."""

    values: float


Criterion = Ranks | Target | Budget


def free_modes(shape: Sequence[int], settings: Settings) -> list[int]:
    """The modes whose rank can be lowered."""
    return [
        mode
        for mode, size in enumerate(shape)
        if size > 1 and not (settings.is_horizontal and mode == BAND_AXIS)
    ]


def lowest_ranks(shape: Sequence[int], modes: Sequence[int]) -> Ranks:
    """Rank 1 in these modes, and full in the others."""
    return tuple(1 if mode in modes else size for mode, size in enumerate(shape))


def _least_storage(shape: Sequence[int], settings: Settings, modes: Sequence[int]) -> int:
    """The fewest values that an approximation can store, if it may truncate these modes."""
    scheme = scheme_for(tuple(shape), settings)
    if settings.is_horizontal and len(shape) == 3 and list(modes) == [0, 1]:
        # One singular triplet, of whichever slice is the strongest.
        triplets = map(scheme.triplet_values, range(len(scheme.is_complex)))
        return max(triplets) + scheme.transform_values
    lowest = lowest_ranks(shape, modes)
    # Leaving one mode whole spares its factor, and the core grows by no more than that.
    one_whole = [(*lowest[:mode], shape[mode], *lowest[mode + 1 :]) for mode in modes]
    return min(int(scheme.stored_values(ranks)) for ranks in (lowest, *one_whole))


def budget_for(
    ratio: float, shape: Sequence[int], settings: Settings, modes: Sequence[int], extra: int = 0
) -> Budget:
    """The storage that a compression ratio allows, beside `extra` values stored elsewhere."""
    samples = math.prod(shape)
    least = _least_storage(shape, settings, modes) + extra
    if samples / ratio < least:
        raise UnreachableGoalError(
            f"ratio {ratio:g} cannot be reached: the lowest ranks store {least:,} values, a ratio "
            f"of {math.floor(100 * samples / least) / 100:g}; ask for that or less"
        )
    return Budget(samples / ratio - extra)


def criterion_for(
    request: RankRequest,
    shape: Sequence[int],
    settings: Settings,
    whose: str = "",
    *,
    normalize: bool = False,
) -> Criterion | None:
    """The ranks or storage budget asked for. A target PSNR needs the pixels, and gives None.

    `whose` follows a mode's name in messages, as in "rows of a tile".
    """
    if request.ranks:
        return resolve_ranks(request.ranks, shape, settings, whose)
    if request.ratio:
        # Normalizing stores a mean and a deviation for each band.
        extra = 2 * math.prod(shape[BAND_AXIS:]) if normalize else 0
        return budget_for(request.ratio, shape, settings, free_modes(shape, settings), extra)
    return None
