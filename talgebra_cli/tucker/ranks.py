"""Whether an array is of low multilinear rank to its last digits, at the cost of a few products."""

import random  # Most runs then never load numpy's, which is slow to import.
from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.products import unfold

# As shares of the largest sample.
_NOTHING, _CLEARLY_SOMETHING = 2e-14, 1e-10
_EXTRA, _HIGHEST_RANK, _FIRST_GUESS = 8, 256, 24


def _sample_exceeds(array: Array, mode: int, rank: int) -> bool:
    """Whether a small submatrix has a higher rank already, as that of almost any image does."""
    moved, generator = np.moveaxis(array, mode, 0), random.Random(0)
    # No repeats, which would lower the submatrix's rank.
    rows, columns = (
        generator.sample(range(size), min(rank + _EXTRA, size))
        for size in (len(moved), moved[0].size)
    )
    if len(columns) <= rank:
        return False
    sample = moved[np.c_[rows], *np.unravel_index(columns, moved.shape[1:])].astype(np.float64)
    values = np.linalg.svd(sample / (np.abs(sample).max() or 1), compute_uv=False)
    return bool(values[rank] > _CLEARLY_SOMETHING * values[0])


def _is_spanned(matrix: Array, count: int) -> bool:
    """Whether `count` columns span all, where the largest sample is near 1."""
    parts = row_spans(matrix.shape)
    mixing = np.random.default_rng(0).standard_normal((matrix.shape[1], count))
    basis = np.linalg.qr(np.vstack(parallel.run(lambda part: matrix[part] @ mixing, parts))).Q

    def left(part: slice) -> float:
        rest = matrix[:, part] - basis @ (basis.T @ matrix[:, part])
        return float(np.abs(rest).max())

    return bool(
        max(parallel.run(left, row_spans(matrix.shape[::-1]))) <= _NOTHING * len(matrix) ** 0.5
    )


def is_within(array: Array, ranks: Mapping[int, int]) -> bool:
    """Whether no mode's rank is above the one given. False may also mean too costly to tell."""
    modes = sorted(ranks, key=ranks.__getitem__)
    if any(ranks[m] > _HIGHEST_RANK or _sample_exceeds(array, m, ranks[m]) for m in modes):
        return False
    scaled = array / np.float64(max(abs(float(array.min())), abs(float(array.max()))) or 1)
    for mode in modes:
        matrix, counts = unfold(scaled, mode), {min(ranks[mode], _FIRST_GUESS), ranks[mode]}
        if not any(_is_spanned(matrix, count) for count in sorted(counts)):
            return False
    return True
