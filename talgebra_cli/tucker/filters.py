"""Banded Toeplitz matrices, kept as their taps."""

from dataclasses import dataclass

import numpy as np

from talgebra_cli.arrays import CACHED_VALUES, Array, along, spans
from talgebra_cli.runtime import parallel


def in_precision_of(operand: Array, tensor: Array) -> Array:
    """Cast to the tensor's precision, leaving a real operand real."""
    real = np.finfo(tensor.dtype).dtype
    kind = np.result_type(real, np.complex64) if np.iscomplexobj(operand) else real
    return operand.astype(kind, copy=False)


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter y[i] = sum over t of taps[t] * x[i + t - home], with x zero beyond its ends."""

    taps: Array
    home: int

    def conjugate(self) -> "Filter":
        return Filter(self.taps.conj(), self.home)

    def transpose(self) -> "Filter":
        return Filter(self.taps[::-1], len(self.taps) - 1 - self.home)

    def adjoint(self) -> "Filter":
        return self.transpose().conjugate()

    def reach(self, length: int) -> slice:
        """Every output position that an input of this length touches."""
        return slice(self.home - len(self.taps) + 1, length + self.home)

    def apply(self, tensor: Array, axis: int = 0, outputs: slice | None = None) -> Array:
        """Filter along one axis. `outputs` may start before 0 and end past the input."""
        length = tensor.shape[axis]
        start, stop = (outputs.start, outputs.stop) if outputs else (0, length)
        taps = in_precision_of(self.taps, tensor)
        shape = (*tensor.shape[:axis], stop - start, *tensor.shape[axis + 1 :])
        filtered = np.zeros_like(tensor, np.result_type(tensor, taps), shape=shape)

        def fill(block: tuple[slice, ...]) -> None:
            source, target = tensor[block], filtered[block]
            for shift, tap in enumerate(taps, -self.home):
                first, last = max(start, -shift), min(stop, length - shift)
                if tap and first < last:
                    shifted = source[along(axis, slice(first + shift, last + shift))]
                    placed = target[along(axis, slice(first - start, last - start))]
                    placed += shifted if tap == 1 else tap * shifted

        others = [other for other in range(tensor.ndim) if other != axis and shape[other] > 1]
        if others and filtered.size > CACHED_VALUES:
            outer = max(others, key=lambda other: filtered.strides[other])
            step = max(CACHED_VALUES * shape[outer] // filtered.size, 1)
            if filtered.strides[outer] == filtered.itemsize:
                step = max(step, 128)  # Shorter runs of memory waste numpy's inner loops.
            parallel.run(fill, [along(outer, span) for span in spans(shape[outer], step)])
        else:
            fill(())
        return filtered
