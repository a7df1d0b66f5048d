"""The least storage whose picture reaches a PSNR.

Candidates have only their lifted errors. The picture's differs, through the read-out, rounding and
nodata, so candidates are drawn and measured, and each result corrects the next guess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.ranks.candidates import Candidate, Candidates
from talgebra_cli.errors import UnreachableGoalError

_WORTHWHILE_SAVING, _WORTHWHILE_WHEN_LARGE = 0.005, 0.02
# At low ranks a step is a large saving, so where a picture is cheap, near misses get a try too.
_COARSE_RANK, _COARSE_TRIES, _NEAR_MISS = 32, 3, 1.15
_MOST_CHEAP_SAMPLES = 2**23
_SAFETY = 0.998


@dataclass(frozen=True)
class Target:
    """A PSNR to reach. `measure` gives the RMSE of a picture as it will be delivered."""

    psnr: float
    peak: float
    measure: Callable[[Approximation], float]
    is_rounded: bool = False
    # About what an error of 1 in the engine's array is in the picture.
    unit: float = 1.0

    @property
    def rmse(self) -> float:
        return float(self.peak * 10 ** (-self.psnr / 20))

    @property
    def first_guess(self) -> float:
        """The engine's RMSE. Rounding then adds a variance of 1/12, but removes tiny errors."""
        if not self.is_rounded or self.rmse > 1e3:
            return self.rmse / self.unit
        return math.sqrt(max(self.rmse**2 - 1 / 12, self.rmse**2 / 2, 0.01)) / self.unit


@dataclass(frozen=True)
class _Trial:
    candidate: Candidate
    excess: float  # The measured squared error over the target's.


def _next_error(trials: list[_Trial]) -> float:
    """The secant step on logarithms, from the two trials nearest to the target."""
    nearest, *others = sorted(trials, key=lambda trial: abs(math.log(trial.excess)))
    slope = 1.0
    if others and 0 < others[0].candidate.error != nearest.candidate.error > 0:
        run = math.log(others[0].candidate.error / nearest.candidate.error)
        slope = min(max(math.log(others[0].excess / nearest.excess) / run, 0.3), 8.0)
    return float(nearest.candidate.error * (_SAFETY / nearest.excess) ** (1 / slope))


def search(
    target: Target,
    candidates_at: Callable[[float], Candidates],
    draw: Callable[[Candidates, Candidate], Approximation],
    error: float,
    tries: int,
) -> tuple[Approximation, float]:
    """Search from a guess at the lifted error, for `tries` pictures or until one passes.

    Returns the best approximation that passed, and its lifted error as a candidate.
    """
    trials: list[_Trial] = []
    passed: tuple[Candidate, Approximation] | None = None
    failed = math.inf
    while True:
        is_cheap = passed is not None and passed[1].svd.data.size <= _MOST_CHEAP_SAMPLES
        is_coarse = is_cheap and passed is not None and max(passed[0].ranks[:2]) <= _COARSE_RANK
        if passed and len(trials) >= tries + _COARSE_TRIES * is_coarse:
            break
        candidates = candidates_at(error)
        candidate = candidates.cheapest(error)
        saving = _WORTHWHILE_SAVING if is_cheap else _WORTHWHILE_WHEN_LARGE
        if passed and candidate.storage >= (1 - saving) * passed[0].storage:
            candidate = candidates.best(
                passed[0].storage - 1, above=failed if failed < math.inf else 0
            )
            is_near = candidate.storage < passed[0].storage and candidate.error < _NEAR_MISS * error
            if not (is_coarse and is_near) or any(trial.candidate == candidate for trial in trials):
                break
        approximation = draw(candidates, candidate)
        rmse = target.measure(approximation)
        excess = min(max(rmse / target.rmse if target.rmse else math.inf, 1e-6), 1e6) ** 2
        trials.append(_Trial(candidate, excess))
        if rmse <= target.rmse:
            passed = candidate, approximation
        elif approximation.is_lossless:
            raise UnreachableGoalError(
                f"{target.psnr:g} dB cannot be reached: full ranks give "
                f"{20 * math.log10(target.peak / rmse):.2f} dB in this output; "
                "lower the target, or choose a lossless format and a wider --dtype"
            )
        else:
            failed = candidate.error
        del approximation
        error = _next_error(trials)
        if passed is None:
            # Ever longer steps, down to no truncation at all.
            error = min(error, failed * 0.999 ** (4 ** len(trials) / 4)) if failed else -1.0
        elif failed < math.inf and not passed[0].error <= error < failed:
            error = math.sqrt(passed[0].error * failed) or failed / 4
    assert passed is not None
    return passed[1], passed[0].error
