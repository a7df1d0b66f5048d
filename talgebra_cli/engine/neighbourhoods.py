"""The paper's vertical setting: each pixel lifted to its neighbourhood.

A slice of the transformed, lifted array is the image under one filter along rows and one along
columns, so the lifted array is never formed. With no neighbourhood this is plain HOSVD.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from talgebra_cli.algebra.transforms import conjugate_rows, matching_row, transform_matrix
from talgebra_cli.arrays import Array, Shape, row_spans
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import Settings
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.grams import Grams
from talgebra_cli.tucker.slices import Slice, add_real_expansion


def _convolved(rows: list[Array]) -> Array:
    return functools.reduce(np.convolve, rows, np.ones(1))


@dataclass(frozen=True, eq=False)
class _Bank:
    """The distinct filters along one axis of the image. Nested windows convolve their taps."""

    analysis: list[Filter]
    synthesis: list[Filter]
    weights: list[float]
    partners: list[int]
    filter_of: dict[tuple[int, ...], int]
    window: Filter

    @classmethod
    @functools.lru_cache(16)
    def of(cls, settings: Settings, axis: int) -> "_Bank":
        sizes, homes = settings.nbhd[axis::2], settings.homes[axis::2]
        forward = [transform_matrix(settings.transform, size) for size in sizes]
        backward = [np.linalg.inv(matrix).T for matrix in forward]
        if settings.readout == "pixel":
            backward = [m * (np.arange(len(m)) == h) for m, h in zip(backward, homes, strict=True)]
        taps = np.zeros((0, settings.reach(axis) + 1))
        returns, weights, filter_of = [], [], {}
        for entry in itertools.product(*map(range, sizes)):
            rows = [matrix[row] for matrix, row in zip(forward, entry, strict=True)]
            index = matching_row(taps, _convolved(rows))
            if index is None:
                index, taps = len(taps), np.vstack([taps, _convolved(rows)])
                returns.append(np.zeros_like(taps[0]))
                weights.append(0.0)
            returns[index] += _convolved([m[row] for m, row in zip(backward, entry, strict=True)])
            # The rows are orthogonal, so a slice's error counts inversely to their lengths.
            weights[index] += 1 / math.prod(float(np.vdot(row, row).real) for row in rows)
            filter_of[entry] = index
        partners = conjugate_rows(taps)
        assert partners is not None

        def filters(rows: Array) -> list[Filter]:
            return [
                Filter(row.real if partners[index] == index else row, sum(homes))
                for index, row in enumerate(rows)
            ]

        synthesis = [band.transpose() for band in filters(np.array(returns))]
        window = Filter(_convolved([np.ones(size) for size in sizes]), sum(homes))
        return cls(filters(taps), synthesis, weights, partners, filter_of, window)


class Neighbourhoods(Scheme):
    def __init__(self, shape: Shape, settings: Settings) -> None:
        self.shape = self.slice_shape = shape
        self.copies = math.prod(settings.nbhd)
        self.matrices = [transform_matrix(settings.transform, size) for size in settings.nbhd]
        self._averages = settings.readout == "mean"
        self._banks = rows, columns = _Bank.of(settings, 0), _Bank.of(settings, 1)
        self._lifted_axes = [axis for axis in (0, 1) if settings.reach(axis)]

        def partner(pair: tuple[int, int]) -> tuple[int, int]:
            return rows.partners[pair[0]], columns.partners[pair[1]]

        pairs = itertools.product(range(len(rows.weights)), range(len(columns.weights)))
        distinct = [pair for pair in pairs if pair <= partner(pair)]
        self._pairs = sorted(distinct, key=lambda pair: pair != partner(pair))
        self.is_complex = [pair != partner(pair) for pair in self._pairs]
        place = {partner(pair): (index, True) for index, pair in enumerate(self._pairs)}
        place |= {pair: (index, False) for index, pair in enumerate(self._pairs)}
        self.members = [
            place[rows.filter_of[entry[::2]], columns.filter_of[entry[1::2]]]
            for entry in itertools.product(*map(range, settings.nbhd))
        ]

    def slices(self, data: Array) -> list[Slice]:
        grams = Grams(data, len(self._pairs))
        rows, columns = self._banks
        return [
            Slice(
                data,
                rows.weights[pair[0]] * columns.weights[pair[1]] * (1 + is_complex),
                {axis: self._banks[axis].analysis[pair[axis]] for axis in self._lifted_axes},
                grams,
            )
            for pair, is_complex in zip(self._pairs, self.is_complex, strict=True)
        ]

    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        pair = self._pairs[index]
        filters = {axis: self._banks[axis].synthesis[pair[axis]] for axis in self._lifted_axes}
        if self.is_complex[index]:
            # The conjugate slice adds the same real part.
            axis = self._lifted_axes[0]
            filters[axis] = Filter(2 * filters[axis].taps, filters[axis].home)
        add_real_expansion(canvas, core, factors, filters)

    def read_out(self, canvas: Array) -> Array:
        if self._averages and self._lifted_axes:
            rows, columns = (
                bank.window.transpose().apply(np.ones(size, canvas.dtype))
                for bank, size in zip(self._banks, self.shape, strict=False)
            )
            counts = np.outer(rows, columns).reshape(self.shape[:2] + (1,) * (canvas.ndim - 2))
            parallel.run(
                lambda span: np.divide(canvas[span], counts[span], out=canvas[span]),
                row_spans(canvas.shape),
            )
        return canvas

    def clean_entries(self, valid: Array) -> Array:
        holes = (~valid).astype(np.float32)
        for axis in self._lifted_axes:
            holes = self._banks[axis].window.apply(holes, axis)
        return np.asarray(holes == 0)
