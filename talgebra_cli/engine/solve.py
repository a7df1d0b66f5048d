"""The engine's front door: an array, settings and a request in, an approximation out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.engine import holes
from talgebra_cli.engine.approximation import Approximation, approximate_at
from talgebra_cli.engine.ranks.candidates import Choice, Menu, menu_for
from talgebra_cli.engine.ranks.goals import Target, UnreachableGoalError, reach
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.svd import analyse, truncated_modes
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress, silent

_TRIES = 5
_OPTIMIZED_TRIES = 2
# Averaging a pixel's estimates leaves about this share of the lifted RMSE.
_MEAN_READOUT_GAIN = 0.8


@dataclass(frozen=True)
class Budget:
    """At most this many stored values."""

    values: float


Aim = Ranks | Target | Budget


def free_modes(shape: Sequence[int], settings: Settings) -> list[int]:
    """The modes whose rank can be lowered."""
    return [
        mode
        for mode, size in enumerate(shape)
        if size > 1 and not (settings.is_horizontal and mode == BAND_AXIS)
    ]


def least_storage(shape: Sequence[int], settings: Settings, modes: Sequence[int]) -> int:
    scheme = scheme_for(tuple(shape), settings)
    if settings.is_horizontal and len(shape) == 3 and list(modes) == [0, 1]:
        return max(map(scheme.term_values, range(len(scheme.is_complex)))) + scheme.transform_values
    lowest = [1 if mode in modes else size for mode, size in enumerate(shape)]
    # A factor of one column is never smaller than the core that leaving it out would need.
    choices = [lowest, *([*lowest[:mode], shape[mode], *lowest[mode + 1 :]] for mode in modes)]
    return min(int(scheme.stored_values(ranks)) for ranks in choices)


def budget_for(
    ratio: float, shape: Sequence[int], settings: Settings, modes: Sequence[int], extra: int = 0
) -> Budget:
    """The storage that a compression ratio allows, beside `extra` values stored elsewhere."""
    samples, least = math.prod(shape), least_storage(shape, settings, modes) + extra
    if samples / ratio < least:
        raise UnreachableGoalError(
            f"ratio {ratio:g} cannot be reached: the lowest ranks store {least:,} values, a ratio "
            f"of {math.floor(100 * samples / least) / 100:g}; ask for that or less"
        )
    return Budget(samples / ratio - extra)


def solve(
    array: Array,
    settings: Settings,
    aim: Aim,
    *,
    valid: Array | None = None,
    region: tuple[slice, ...] | None = None,
    modes: Sequence[int] | None = None,
    progress: Progress = silent,
) -> Approximation:
    """A goal lowers the ranks of `modes`. `valid` is None when every sample is."""
    modes = free_modes(array.shape, settings) if modes is None else modes
    has_nothing_to_judge = isinstance(aim, Target) and valid is not None and not valid.any()
    if not isinstance(aim, tuple) and (not modes or has_nothing_to_judge):
        aim = tuple(1 if mode in modes else size for mode, size in enumerate(array.shape))
    if valid is not None:
        array = _filled(array, valid, settings, aim, modes, progress)
    if isinstance(aim, tuple):
        limits = truncated_modes(scheme_for(array.shape, settings).slice_shape, aim)
        spectra = analyse(array, settings, limits, progress)
        return approximate_at(spectra, aim, valid=valid, region=region)

    def draw(menu: Menu, choice: Choice, optimize: bool = True) -> Approximation:
        return approximate_at(
            menu.spectra,
            choice.ranks,
            choice.slice_ranks,
            valid=valid,
            region=region,
            optimize=optimize,
        )

    if isinstance(aim, Budget):
        menu = menu_for(array, settings, modes, progress, budget=aim.values)
        return draw(menu, menu.best(aim.values))

    averages = settings.nbhd and settings.readout == "mean"
    # No error exceeds the largest sample, and a far larger one could not be squared.
    largest = max(abs(float(array.min())), abs(float(array.max())))
    rmse = min(aim.unrounded_rmse / (_MEAN_READOUT_GAIN if averages else 1), largest)
    menu = menu_for(array, settings, modes, progress, rmse=rmse)
    first = covered = menu.spectra.in_working_units(rmse)

    def menu_at(error: float) -> Menu:
        nonlocal menu, covered
        if 0 < error < covered / 3:
            covered = error
            finer = rmse * math.sqrt(error / first)
            menu = menu_for(array, settings, modes, progress, rmse=finer)
        return menu

    found, error = reach(
        aim, menu_at, lambda menu, choice: draw(menu, choice, False), first, _TRIES
    )
    if settings.iterations and found.slice_ranks is None:
        found, _ = reach(aim, menu_at, draw, error, _OPTIMIZED_TRIES)
    return found


def _filled(
    array: Array,
    valid: Array,
    settings: Settings,
    aim: Aim,
    modes: Sequence[int],
    progress: Progress,
) -> Array:
    values = holes.interpolated(array, valid)
    if not valid.any():
        return values
    plain = Settings(solver=settings.solver)
    if isinstance(aim, Target):
        rmse = min(aim.unrounded_rmse, float(np.abs(values).max()))
        menu = menu_for(values, plain, modes, silent, rmse=rmse)
        aim = menu.cheapest(menu.spectra.in_working_units(rmse)).ranks
    elif isinstance(aim, Budget):
        aim = menu_for(values, plain, modes, silent, budget=aim.values).best(aim.values).ranks
    holes.refine(values, valid, aim, settings.solver, progress)
    return values
