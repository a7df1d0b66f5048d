"""A scheme says how an array of some shape becomes slices, and how slices become a picture."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.tucker.slices import Slice


class Scheme(ABC):
    """An array's way to its distinct slices and back. Equal and conjugate slices count once."""

    shape: Shape
    slice_shape: Shape
    matrices: Sequence[Array]
    is_complex: Sequence[bool]
    # For every entry of a transformed t-scalar, in C order: its distinct slice, and if conjugated.
    members: Sequence[tuple[int, bool]]
    # Entries of the lifted array for each sample.
    copies: int = 1
    # Whether several slices can be added to one canvas at the same time.
    adds_concurrently: bool = False
    # Values of the transform that must be stored with each slice in use.
    transform_values: int = 0

    @property
    def tscalar_shape(self) -> Shape:
        return tuple(map(len, self.matrices))

    @property
    def planes(self) -> int:
        """The distinct slices, with each complex one counted twice."""
        return len(self.is_complex) + sum(self.is_complex)

    @abstractmethod
    def slices(self, data: Array) -> list[Slice]: ...

    @abstractmethod
    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        """Add one slice's share to a canvas of the array's shape that began as zeros."""

    @abstractmethod
    def read_out(self, canvas: Array) -> Array:
        """Turn the finished canvas into the picture."""

    def clean_entries(self, valid: Array) -> Array:
        """The t-scalars that hold valid samples alone."""
        return valid

    def stored_values(self, ranks: Sequence[Any]) -> Any:
        """Real numbers in the cores and factors. The ranks may be arrays that broadcast."""
        ranks = [np.minimum(r, size) for r, size in zip(ranks, self.slice_shape, strict=True)]
        factors = sum(
            size * rank * (rank < size) for rank, size in zip(ranks, self.slice_shape, strict=True)
        )
        return (
            self.planes * (math.prod(ranks) + factors)
            + len(self.is_complex) * self.transform_values
        )

    def term_values(self, index: int) -> int:
        """Real numbers in one singular triplet of a slice that is a matrix."""
        return sum(self.slice_shape[:2]) * (1 + self.is_complex[index]) + 1
