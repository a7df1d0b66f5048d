"""A slice: an ordinary array, filtered along some modes, that need never be formed.

A filter is a matrix F on its mode (see `filters`), so it *folds* into whatever small matrix U that
mode is projected on: U^H (F X) = (F^H U)^H X. The large products then have the real, unfiltered
data X as their operand. Python's `slice` appears here too, but only as a `span` of rows.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, Shape, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.grams import Grams
from talgebra_cli.tucker.lags import Modes
from talgebra_cli.tucker.precision import in_precision_of
from talgebra_cli.tucker.products import (
    add_real_mode_dot,
    cheapest_order,
    cross_product,
    mode_dot,
    project,
)


class Slice:
    """`data` under a filter on each mode in `filters`. Data that has filters is real.

    `weight` is what this slice's squared error counts for in the whole problem's. Slices of the
    same data should be given the same `grams`.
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
        operands = [self.data, *(mode_filter.taps for mode_filter in self.filters.values())]
        return any(map(np.iscomplexobj, operands))

    @property
    def is_single(self) -> bool:
        return bool(self.data.real.dtype == np.float32)

    @property
    def energy(self) -> float:
        """The squared Frobenius norm."""
        # Python 3.11's cached_property would make the threads of different slices wait in turn.
        if self._energy is None:
            energy = self.gram(()).real.item() if self.filters else squared_norm(self.data)
            self._energy = max(energy, 0.0)
        return self._energy

    def gram(self, kept: Modes, *, coarse: bool = False) -> Array:
        """The Gram matrix of the unfolding whose rows run over the `kept` modes."""
        return self.grams.of(kept, self.filters, coarse=coarse)

    def project(self, factors: Mapping[int, Array], *, double: bool = False) -> Array:
        """The core for these factors. With no factors, that is the slice itself.

        It is computed in the data's precision, or if `double` in double precision.
        """
        folded = {}
        for mode, factor in factors.items():
            folded[mode] = factor if double else in_precision_of(factor, self.data)
            if mode in self.filters:
                folded[mode] = self.filters[mode].adjoint().apply(folded[mode])
        core = project(self.data, folded, double=double)
        for mode, mode_filter in self.filters.items():
            if mode not in factors:
                core = mode_filter.apply(core, mode)
        return core

    def rows(self, span: slice) -> Array:
        """The filtered array at a span of mode 0. The span needs both its start and its stop."""
        block = self.filters[0].apply(self.data, 0, span) if 0 in self.filters else self.data[span]
        for mode, mode_filter in self.filters.items():
            if mode != 0:
                block = mode_filter.apply(block, mode)
        return block


def add_real_expansion(
    total: Array, core: Array, factors: Mapping[int, Array], filters: Mapping[int, Filter]
) -> None:
    """Expand a core, filter it, and add the real part to `total` in place.

    `total` must be contiguous, in any order of its axes.
    """
    factors = dict(factors)
    for mode, mode_filter in filters.items():
        if mode in factors:
            factors[mode] = mode_filter.apply(in_precision_of(factors[mode], total))
        else:
            core = mode_filter.apply(core, mode)
    if not factors:
        total += core.real
        return
    # Expanding reverses the cheapest order of projecting, so the largest product is the one that
    # is added straight into `total`.
    last, *earlier = cheapest_order(total, {mode: core.shape[mode] for mode in factors})
    for mode in reversed(earlier):
        core = mode_dot(core, factors[mode], mode)
    add_real_mode_dot(total, core, factors[last], last)


def project_together(slices: Sequence[Slice], vectors: Sequence[Array], mode: int) -> list[Array]:
    """Project one mode of each slice on its own vectors, in one pass over their common data.

    Each slice has a (mode size, count) matrix, and gets a tensor with `count` entries in that mode.
    """
    folded = [
        source.filters[mode].adjoint().apply(matrix) if mode in source.filters else matrix
        for source, matrix in zip(slices, vectors, strict=True)
    ]
    product = mode_dot(slices[0].data, np.hstack(folded).conj().T, mode)
    unfiltered = _split(product, [matrix.shape[1] for matrix in vectors], mode)
    return parallel.run(
        lambda index: _filter_other_modes(slices[index], unfiltered[index], mode),
        range(len(slices)),
    )


def contract_together(slices: Sequence[Slice], tensors: Sequence[Array], mode: int) -> list[Array]:
    """Each unfold(slice) @ unfold(tensor)^H, in one pass over the slices' common data.

    Each slice has a tensor with `count` entries in this mode, and gets a (mode size, count) matrix.
    """
    folded = parallel.run(
        lambda index: _filter_other_modes(slices[index], tensors[index], mode, adjoint=True),
        range(len(slices)),
    )
    joined = np.concatenate(folded, mode) if len(folded) > 1 else folded[0]
    product = cross_product(slices[0].data, joined, mode)
    unfiltered = _split(product, [tensor.shape[mode] for tensor in tensors], axis=1)
    return [
        source.filters[mode].apply(matrix) if mode in source.filters else matrix
        for source, matrix in zip(slices, unfiltered, strict=True)
    ]


def _split(array: Array, lengths: Sequence[int], axis: int) -> list[Array]:
    return np.split(array, np.cumsum(lengths)[:-1], axis)


def _filter_other_modes(source: Slice, tensor: Array, mode: int, *, adjoint: bool = False) -> Array:
    """Apply a slice's filters, or their adjoints, on all modes of a tensor but this one."""
    for other_mode, mode_filter in source.filters.items():
        if other_mode != mode:
            applied = mode_filter.adjoint() if adjoint else mode_filter
            tensor = applied.apply(tensor, other_mode)
    return tensor
