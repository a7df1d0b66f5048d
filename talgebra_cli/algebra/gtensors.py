"""Unfolding, folding and the mode product. Modes are counted from 0."""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.algebra.tarray import TArray, require_tarrays
from talgebra_cli.errors import UsageError


def _fibre_axes(order: int, modes: int, mode: int) -> list[int]:
    """The axes in the paper's index order: the earliest mode varies fastest, so it is last."""
    if not 0 <= mode < modes:
        raise UsageError(f"there is no mode {mode}; the modes are 0 to {modes - 1}")
    others = [other for other in reversed(range(modes)) if other != mode]
    return [*range(order), *(order + axis for axis in (mode, *others))]


def unfold(tensor: TArray, mode: int) -> TArray:
    """The t-matrix whose columns are the fibres of one mode."""
    require_tarrays(tensor)
    axes = _fibre_axes(len(tensor.tscalar_shape), len(tensor.shape), mode)
    shape = (*tensor.tscalar_shape, tensor.shape[mode], -1)
    return tensor._with_entries(tensor.entries.transpose(axes).reshape(shape))


def fold(matrix: TArray, mode: int, shape: Sequence[int]) -> TArray:
    """The g-tensor of this shape whose unfolding is `matrix`."""
    require_tarrays(matrix)
    axes = _fibre_axes(len(matrix.tscalar_shape), len(shape), mode)
    if matrix.shape != (shape[mode], math.prod(shape) // shape[mode]):
        raise UsageError(f"{matrix.shape} is not the mode-{mode} unfolding of {tuple(shape)}")
    sizes = (*matrix.tscalar_shape, *shape)
    entries = matrix.entries.reshape([sizes[axis] for axis in axes])
    return matrix._with_entries(entries.transpose(np.argsort(axes)))


def mode_dot(tensor: TArray, matrix: TArray, mode: int) -> TArray:
    """The g-tensor whose unfolding is matrix @ unfold(tensor, mode)."""
    require_tarrays(tensor, matrix)
    product = matrix @ unfold(tensor, mode)
    return fold(product, mode, (*tensor.shape[:mode], matrix.shape[0], *tensor.shape[mode + 1 :]))
