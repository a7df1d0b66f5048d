"""The lifted error at every rank tuple at once, from one decomposition."""

from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, along
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.tucker.hosvd import Fit, factors_of, run_stage

# Cores in single precision resolve errors down to this share of the energy.
SINGLE_CORE_FLOOR = 1e-10


def mode_tails(svd: SliceSVD, mode: int) -> Array:
    """The squared error of truncating this mode alone, at ranks 1 to its limit."""
    count = svd.limits[mode]
    pairs = zip(svd.slices, svd.bases, strict=True)
    tails = [source.weight * bases[mode].tails[1 : count + 1] for source, bases in pairs]
    return np.asarray(np.sum(tails, axis=0))


def error_table(svd: SliceSVD, caps: Mapping[int, int], *, single: bool = False) -> Array:
    """The squared error at all ranks up to `caps`; that at (r1, r2) is entry (r1 - 1, r2 - 1).

    The error is what the core at `caps` leaves out, plus its entries beyond the ranks. `single`
    allows float32 cores where nothing is left out, because then nothing is subtracted.
    """
    if len(caps) == 1:
        ((mode, cap),) = caps.items()
        return mode_tails(svd, mode)[:cap]
    shape = svd.scheme.slice_shape
    is_whole = all(cap == shape[mode] for mode, cap in caps.items())
    bases = [{m: found[m].truncated(cap) for m, cap in caps.items()} for found in svd.bases]
    fit = Fit.of(svd.slices, bases, svd.solver)
    sources = svd.slices
    if single and is_whole and not svd.is_single:
        sources = svd.scheme.slices(svd.data.astype(np.float32, order="K"))
    others = tuple(mode for mode in range(len(shape)) if mode not in caps)
    squares: Array | None = None

    def add(index: int) -> float:
        nonlocal squares
        source = sources[index]
        factors = factors_of(bases[index])
        core = source.project(factors)
        moduli = np.abs(core)
        moduli *= moduli
        moduli = moduli.sum(others, np.float64) if others else moduli
        squares = np.zeros_like(moduli, np.float64) if squares is None else squares
        moduli *= source.weight
        squares += moduli
        return 0.0 if is_whole else source.weight * fit.error(index, factors, core)

    outside = sum(run_stage("error table", add, range(len(sources)), svd.progress, 1))
    assert squares is not None
    table = _beyond(squares)
    table += outside
    return table


def _accumulate(array: Array, axis: int) -> None:
    """Running sums in place. numpy's cumsum is slow across memory, so whole planes are added."""
    planes = np.moveaxis(array, axis, 0)
    if abs(planes.strides[0]) == array.itemsize:
        np.cumsum(planes, 0, out=planes)
        return
    for index in range(1, len(planes)):
        planes[index] += planes[index - 1]


def _beyond(squares: Array) -> Array:
    """The sum outside each leading box. It only adds, so small errors keep their digits."""
    parts = []
    for axis in reversed(range(squares.ndim)):
        # Inside the box on earlier axes, beyond it on this one, anywhere on later ones.
        part = np.zeros_like(squares)
        part[along(axis, slice(-1))] = squares[along(axis, slice(1, None))]
        _accumulate(np.flip(part, axis), axis)
        for earlier in range(axis):
            _accumulate(part, earlier)
        parts.append(part)
        squares = squares.sum(axis, keepdims=True)
    parts[0] += sum(parts[1:])
    return parts[0]
