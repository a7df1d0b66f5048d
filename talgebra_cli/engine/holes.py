"""Values for missing samples that cost the valid ones as little as possible.

The fill depends on valid samples alone, so whatever marks a hole cannot reach the result.
"""

import numpy as np

from talgebra_cli.arrays import Array, exponent_of, squared_norm
from talgebra_cli.engine.approximation import approximate_at
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import slice_svd, truncated_modes
from talgebra_cli.runtime.progress import Progress, silent

_MOST_PASSES = 60
_LEAST_GAIN = 0.01


def refine(values: Array, valid: Array, ranks: Ranks, solver: str, progress: Progress) -> None:
    """Replace the fill, in place, by what HOSVD at these ranks predicts, while that pays."""
    holes = ~valid
    limits = truncated_modes(values.shape, ranks)
    scale = 2.0 ** -exponent_of(values.min(), values.max())
    error, predicted, streak = np.inf, None, 0
    for done in range(_MOST_PASSES if limits else 0):
        progress("filling nodata", done, _MOST_PASSES)
        svd = slice_svd(values, Settings(solver=solver), limits, silent)
        picture = approximate_at(svd, ranks).picture
        earlier, predicted = predicted, picture[holes]
        picture -= values
        picture *= valid
        picture *= scale
        before, error = error, squared_norm(picture)
        del svd, picture
        values[holes] = predicted
        if error > before and streak > 1:
            streak = 0  # The momentum overshot.
        elif error >= (1 - _LEAST_GAIN) * before:
            return
        elif earlier is not None:
            streak += 1
            values[holes] += streak / (streak + 2) * (predicted - earlier)
