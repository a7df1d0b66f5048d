"""Whether an array is of low multilinear rank to its last digits, as a drawing often is.

A small submatrix rules that out for almost any image. The rest get a randomized range finder, which
costs a few products.
"""

import random  # Most runs then never load numpy's, which is slow to import.
from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.products import unfold

# Any fixed seed would do. It makes results repeat.
_SEED = 0
# A residual below this share of the largest sample, times the root of the mode's size, is
# rounding: about 100 epsilons of float64. Empirical.
_ROUNDING = 2e-14
# A singular value above this share of the largest is clearly no rounding. Empirical.
_CLEARLY_NONZERO = 1e-10
# The rows and columns that the submatrix has beyond the rank. Empirical.
_OVERSAMPLING = 8
# Above this rank, the test would cost too much beside the decomposition itself. Empirical.
_HIGHEST_RANK = 256
# A rank that is tried first, because it is cheap and most drawings are within it. Empirical.
_FIRST_GUESS = 24


def is_within(array: Array, ranks: Mapping[int, int]) -> bool:
    """Whether no mode's rank is above the one given. False may also mean too costly to tell."""
    lowest_first = sorted(ranks, key=lambda mode: ranks[mode])
    for mode in lowest_first:
        if ranks[mode] > _HIGHEST_RANK or _submatrix_exceeds(array, mode, ranks[mode]):
            return False
    largest = max(abs(float(array.min())), abs(float(array.max())))
    scaled = array / np.float64(largest or 1)
    for mode in lowest_first:
        unfolding = unfold(scaled, mode)
        guesses = sorted({min(ranks[mode], _FIRST_GUESS), ranks[mode]})
        if not any(_is_spanned(unfolding, guess) for guess in guesses):
            return False
    return True


def _submatrix_exceeds(array: Array, mode: int, rank: int) -> bool:
    """Whether a small random submatrix of an unfolding has a higher rank already."""
    mode_first = np.moveaxis(array, mode, 0)
    generator = random.Random(_SEED)
    # No repeats, which would lower the submatrix's rank.
    rows, columns = (
        generator.sample(range(size), min(rank + _OVERSAMPLING, size))
        for size in (len(mode_first), mode_first[0].size)
    )
    if len(columns) <= rank:
        return False
    fibres = np.unravel_index(columns, mode_first.shape[1:])
    submatrix = mode_first[np.array(rows)[:, None], *fibres].astype(np.float64)
    values = np.linalg.svd(submatrix / (np.abs(submatrix).max() or 1), compute_uv=False)
    return bool(values[rank] > _CLEARLY_NONZERO * values[0])


def _is_spanned(matrix: Array, count: int) -> bool:
    """Whether `count` random mixtures of the columns span them all. The largest entry is near 1."""
    mixing = np.random.default_rng(_SEED).standard_normal((matrix.shape[1], count))
    mixtures = parallel.run(lambda rows: matrix[rows] @ mixing, row_spans(matrix.shape))
    basis = np.linalg.qr(np.vstack(mixtures)).Q

    def largest_residual(columns: slice) -> float:
        residual = matrix[:, columns] - basis @ (basis.T @ matrix[:, columns])
        return float(np.abs(residual).max())

    largest = max(parallel.run(largest_residual, row_spans(matrix.shape[::-1])))
    return bool(largest <= _ROUNDING * len(matrix) ** 0.5)
