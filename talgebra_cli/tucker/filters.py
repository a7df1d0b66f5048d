"""Finite impulse response filters along one mode: banded Toeplitz matrices, kept as their taps."""

from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import CACHED_VALUES, Array, along, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.precision import in_precision_of

# Shorter runs of contiguous values waste numpy's inner loops. Empirical.
_SHORTEST_RUN = 128


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter y[i] = sum over t of taps[t] * x[i + t - home], with x zero beyond its ends."""

    taps: Array
    # The index of the tap that weighs x[i] itself.
    home: int

    def conjugate(self) -> "Filter":
        return Filter(self.taps.conj(), self.home)

    def transpose(self) -> "Filter":
        return Filter(self.taps[::-1], len(self.taps) - 1 - self.home)

    def adjoint(self) -> "Filter":
        return self.transpose().conjugate()

    def reach(self, length: int) -> slice:
        """Every output position that an input of this length touches. It may start below 0."""
        return slice(self.home - len(self.taps) + 1, length + self.home)

    def apply(self, tensor: Array, axis: int = 0, outputs: slice | None = None) -> Array:
        """Filter along one axis, in the tensor's precision.

        The result has the positions `outputs` along that axis, by default the input's own. They
        may start before 0 and end past the input.
        """
        length = tensor.shape[axis]
        outputs = outputs or slice(0, length)
        taps = in_precision_of(self.taps, tensor)
        shape = (*tensor.shape[:axis], outputs.stop - outputs.start, *tensor.shape[axis + 1 :])
        filtered = np.zeros_like(tensor, np.result_type(tensor, taps), shape=shape)

        def add_shifted_copies(block: tuple[slice, ...]) -> None:
            for shift, tap in enumerate(taps, -self.home):
                # The outputs whose shifted input lies inside the tensor.
                first = max(outputs.start, -shift)
                last = min(outputs.stop, length - shift)
                if tap and first < last:
                    source = tensor[block][along(axis, slice(first + shift, last + shift))]
                    positions = slice(first - outputs.start, last - outputs.start)
                    target = filtered[block][along(axis, positions)]
                    target += source if tap == 1 else tap * source

        parallel.run(add_shifted_copies, _cached_blocks(filtered, axis))
        return filtered


def _cached_blocks(tensor: Array, whole_axis: int) -> list[tuple[slice, ...]]:
    """Indices of blocks that fit in the cache, cut along the slowest axis but `whole_axis`."""
    others = [axis for axis, size in enumerate(tensor.shape) if axis != whole_axis and size > 1]
    if not others or tensor.size <= CACHED_VALUES:
        return [()]
    slowest = max(others, key=lambda axis: tensor.strides[axis])
    step = max(CACHED_VALUES * tensor.shape[slowest] // tensor.size, 1)
    if tensor.strides[slowest] == tensor.itemsize:
        step = max(step, _SHORTEST_RUN)
    return [along(slowest, span) for span in spans(tensor.shape[slowest], step)]
