"""Unfolding, folding and the mode product of g-tensors: Section V-A of arXiv 2202.00450.

Modes are counted from 0, and the t-scalar axes are not among them.
"""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.algebra.tarray import TArray, require_tarrays
from talgebra_cli.errors import UsageError


def _unfolding_axes(tscalar_order: int, mode_count: int, mode: int) -> list[int]:
    """The transposition of a g-tensor's entries after which a reshape gives the mode's unfolding.

    The t-scalar axes stay first, and `mode` follows. In equation 2 the earliest of the other modes
    varies fastest along a row, so for numpy's C order they are reversed.
    """
    if not 0 <= mode < mode_count:
        raise UsageError(f"there is no mode {mode}; the modes are 0 to {mode_count - 1}")
    other_modes = [other for other in reversed(range(mode_count)) if other != mode]
    mode_axes = [tscalar_order + axis for axis in (mode, *other_modes)]
    return [*range(tscalar_order), *mode_axes]


def unfold(tensor: TArray, mode: int) -> TArray:
    """Unfold a g-tensor into the t-matrix whose columns are the fibres of one mode.

    The columns are in the order of equation 2 of Liao et al., arXiv 2202.00450: the earliest of
    the other modes varies fastest.

    Parameters
    ----------
    tensor : TArray
        A g-tensor with one or more modes.
    mode : int
        The mode that becomes the rows, counted from 0.

    Returns
    -------
    TArray
        A t-matrix of shape (the size of `mode`, the product of the other sizes).

    Examples
    --------
    >>> tensor = TArray(np.arange(8).reshape(2, 2, 2), order=0)
    >>> unfold(tensor, 0).entries
    array([[0., 2., 1., 3.],
           [4., 6., 5., 7.]])
    """
    require_tarrays(tensor)
    axes = _unfolding_axes(len(tensor.tscalar_shape), len(tensor.shape), mode)
    shape = (*tensor.tscalar_shape, tensor.shape[mode], -1)
    return tensor._with_entries(tensor.entries.transpose(axes).reshape(shape))


def fold(matrix: TArray, mode: int, shape: Sequence[int]) -> TArray:
    """Fold a t-matrix back into a g-tensor: the inverse of `unfold`.

    Parameters
    ----------
    matrix : TArray
        An unfolding, with its columns in the order of equation 2 of Liao et al., arXiv 2202.00450.
    mode : int
        The mode that its rows run along, counted from 0.
    shape : sequence of int
        The g-tensor's shape, without the t-scalar axes.

    Returns
    -------
    TArray
        The g-tensor of this shape whose unfolding is `matrix`.

    Examples
    --------
    >>> tensor = TArray(np.arange(72).reshape(3, 2, 3, 4))
    >>> folded = fold(unfold(tensor, 1), 1, tensor.shape)
    >>> np.array_equal(folded.entries, tensor.entries)
    True
    """
    require_tarrays(matrix)
    axes = _unfolding_axes(len(matrix.tscalar_shape), len(shape), mode)
    if matrix.shape != (shape[mode], math.prod(shape) // shape[mode]):
        raise UsageError(f"{matrix.shape} is not the mode-{mode} unfolding of {tuple(shape)}")
    sizes = (*matrix.tscalar_shape, *shape)
    entries = matrix.entries.reshape([sizes[axis] for axis in axes])
    return matrix._with_entries(entries.transpose(np.argsort(axes)))


def mode_dot(tensor: TArray, matrix: TArray, mode: int) -> TArray:
    """Multiply one mode of a g-tensor by a t-matrix.

    This is the generalized mode-k multiplication of Liao et al., arXiv 2202.00450, Section V-A.

    Parameters
    ----------
    tensor : TArray
        A g-tensor.
    matrix : TArray
        A t-matrix over the same t-algebra, of shape (J, the size of `mode`).
    mode : int
        The mode to multiply, counted from 0.

    Returns
    -------
    TArray
        The g-tensor whose unfolding is ``matrix @ unfold(tensor, mode)``. Its `mode` has size J.

    Examples
    --------
    >>> tensor = TArray(np.ones((3, 4, 5, 6)))
    >>> matrix = TArray(np.ones((3, 2, 5)))
    >>> mode_dot(tensor, matrix, 1).shape
    (4, 2, 6)
    """
    require_tarrays(tensor, matrix)
    product = matrix @ unfold(tensor, mode)
    shape = (*tensor.shape[:mode], matrix.shape[0], *tensor.shape[mode + 1 :])
    return fold(product, mode, shape)
