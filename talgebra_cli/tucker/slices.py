"""A slice: an ordinary array, filtered along some modes, that need never be formed."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, Shape, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import Filter, in_precision_of
from talgebra_cli.tucker.grams import Grams
from talgebra_cli.tucker.lags import Modes
from talgebra_cli.tucker.products import (
    add_real_mode_dot,
    cheapest_order,
    cross_product,
    mode_dot,
    shrink,
)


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

    def gram(self, kept: Modes, *, coarse: bool = False) -> Array:
        return self.grams.of(kept, self.filters, coarse=coarse)

    def project(self, factors: Mapping[int, Array], *, double: bool = False) -> Array:
        """The coordinates in the factors' columns. With no factors, the slice itself."""
        if not double:
            factors = {mode: in_precision_of(f, self.data) for mode, f in factors.items()}
        folded = {
            mode: self.filters[mode].adjoint().apply(factor) if mode in self.filters else factor
            for mode, factor in factors.items()
        }
        core = shrink(self.data, folded, double=double)
        for mode, band in self.filters.items():
            if mode not in factors:
                core = band.apply(core, mode)
        return core

    def rows(self, span: slice) -> Array:
        """Part of the slice itself."""
        block = self.filters[0].apply(self.data, 0, span) if 0 in self.filters else self.data[span]
        for mode, band in self.filters.items():
            if mode:
                block = band.apply(block, mode)
        return block


def add_real_expansion(
    canvas: Array, core: Array, factors: Mapping[int, Array], filters: Mapping[int, Filter]
) -> None:
    """Expand a core, filter it, and add the real part to a contiguous canvas."""
    factors = dict(factors)
    for mode, band in filters.items():
        if mode in factors:
            factors[mode] = band.apply(in_precision_of(factors[mode], canvas))
        else:
            core = band.apply(core, mode)
    if not factors:
        canvas += core.real
        return
    last, *earlier = cheapest_order(canvas, {mode: core.shape[mode] for mode in factors})
    for mode in reversed(earlier):
        core = mode_dot(core, factors[mode], mode)
    add_real_mode_dot(canvas, core, factors[last], last)


def _split(array: Array, pieces: Sequence[int], axis: int) -> list[Array]:
    return np.split(array, np.cumsum(pieces)[:-1], axis)


def _across(source: Slice, tensor: Array, mode: int, *, adjoint: bool = False) -> Array:
    for axis, band in source.filters.items():
        if axis != mode:
            tensor = (band.adjoint() if adjoint else band).apply(tensor, axis)
    return tensor


def project_together(slices: Sequence[Slice], blocks: Sequence[Array], mode: int) -> list[Array]:
    """Each slice's coordinates in its own block's columns, in one pass over their common data."""
    folded = [
        source.filters[mode].adjoint().apply(block) if mode in source.filters else block
        for source, block in zip(slices, blocks, strict=True)
    ]
    product = mode_dot(slices[0].data, np.hstack(folded).conj().T, mode)
    pieces = _split(product, [block.shape[1] for block in blocks], mode)
    return parallel.run(lambda pair: _across(*pair, mode), zip(slices, pieces, strict=True))


def contract_together(slices: Sequence[Slice], others: Sequence[Array], mode: int) -> list[Array]:
    """Each unfold(slice) @ unfold(other)^H, in one pass over the slices' common data."""
    others = parallel.run(
        lambda pair: _across(*pair, mode, adjoint=True), zip(slices, others, strict=True)
    )
    joined = np.concatenate(others, mode) if len(others) > 1 else others[0]
    product = cross_product(slices[0].data, joined, mode)
    pieces = _split(product, [other.shape[mode] for other in others], 1)
    return [
        source.filters[mode].apply(piece) if mode in source.filters else piece
        for source, piece in zip(slices, pieces, strict=True)
    ]
