"""The paper's horizontal setting: a pixel's spectrum is its t-scalar, as in TSVD (equation 56)."""

from collections.abc import Mapping

import numpy as np

from talgebra_cli.algebra.transforms import transform_matrix
from talgebra_cli.arrays import Array, Shape, along
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.engine.schemes import Member, Scheme
from talgebra_cli.tucker.bases import Solver
from talgebra_cli.tucker.eigenspaces import leading_basis
from talgebra_cli.tucker.products import expand, mode_dot
from talgebra_cli.tucker.slices import Slice


def principal_axes(data: Array) -> Array:
    """The learned transform: the bands' singular vectors as rows, the strongest first."""
    source = Slice(data.astype(np.float64, copy=False))
    return leading_basis(source, BAND_AXIS, data.shape[BAND_AXIS], Solver()).factor.T


def _plane(tensor: Array, index: int) -> Array:
    return tensor[along(BAND_AXIS, slice(index, index + 1))]


class Horizontal(Scheme):
    """The scheme whose slices are the transformed bands.

    Slices keep a band axis of length one, so that their modes are numbered as the array's. The
    transform is held as a real matrix, which gives real *planes*: the real part of each distinct
    slice at its own index, and the imaginary part of a complex one at its conjugate's.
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

        conjugates = [-row % bands if transform == "fourier" else row for row in range(bands)]
        self.members = [
            Member(min(row, conjugate), is_conjugate=conjugate < row)
            for row, conjugate in enumerate(conjugates)
        ]
        # For each distinct slice.
        self._conjugates = [
            conjugate for row, conjugate in enumerate(conjugates) if row <= conjugate
        ]
        self.is_complex = [row != conjugate for row, conjugate in enumerate(self._conjugates)]

        self._real_matrix = matrix.real.copy()
        for row, conjugate in enumerate(self._conjugates):
            if row != conjugate:
                self._real_matrix[conjugate] = matrix[row].imag
        # The rows are orthogonal, so these weights give both the error and the inverse. Rows of a
        # stored transform that no slice uses are zero.
        squared_lengths = np.sum(self._real_matrix**2, axis=1)
        self._weights = 1 / np.where(squared_lengths > 0, squared_lengths, 1)

    def slices(self, data: Array) -> list[Slice]:
        """The slices, formed: together they are no larger than the array."""
        planes = mode_dot(data, self._real_matrix, BAND_AXIS)
        slices = []
        for row, conjugate in enumerate(self._conjugates):
            if row == conjugate:
                values = _plane(planes, row).copy(order="K")
            else:
                values = _plane(planes, row) + 1j * _plane(planes, conjugate)
            slices.append(Slice(values, float(self._weights[row])))
        return slices

    def add(self, canvas: Array, index: int, core: Array, factors: Mapping[int, Array]) -> None:
        approximation = expand(core, factors)
        _plane(canvas, index)[...] += approximation.real
        if self.is_complex[index]:
            _plane(canvas, self._conjugates[index])[...] += approximation.imag

    def read_out(self, canvas: Array) -> Array:
        return mode_dot(canvas, self._real_matrix.T * self._weights, BAND_AXIS)
