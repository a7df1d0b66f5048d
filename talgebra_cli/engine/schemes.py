"""A scheme says how an array of some shape becomes slices, and how slices become a picture."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.tucker.slices import Slice


class Member(NamedTuple):
    """Which distinct slice an entry of the transformed t-scalars equals, or is the conjugate of."""

    slice_index: int
    is_conjugate: bool


class Scheme(ABC):
    """An array's way to its distinct slices and back. Equal and conjugate slices count once."""

    shape: Shape
    slice_shape: Shape
    # The transform: one matrix for each axis of a t-scalar.
    matrices: Sequence[Array]
    # For each distinct slice.
    is_complex: Sequence[bool]
    # For every entry of a t-scalar, in C order.
    members: Sequence[Member]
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
    def real_slices(self) -> int:
        """The number of distinct slices, with each complex one counted twice."""
        return len(self.is_complex) + sum(self.is_complex)

    @abstractmethod
    def slices(self, data: Array) -> list[Slice]:
        """The distinct slices of an array of this shape, with the low-pass one first."""

    @abstractmethod
    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        """Add one slice's share to a canvas: an array of this shape that began as zeros."""

    @abstractmethod
    def read_out(self, canvas: Array) -> Array:
        """Turn the finished canvas into the picture. The canvas may be overwritten."""

    def clean_entries(self, valid: Array) -> Array:
        """Where a t-scalar holds valid samples alone, in the array's shape."""
        return valid

    def stored_values(self, ranks: Sequence[Any]) -> Any:
        """Real numbers in the cores and factors. The ranks may be arrays that broadcast."""
        sizes = self.slice_shape
        ranks = [np.minimum(rank, size) for rank, size in zip(ranks, sizes, strict=True)]
        # An untruncated mode stores no factor.
        factor_values = sum(
            np.where(rank < size, size * rank, 0) for rank, size in zip(ranks, sizes, strict=True)
        )
        transform_values = len(self.is_complex) * self.transform_values
        return self.real_slices * (math.prod(ranks) + factor_values) + transform_values

    def triplet_values(self, index: int) -> int:
        """Real numbers in one singular triplet of a slice that is a matrix."""
        vector_values = sum(self.slice_shape[:2]) * (2 if self.is_complex[index] else 1)
        return vector_values + 1
