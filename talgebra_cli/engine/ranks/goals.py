"""The least storage whose picture reaches a PSNR.

Candidates have only their lifted errors. The picture's differs, through the read-out, rounding and
nodata, so candidates are drawn and measured, and each result corrects the next guess.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates
from talgebra_cli.engine.ranks.limits import Chooser
from talgebra_cli.errors import UnreachableGoalError

# The variance that rounding to whole numbers adds. Derived: that of a uniform error.
_ROUNDING_VARIANCE = 1 / 12
# Above this RMSE, that variance is lost in the error, whose square might also overflow.
_FAR_ABOVE_ROUNDING = 1e3

# The rest are empirical. They trade the number of pictures drawn against storage.

# Rounding removes errors below this variance: a tenth of a unit, squared.
_ROUNDED_AWAY_VARIANCE = 0.01
# Averaging a pixel's estimates leaves about this share of the lifted RMSE.
_MEAN_READOUT_GAIN = 0.8
# It leaves this share at ranks that are a small part of a large image's sides.
_LOW_RANK_READOUT_GAIN = 0.94

# The pictures that are drawn, if one of them has passed.
_TRIES = 5
# The further ones with THOOI's sweeps, which are slow.
_OPTIMIZED_TRIES = 2
# Up to this many samples, a picture is cheap to draw.
_MOST_CHEAP_SAMPLES = 2**23
# The share of the storage that must be saved to be worth another cheap picture.
_WORTHWHILE_SAVING = 0.005
# The same for a large picture.
_WORTHWHILE_SAVING_WHEN_LARGE = 0.02
# Up to this rank, one step is a large saving, so near misses of cheap pictures get a try too.
_COARSE_RANK = 32
# The extra pictures for those.
_COARSE_TRIES = 3
# A near miss has at most this many times the squared error that seems to be allowed.
_NEAR_MISS = 1.15

# A guess aims at this share of the allowed squared error, so that it more often passes.
_AIM = 0.998
# The least slope of the picture's error against the lifted one, on logarithms, that is believed.
_LEAST_SLOPE = 0.3
# And the greatest.
_GREATEST_SLOPE = 8.0
# A picture's RMSE counts as at least this share of the target's, which keeps logarithms finite.
_LEAST_RMSE_RATIO = 1e-6
# And as at most this many times the target's.
_GREATEST_RMSE_RATIO = 1e6
# After a first failure, the error falls at least to this share. Each further one makes the least
# step four times as long.
_FIRST_RETREAT = 0.999


@dataclass(frozen=True)
class Target:
    """A PSNR to reach. `measure` gives the RMSE of a picture as it will be delivered."""

    psnr: float
    peak: float
    measure: Callable[[Approximation], float]
    # Whether the picture will be rounded to whole numbers.
    is_rounded: bool = False
    # About what an error of 1 in the engine's array is in the picture.
    unit: float = 1.0

    @property
    def rmse(self) -> float:
        return float(self.peak * 10 ** (-self.psnr / 20))

    @property
    def first_guess(self) -> float:
        """The RMSE that the engine's array may have before rounding."""
        if not self.is_rounded or self.rmse > _FAR_ABOVE_ROUNDING:
            return self.rmse / self.unit
        allowed = self.rmse**2
        variance = max(allowed - _ROUNDING_VARIANCE, allowed / 2, _ROUNDED_AWAY_VARIANCE)
        return math.sqrt(variance) / self.unit


class Approximate(Protocol):
    """Gives a candidate's approximation, with or without THOOI's sweeps."""

    def __call__(
        self, candidates: Candidates, chosen: Candidate, *, optimize: bool
    ) -> Approximation: ...


class _Trial(NamedTuple):
    """A candidate that was drawn, and its picture's squared error over the target's."""

    candidate: Candidate
    excess: float


class _Passed(NamedTuple):
    """A candidate whose picture reaches the target."""

    candidate: Candidate
    approximation: Approximation

    @property
    def is_cheap(self) -> bool:
        return self.approximation.lifted.data.size <= _MOST_CHEAP_SAMPLES

    @property
    def is_coarse(self) -> bool:
        return self.is_cheap and max(self.candidate.ranks[:2]) <= _COARSE_RANK


def reach_target(target: Target, chooser: Chooser, approximate: Approximate) -> Approximation:
    """The cheapest approximation, of a few that are tried, whose picture reaches the target."""
    settings = chooser.settings
    readout_gain = 1.0
    if settings.nbhd and settings.readout == "mean":
        readout_gain = _LOW_RANK_READOUT_GAIN if chooser.is_partial else _MEAN_READOUT_GAIN
    # No error exceeds the largest sample, and a far larger one could not be squared.
    largest = max(abs(float(chooser.array.min())), abs(float(chooser.array.max())))
    first_rmse = min(target.first_guess / readout_gain, largest)
    candidates = chooser.within_error(first_rmse)[0]
    first_error = candidates.svd.lifted.squared_error(first_rmse)

    def candidates_at(error: float) -> Candidates:
        nonlocal candidates
        if error > 0 and first_error > 0:
            candidates = chooser.within_error(first_rmse * math.sqrt(error / first_error))[0]
        return candidates

    passed = _search(target, candidates_at, approximate, first_error, optimize=False)
    if settings.iterations and passed.candidate.slice_ranks is None:
        passed = _search(target, candidates_at, approximate, passed.candidate.error, optimize=True)
    return passed.approximation


def _search(
    target: Target,
    candidates_at: Callable[[float], Candidates],
    approximate: Approximate,
    error: float,
    *,
    optimize: bool,
) -> _Passed:
    """A secant search on the lifted squared error, from a first guess at it."""
    tries = _OPTIMIZED_TRIES if optimize else _TRIES
    trials: list[_Trial] = []
    passed: _Passed | None = None
    # The lifted error of the last candidate that failed.
    failed_error = math.inf
    while passed is None or len(trials) < tries + (_COARSE_TRIES if passed.is_coarse else 0):
        candidates = candidates_at(error)
        candidate = _next_candidate(candidates, error, passed, failed_error, trials)
        if candidate is None:
            break
        approximation = approximate(candidates, candidate, optimize=optimize)
        rmse = target.measure(approximation)
        ratio = rmse / target.rmse if target.rmse else math.inf
        ratio = min(max(ratio, _LEAST_RMSE_RATIO), _GREATEST_RMSE_RATIO)
        trials.append(_Trial(candidate, ratio**2))
        if rmse <= target.rmse:
            passed = _Passed(candidate, approximation)
        elif approximation.is_lossless:
            raise UnreachableGoalError(
                f"{target.psnr:g} dB cannot be reached: full ranks give "
                f"{20 * math.log10(target.peak / rmse):.2f} dB in this output; "
                "lower the target, or choose a lossless format and a wider --dtype"
            )
        else:
            failed_error = candidate.error
        del approximation  # Before the next picture takes its memory.
        error = _next_error(trials, passed, failed_error)
    assert passed is not None
    return passed


def _next_candidate(
    candidates: Candidates,
    error: float,
    passed: _Passed | None,
    failed_error: float,
    trials: Sequence[_Trial],
) -> Candidate | None:
    """The cheapest candidate within this error, or None if no other picture is worth drawing."""
    candidate = candidates.cheapest(error)
    if passed is None:
        return candidate
    storage = passed.candidate.storage
    saving = _WORTHWHILE_SAVING if passed.is_cheap else _WORTHWHILE_SAVING_WHEN_LARGE
    if candidate.storage < (1 - saving) * storage:
        return candidate
    if not passed.is_coarse:
        return None
    candidate = candidates.best(storage - 1, above=failed_error if failed_error < math.inf else 0)
    is_near_miss = candidate.storage < storage and candidate.error < _NEAR_MISS * error
    is_new = all(trial.candidate != candidate for trial in trials)
    return candidate if is_near_miss and is_new else None


def _secant_step(trials: Sequence[_Trial]) -> float:
    """The lifted error that should just pass, from the two trials nearest to the target."""
    nearest, *others = sorted(trials, key=lambda trial: abs(math.log(trial.excess)))
    slope = 1.0
    if others:
        second = others[0]
        errors = (nearest.candidate.error, second.candidate.error)
        if min(errors) > 0 and errors[0] != errors[1]:
            slope = math.log(second.excess / nearest.excess) / math.log(errors[1] / errors[0])
            slope = min(max(slope, _LEAST_SLOPE), _GREATEST_SLOPE)
    return float(nearest.candidate.error * (_AIM / nearest.excess) ** (1 / slope))


def _next_error(trials: Sequence[_Trial], passed: _Passed | None, failed_error: float) -> float:
    """The secant step, kept between what has passed and what has failed."""
    error = _secant_step(trials)
    if passed is None:
        if not failed_error:
            return -1.0  # Below every candidate, so that nothing is truncated.
        return min(error, failed_error * _FIRST_RETREAT ** (4 ** (len(trials) - 1)))
    passed_error = passed.candidate.error
    if failed_error < math.inf and not passed_error <= error < failed_error:
        # Bisect on logarithms. An error of zero has none, so halve the RMSE that failed.
        return math.sqrt(passed_error * failed_error) or failed_error / 4
    return error
