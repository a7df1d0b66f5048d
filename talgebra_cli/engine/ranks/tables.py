"""The lifted error at every rank tuple at once, from one decomposition.

Errors are squared, and in the working units of the lifted array.
"""

from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, along
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.tucker.bases import factors_of
from talgebra_cli.tucker.hosvd import Fit
from talgebra_cli.tucker.stages import run_stage

# Cores in single precision resolve errors down to this share of the energy. Derived: their rounding
# is about 1e-14 of it, and an error needs four digits.
SINGLE_CORE_FLOOR = 1e-10


def mode_tails(svd: SliceSVD, mode: int) -> Array:
    """The error of truncating this mode alone, at ranks 1 to its limit."""
    tails = [
        source.weight * bases[mode].tails[1 : svd.limits[mode] + 1]
        for source, bases in zip(svd.lifted.slices, svd.bases, strict=True)
    ]
    return np.asarray(np.sum(tails, axis=0))


def error_table(svd: SliceSVD, caps: Mapping[int, int], *, single: bool = False) -> Array:
    """The error at all ranks up to `caps`; that at (r1, r2) is entry (r1 - 1, r2 - 1).

    The error is what the core at `caps` leaves out, plus its squared entries beyond the ranks.
    `single` allows float32 cores where nothing is left out, because then nothing is subtracted.
    """
    if len(caps) == 1:
        ((mode, cap),) = caps.items()
        return mode_tails(svd, mode)[:cap]
    lifted = svd.lifted
    shape = lifted.scheme.slice_shape
    is_whole = all(cap == shape[mode] for mode, cap in caps.items())
    capped = [
        {mode: bases[mode].truncated(cap) for mode, cap in caps.items()} for bases in svd.bases
    ]
    fit = Fit.of(lifted.slices, capped, svd.solver)
    slices = lifted.slices
    if single and is_whole and not lifted.is_single:
        slices = lifted.scheme.slices(lifted.data.astype(np.float32, order="K"))
    untruncated = tuple(mode for mode in range(len(shape)) if mode not in caps)
    # The cores' squared entries, summed over the slices and the untruncated modes.
    total_squares: Array | None = None

    def add_core(index: int) -> float:
        """Add a slice's squares to the total, and return the error that its core leaves out."""
        nonlocal total_squares
        source = slices[index]
        factors = factors_of(capped[index])
        core = source.project(factors)
        squares = np.abs(core)
        squares *= squares
        if untruncated:
            squares = squares.sum(untruncated, np.float64)
        if total_squares is None:
            total_squares = np.zeros_like(squares, np.float64)
        squares *= source.weight
        total_squares += squares
        return 0.0 if is_whole else source.weight * fit.error(index, factors, core)

    left_out = sum(run_stage("error table", add_core, range(len(slices)), svd.progress, at_once=1))
    assert total_squares is not None
    table = _sums_outside_leading_boxes(total_squares)
    table += left_out
    return table


def _accumulate(array: Array, axis: int) -> None:
    """Running sums in place. numpy's cumsum is slow across memory, so whole planes are added."""
    planes = np.moveaxis(array, axis, 0)
    if abs(planes.strides[0]) == array.itemsize:
        np.cumsum(planes, 0, out=planes)
        return
    for index in range(1, len(planes)):
        planes[index] += planes[index - 1]


def _sums_outside_leading_boxes(squares: Array) -> Array:
    """Entry (i, j) is the sum outside squares[:i + 1, :j + 1], and likewise for more axes.

    It only adds, so small errors keep their digits.
    """
    terms = []
    for axis in reversed(range(squares.ndim)):
        # Inside the box on earlier axes, beyond it on this one, and anywhere on later ones.
        term = np.zeros_like(squares)
        term[along(axis, slice(-1))] = squares[along(axis, slice(1, None))]
        _accumulate(np.flip(term, axis), axis)
        for earlier in range(axis):
            _accumulate(term, earlier)
        terms.append(term)
        squares = squares.sum(axis, keepdims=True)
    terms[0] += sum(terms[1:])
    return terms[0]
