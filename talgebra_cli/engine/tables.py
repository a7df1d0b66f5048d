"""The lifted error at every rank tuple at once, from one decomposition."""

from collections.abc import Mapping

import numpy as np

from talgebra_cli.arrays import Array, along
from talgebra_cli.engine.spectra import Spectra
from talgebra_cli.tucker.hosvd import Fit, factors_of, run_stage

# Cores in single precision resolve errors down to this share of the energy.
SINGLE_CORE_FLOOR = 1e-10


def mode_tails(spectra: Spectra, mode: int) -> Array:
    """The squared error of truncating this mode alone, at ranks 1 to its limit."""
    count = spectra.limits[mode]
    pairs = zip(spectra.slices, spectra.bases, strict=True)
    return np.sum([source.weight * bases[mode].tails[1 : count + 1] for source, bases in pairs], 0)


def error_table(spectra: Spectra, caps: Mapping[int, int], *, single: bool = False) -> Array:
    """Entry (r1 - 1, r2 - 1, ...) is the squared error at those ranks, in the modes of `caps`.

    The error is what the core at `caps` leaves out, plus its entries beyond the ranks. `single`
    allows float32 cores where nothing is left out, because then nothing is subtracted.
    """
    if len(caps) == 1:
        ((mode, cap),) = caps.items()
        return mode_tails(spectra, mode)[:cap]
    shape = spectra.scheme.slice_shape
    is_whole = all(cap == shape[mode] for mode, cap in caps.items())
    bases = [{m: found[m].truncated(cap) for m, cap in caps.items()} for found in spectra.bases]
    fit = Fit.of(spectra.slices, bases, spectra.solver)
    sources = spectra.slices
    if single and is_whole and not spectra.is_single:
        sources = spectra.scheme.slices(spectra.data.astype(np.float32, order="K"))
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

    outside = sum(run_stage("error table", add, range(len(sources)), spectra.progress, 1))
    assert squares is not None
    return np.asarray(_beyond(squares) + outside)


def _beyond(squares: Array) -> Array:
    """The sum outside each leading box. It only adds, so small errors keep their digits."""
    total = np.zeros(())
    for axis in reversed(range(squares.ndim)):
        later = np.zeros_like(squares)
        backwards = squares[along(axis, slice(None, 0, -1))]
        np.cumsum(backwards, axis, out=later[along(axis, slice(-2, None, -1))])
        for earlier in range(axis):
            np.cumsum(later, earlier, out=later)
        if total.ndim:
            total += later
        else:
            total = later
        squares = squares.sum(axis, keepdims=True)
    return total
