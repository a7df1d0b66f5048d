"""From a fit to its picture: project each slice, transform back, and read out (equation 44)."""

from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, squared_norm
from talgebra_cli.engine.lifting import Lifted
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.bases import factors_of
from talgebra_cli.tucker.hosvd import Fit, weighted_sum
from talgebra_cli.tucker.products import memory_order
from talgebra_cli.tucker.residuals import residual_is_cheaper, residual_terms
from talgebra_cli.tucker.stages import SLICES_AT_ONCE, run_stage
from talgebra_cli.tucker.workspace import copy_scaled, zeros_in_order


class Drawing(NamedTuple):
    """A picture in the array's units, but in the working copy's precision and order in memory."""

    picture: Array
    # The lifted array's squared error in working units, if it was to be measured.
    lifted_error: float


def draw(lifted: Lifted, fit: Fit, progress: Progress, *, measures: bool) -> Drawing:
    """Draw a fit's picture. If it `measures` the lifted error, that reuses each slice's core.

    Near full rank it draws the residual instead, from the few discarded vectors, and subtracts it.
    """
    scheme = lifted.scheme
    canvas = zeros_in_order(lifted.data.shape, lifted.data.dtype, memory_order(lifted.data))

    def add_approximation(index: int) -> float:
        if not all(basis.rank for basis in fit.bases[index].values()):
            return 0.0
        factors = factors_of(fit.bases[index])
        core = fit.slices[index].project(factors)
        scheme.add(canvas, index, core, factors)
        return fit.error(index, factors, core) if measures and fit.errors is None else 0.0

    def add_residual(index: int) -> float:
        error = 0.0
        for core, factors in residual_terms(fit.slices[index], fit.bases[index]):
            scheme.add(canvas, index, core, factors)
            error += squared_norm(core)
        return error

    draws_residual = all(map(residual_is_cheaper, fit.bases))
    errors = run_stage(
        "picture",
        add_residual if draws_residual else add_approximation,
        range(len(fit.slices)),
        progress,
        at_once=SLICES_AT_ONCE if scheme.adds_concurrently else 1,
    )
    picture = scheme.read_out(canvas)
    if draws_residual:
        np.subtract(lifted.data, picture, out=picture)
    copy_scaled(picture, picture, lifted.exponent)
    return Drawing(picture, weighted_sum(fit.slices, fit.errors or errors))
