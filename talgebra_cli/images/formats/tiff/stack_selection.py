"""What is left of a microscope's stack after --bands.

A stack's pages form a grid over time (T), depth (Z) and channel (C).
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talgebra_cli.images.header import Stack


class Selection(NamedTuple):
    """The part of an input's stack that is written."""

    # The stack with the output's sizes.
    stack: Stack
    # The input's indices that remain along each of T, Z and C. None if the chosen bands form no
    # whole grid, in which case each becomes a channel.
    indices: dict[str, list[int]] | None

    def strides(self) -> dict[str, int | None]:
        """The step between the remaining planes along Z and T; None where it is uneven."""
        if self.indices is None:
            return {}
        strides: dict[str, int | None] = {}
        for axis in "ZT":
            steps = set(np.abs(np.diff(self.indices[axis])).tolist()) or {1}
            strides[axis] = steps.pop() if len(steps) == 1 else None
        return strides


def selection_of(stack: Stack) -> Selection:
    """Find the grid that a stack's chosen bands form, if they form one with whole pixels."""
    full_shape = (*stack.sizes, stack.samples)
    chosen = range(math.prod(full_shape)) if stack.chosen is None else stack.chosen
    # Along each axis, the indices that occur, in the order of their first use.
    used_indices = [
        list(dict.fromkeys(indices.tolist())) for indices in np.unravel_index(chosen, full_shape)
    ]
    whole_grid = [
        int(np.ravel_multi_index(position, full_shape))
        for position in itertools.product(*used_indices)
    ]
    *page_indices, sample_indices = used_indices
    if whole_grid == list(chosen) and sample_indices == list(range(stack.samples)):
        sizes = [len(indices) for indices in page_indices]
        indices_by_axis = dict(zip(stack.axes, page_indices, strict=False))
        return Selection(replace(stack, sizes=sizes), indices_by_axis)
    sizes = [len(chosen) if axis == "C" else 1 for axis in stack.axes]
    return Selection(replace(stack, sizes=sizes, samples=1), indices=None)
