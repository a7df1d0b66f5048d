"""Lifting and transforming along one axis of the image, as a bank of filters.

A pixel's t-scalar holds its neighbours. One entry of its transform is a weighted sum of those, with
a row of the transform matrix as the weights: a filter. Nested windows convolve their filters, and
since convolution commutes, many of them are equal.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from talgebra_cli.algebra.transforms import conjugate_rows, matching_row, transform_matrix
from talgebra_cli.arrays import Array
from talgebra_cli.engine.settings import Settings
from talgebra_cli.tucker.filters import Filter


@dataclass(frozen=True, eq=False)
class FilterBank:
    """The distinct filters along one axis. Each list has an entry for each of them."""

    # From the image to a slice: lifting, and then the transform (equation 8).
    analysis: list[Filter]
    # From a slice to its share of the picture: the inverse (equation 9), and then the read-out.
    synthesis: list[Filter]
    # What a slice's squared error counts for in the lifted array's.
    weights: list[float]
    # The index of the conjugate filter. A real one is its own.
    conjugates: list[int]
    # The filter's index for each entry of a t-scalar's axes along this axis of the image.
    filter_of: dict[tuple[int, ...], int]
    # Counts how often each neighbour is in a pixel's t-scalar.
    window: Filter


def _convolved(taps: Sequence[Array]) -> Array:
    return functools.reduce(np.convolve, taps, np.ones(1))


def _rows_at(matrices: Sequence[Array], entry: Sequence[int]) -> list[Array]:
    return [matrix[row] for matrix, row in zip(matrices, entry, strict=True)]


def _read_out_matrix(forward: Array, home: int, readout: str) -> Array:
    """Row k has what slice k adds to each of the estimates that the read-out uses."""
    backward = np.linalg.inv(forward).T
    if readout == "pixel":
        return np.asarray(backward * (np.arange(len(forward)) == home))
    return backward


@functools.lru_cache
def filter_bank(settings: Settings, axis: int) -> FilterBank:
    """The filters along the rows (0) or the columns (1)."""
    sizes = settings.nbhd[axis::2]
    homes = settings.homes[axis::2]
    forward = [transform_matrix(settings.transform, size) for size in sizes]
    backward = [
        _read_out_matrix(matrix, home, settings.readout)
        for matrix, home in zip(forward, homes, strict=True)
    ]

    analysis_taps = np.zeros((0, settings.reach(axis) + 1))
    synthesis_taps = []
    weights = []
    filter_of = {}
    for entry in itertools.product(*map(range, sizes)):
        rows = _rows_at(forward, entry)
        taps = _convolved(rows)
        index = matching_row(analysis_taps, taps)
        if index is None:
            index = len(analysis_taps)
            analysis_taps = np.vstack([analysis_taps, taps])
            synthesis_taps.append(np.zeros_like(analysis_taps[0]))
            weights.append(0.0)
        filter_of[entry] = index
        # Equal slices have equal approximations, so their ways back add up.
        synthesis_taps[index] += _convolved(_rows_at(backward, entry))
        # The rows are orthogonal, so a slice's error counts inversely to their squared lengths.
        weights[index] += 1 / math.prod(float(np.vdot(row, row).real) for row in rows)

    conjugates = conjugate_rows(analysis_taps)
    assert conjugates is not None

    def as_filters(all_taps: Array) -> list[Filter]:
        return [
            Filter(taps.real if conjugates[index] == index else taps, sum(homes))
            for index, taps in enumerate(all_taps)
        ]

    return FilterBank(
        analysis=as_filters(analysis_taps),
        synthesis=[gather.transpose() for gather in as_filters(np.array(synthesis_taps))],
        weights=weights,
        conjugates=conjugates,
        filter_of=filter_of,
        window=Filter(_convolved([np.ones(size) for size in sizes]), sum(homes)),
    )
