"""The paper's horizontal setting: the bands are the t-scalar, and nothing is lifted."""

from collections.abc import Mapping

import numpy as np

from talgebra_cli.algebra.transforms import transform_matrix
from talgebra_cli.arrays import Array, Shape, along
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import BAND_AXIS
from talgebra_cli.tucker.eigenspaces import Solver, leading_basis
from talgebra_cli.tucker.products import expand, mode_dot
from talgebra_cli.tucker.slices import Slice


def principal_axes(data: Array) -> Array:
    """The learned transform: the bands' singular vectors as rows, the strongest first."""
    source = Slice(data.astype(np.float64, copy=False))
    return leading_basis(source, BAND_AXIS, data.shape[BAND_AXIS], Solver()).kept.T


def _plane(tensor: Array, index: int) -> Array:
    return tensor[along(BAND_AXIS, slice(index, index + 1))]


class Horizontal(Scheme):
    """The scheme whose slices are the transformed bands.

    Slices keep a band axis of length one, so that their modes are numbered as the array's. The
    transform is held as a real matrix whose rows give the planes: the real part of each distinct
    slice, and the imaginary part of each complex one.
    """

    adds_concurrently = True

    def __init__(self, shape: Shape, transform: str, learned: Array | None = None) -> None:
        """Set up the transform. Without `learned`, a learned scheme can only count storage."""
        bands = shape[BAND_AXIS]
        self.shape = shape
        self.slice_shape = (*shape[:BAND_AXIS], 1, *shape[BAND_AXIS + 1 :])
        if transform == "learned":
            matrix = np.eye(bands) if learned is None else learned
            self.transform_values = bands
        else:
            matrix = transform_matrix(transform, bands)
        self.matrices = [matrix]
        partners = [-row % bands if transform == "fourier" else row for row in range(bands)]
        self.members = [(min(row, other), other < row) for row, other in enumerate(partners)]
        self._partners = [other for row, other in enumerate(partners) if row <= other]
        self.is_complex = [row != other for row, other in enumerate(self._partners)]
        self._planes = matrix.real.copy()
        for row, other in enumerate(self._partners):
            if row != other:
                self._planes[other] = matrix[row].imag
        lengths = np.sum(self._planes**2, axis=1)
        # Rows of a stored transform that no slice uses are zero.
        self._weights = 1 / np.where(lengths > 0, lengths, 1)

    def slices(self, data: Array) -> list[Slice]:
        planes = mode_dot(data, self._planes, BAND_AXIS)
        return [
            Slice(
                _plane(planes, row) + 1j * _plane(planes, other)
                if row != other
                else _plane(planes, row).copy(order="K"),
                float(self._weights[row]),
            )
            for row, other in enumerate(self._partners)
        ]

    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        approximation = expand(core, factors)
        _plane(canvas, index)[...] += approximation.real
        if self.is_complex[index]:
            _plane(canvas, self._partners[index])[...] += approximation.imag

    def read_out(self, canvas: Array) -> Array:
        return mode_dot(canvas, self._planes.T * self._weights, BAND_AXIS)
