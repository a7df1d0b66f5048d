"""A slice: an ordinary array, filtered along some modes, that need never be formed."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, Shape, squared_norm
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.grams import Grams, Modes
from talgebra_cli.tucker.products import cross_product, shrink


class Slice:
    """`data` times a banded matrix on each filtered mode. Filtered data is real.

    `weight` is the share of this slice's squared error in the whole problem's.
    """

    def __init__(
        self,
        data: Array,
        weight: float = 1.0,
        filters: Mapping[int, Filter] | None = None,
        grams: Grams | None = None,
    ) -> None:
        self.data = data
        self.weight = weight
        self.filters = filters or {}
        self.grams = grams or Grams(data)
        self._energy: float | None = None

    @property
    def shape(self) -> Shape:
        return self.data.shape

    @cached_property
    def is_complex(self) -> bool:
        operands = [self.data, *(band.taps for band in self.filters.values())]
        return any(map(np.iscomplexobj, operands))

    @property
    def is_single(self) -> bool:
        return bool(np.finfo(self.data.dtype).bits == 32)

    @property
    def energy(self) -> float:
        """The squared Frobenius norm."""
        if self._energy is None:
            energy = self.gram(()).real.item() if self.filters else squared_norm(self.data)
            self._energy = max(energy, 0.0)
        return self._energy

    def gram(self, kept: Modes) -> Array:
        return self.grams.of(kept, self.filters)

    def project(self, factors: Mapping[int, Array], *, double: bool = False) -> Array:
        """The coordinates in the factors' columns. With no factors, the slice itself."""
        folded = {
            mode: self.filters[mode].adjoint().apply(factor) if mode in self.filters else factor
            for mode, factor in factors.items()
        }
        core = shrink(self.data, folded, double=double)
        for mode, band in self.filters.items():
            if mode not in factors:
                core = band.apply(core, mode)
        return core

    def contract(self, other: Array, mode: int) -> Array:
        """unfold(slice) @ unfold(other)^H."""
        for axis, band in self.filters.items():
            if axis != mode:
                other = band.adjoint().apply(other, axis)
        product = cross_product(self.data, other, mode)
        return self.filters[mode].apply(product) if mode in self.filters else product

    def rows(self, span: slice) -> Array:
        """Part of the slice itself."""
        block = self.filters[0].apply(self.data, 0, span) if 0 in self.filters else self.data[span]
        for mode, band in self.filters.items():
            if mode:
                block = band.apply(block, mode)
        return block
