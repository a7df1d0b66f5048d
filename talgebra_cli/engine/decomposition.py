"""Cores and factors of the distinct slices: what is stored, and all that a picture needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from talgebra_cli.algebra.transforms import apply_matrices
from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.horizontal import Horizontal
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import BAND_AXIS
from talgebra_cli.engine.workspace import copy_scaled, working_zeros


class Tucker(NamedTuple):
    """One slice's core and its truncated modes' factors. A core of one axis is a diagonal."""

    core: Array
    factors: dict[int, Array]

    def dense_core(self, modes: int) -> Array:
        if self.core.ndim > 1:
            return self.core
        return np.diag(self.core).reshape(2 * self.core.shape + (1,) * (modes - 2))


@dataclass(frozen=True, eq=False)
class Decomposition:
    scheme: Scheme
    terms: Sequence[Tucker]
    # Where the terms are those of normalized bands.
    normalization: Normalization | None = None

    def picture(self) -> Array:
        shape = self.scheme.shape
        first = self.terms[0]
        canvas = working_zeros(shape, first.core.real.dtype, first.factors)
        for index, term in enumerate(self.terms):
            if term.core.size:
                # The same layout, whatever the terms' origin, gives the same rounding.
                core = np.ascontiguousarray(term.dense_core(len(shape)))
                factors = {mode: np.ascontiguousarray(f) for mode, f in term.factors.items()}
                self.scheme.add(canvas, index, core, factors)
        picture = copy_scaled(self.scheme.read_out(canvas), np.empty(shape), 0)
        return self.normalization.undone(picture) if self.normalization else picture

    def core(self) -> Array:
        """The core g-tensor, t-scalar axes first."""
        core = self._over_tscalars([term.dense_core(len(self.scheme.shape)) for term in self.terms])
        return core.squeeze(1 + BAND_AXIS) if isinstance(self.scheme, Horizontal) else core

    def factors(self) -> list[Array]:
        """One t-matrix a mode, t-scalar axes first; the identity for an untruncated mode."""
        return [
            self._over_tscalars(
                [
                    term.factors[mode] if term.factors.keys() >= {mode} else np.eye(size)
                    for term in self.terms
                ]
            )
            for mode, size in enumerate(self.scheme.slice_shape)
            if mode != BAND_AXIS or not isinstance(self.scheme, Horizontal)
        ]

    def _over_tscalars(self, pieces: Sequence[Array]) -> Array:
        shape: Shape = tuple(np.max([piece.shape for piece in pieces], axis=0))
        kind = np.complex128 if any(self.scheme.is_complex) else np.float64
        transformed = np.zeros((len(self.scheme.members), *shape), kind)
        for entry, (index, conjugated) in zip(transformed, self.scheme.members, strict=True):
            piece = pieces[index]
            entry[tuple(map(slice, piece.shape))] = piece.conj() if conjugated else piece
        transformed = transformed.reshape(*self.scheme.tscalar_shape, *shape)
        inverses = [np.linalg.inv(matrix) for matrix in self.scheme.matrices]
        return np.ascontiguousarray(apply_matrices(transformed, inverses).real)
