"""The paper's vertical setting: each pixel lifted to its neighbourhood (Section IV).

A slice of the transformed, lifted array is the image under one filter along rows and one along
columns, so the lifted array is never formed. With no neighbourhood this is plain HOSVD.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from talgebra_cli.algebra.transforms import transform_matrix
from talgebra_cli.arrays import Array, Shape, row_spans
from talgebra_cli.engine.filter_banks import filter_bank
from talgebra_cli.engine.schemes import Member, Scheme
from talgebra_cli.engine.settings import Settings
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.grams import Grams
from talgebra_cli.tucker.slices import Slice, add_real_expansion

# A slice, as the indices of its row filter and its column filter.
_Pair = tuple[int, int]


class Neighbourhoods(Scheme):
    """The scheme whose slices are the image under pairs of filters."""

    def __init__(self, shape: Shape, settings: Settings) -> None:
        self.shape = shape
        self.slice_shape = shape
        self.copies = math.prod(settings.nbhd)
        self.matrices = [transform_matrix(settings.transform, size) for size in settings.nbhd]
        self._averages = settings.readout == "mean"
        self._lifted_axes = [axis for axis in (0, 1) if settings.reach(axis)]
        self._banks = [filter_bank(settings, axis) for axis in (0, 1)]
        rows, columns = self._banks

        def conjugate(pair: _Pair) -> _Pair:
            return rows.conjugates[pair[0]], columns.conjugates[pair[1]]

        # The image is real, so conjugate filters give conjugate slices, and one of them is enough.
        pairs = itertools.product(range(len(rows.analysis)), range(len(columns.analysis)))
        distinct = [pair for pair in pairs if pair <= conjugate(pair)]
        self._pairs = sorted(distinct, key=lambda pair: pair != conjugate(pair))  # Real ones first.
        self.is_complex = [pair != conjugate(pair) for pair in self._pairs]

        member_of = {}
        for index, pair in enumerate(self._pairs):
            member_of[conjugate(pair)] = Member(index, is_conjugate=True)
            member_of[pair] = Member(index, is_conjugate=False)
        # A t-scalar's axes take turns at rows and columns.
        self.members = [
            member_of[rows.filter_of[entry[::2]], columns.filter_of[entry[1::2]]]
            for entry in itertools.product(*map(range, settings.nbhd))
        ]

    def slices(self, data: Array) -> list[Slice]:
        """Each slice is the same data under its own filters, and all share their Gram products."""
        grams = Grams(data, sharers=len(self._pairs))
        rows, columns = self._banks
        slices = []
        for pair, is_complex in zip(self._pairs, self.is_complex, strict=True):
            # A complex slice stands for its conjugate too.
            weight = rows.weights[pair[0]] * columns.weights[pair[1]] * (2 if is_complex else 1)
            filters = {axis: self._banks[axis].analysis[pair[axis]] for axis in self._lifted_axes}
            slices.append(Slice(data, weight, filters, grams))
        return slices

    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        pair = self._pairs[index]
        filters = {axis: self._banks[axis].synthesis[pair[axis]] for axis in self._lifted_axes}
        if self.is_complex[index]:
            # The conjugate slice adds the same real part.
            axis = self._lifted_axes[0]
            filters[axis] = Filter(2 * filters[axis].taps, filters[axis].home)
        add_real_expansion(canvas, core, factors, filters)

    def read_out(self, canvas: Array) -> Array:
        """For the mean read-out, divide each pixel's sum of estimates by their number."""
        if not (self._averages and self._lifted_axes):
            return canvas
        # Fewer t-scalars hold a pixel that is near a border.
        by_row, by_column = (
            bank.window.transpose().apply(np.ones(size, canvas.dtype))
            for bank, size in zip(self._banks, self.shape[:2], strict=True)
        )
        counts = np.outer(by_row, by_column).reshape(self.shape[:2] + (1,) * (canvas.ndim - 2))
        parallel.run(
            lambda rows: np.divide(canvas[rows], counts[rows], out=canvas[rows]),
            row_spans(canvas.shape),
        )
        return canvas

    def clean_entries(self, valid: Array) -> Array:
        holes = (~valid).astype(np.float32)
        for axis in self._lifted_axes:
            holes = self._banks[axis].window.apply(holes, axis)
        return np.asarray(holes == 0)
