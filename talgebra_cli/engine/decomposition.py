"""Cores and factors of the distinct slices: what is stored, and all that a picture needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from talgebra_cli.algebra.transforms import apply_matrices
from talgebra_cli.arrays import Array, Shape
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.tucker.workspace import copy_scaled, working_zeros


class Tucker(NamedTuple):
    """One slice's core and its truncated modes' factors. A core of one axis is a diagonal."""

    core: Array
    factors: dict[int, Array]

    def dense_core(self, modes: int) -> Array:
        """The core with an axis for each of so many modes."""
        if self.core.ndim > 1:
            return self.core
        rank = len(self.core)
        return np.diag(self.core).reshape((rank, rank) + (1,) * (modes - 2))


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A Tucker term for each of a scheme's distinct slices."""

    scheme: Scheme
    terms: Sequence[Tucker]
    # Where the terms are those of normalized bands.
    normalization: Normalization | None = None

    def picture(self) -> Array:
        """The approximation in the array's shape, in float64."""
        shape = self.scheme.shape
        first = self.terms[0]
        canvas = working_zeros(shape, first.core.real.dtype, first.factors)
        for index, term in enumerate(self.terms):
            if term.core.size:
                # The same layout, whatever the terms' origin, gives the same rounding.
                core = np.ascontiguousarray(term.dense_core(len(shape)))
                factors = {
                    mode: np.ascontiguousarray(factor) for mode, factor in term.factors.items()
                }
                self.scheme.add(canvas, index, core, factors)
        picture = copy_scaled(self.scheme.read_out(canvas), np.empty(shape), exponent=0)
        return self.normalization.undone(picture) if self.normalization else picture

    def core(self) -> Array:
        """The core g-tensor of equation 37, with the t-scalar's axes first."""
        modes = len(self.scheme.shape)
        core = self._transformed_back([term.dense_core(modes) for term in self.terms])
        return core.squeeze(1 + BAND_AXIS) if isinstance(self.scheme, Horizontal) else core

    def factors(self) -> list[Array]:
        """One t-matrix a mode, with the t-scalar's axes first. A whole mode's is the identity."""
        tmatrices = []
        for mode, size in enumerate(self.scheme.slice_shape):
            if mode == BAND_AXIS and isinstance(self.scheme, Horizontal):
                continue
            slices = [
                term.factors[mode] if mode in term.factors else np.eye(size) for term in self.terms
            ]
            tmatrices.append(self._transformed_back(slices))
        return tmatrices

    def _transformed_back(self, slices: Sequence[Array]) -> Array:
        """The real array of t-scalars that has these distinct slices, padded to one shape."""
        shape: Shape = tuple(np.max([values.shape for values in slices], axis=0))
        dtype = np.complex128 if any(self.scheme.is_complex) else np.float64
        transformed = np.zeros((len(self.scheme.members), *shape), dtype)
        for entry, (index, is_conjugate) in zip(transformed, self.scheme.members, strict=True):
            values = slices[index].conj() if is_conjugate else slices[index]
            entry[tuple(map(slice, values.shape))] = values
        transformed = transformed.reshape(*self.scheme.tscalar_shape, *shape)
        inverses = [np.linalg.inv(matrix) for matrix in self.scheme.matrices]
        return np.ascontiguousarray(apply_matrices(transformed, inverses).real)
