"""The residual of a slice's Tucker approximation, and its squared norm."""

from collections.abc import Iterator, Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.bases import Basis
from talgebra_cli.tucker.products import expand, mode_dot, project
from talgebra_cli.tucker.slices import Slice

# In single precision, a difference of energies is accurate down to this share of them. Empirical.
_SAFE_IN_SINGLE = 1e-2
# Below that, the core's first entries in each mode, this many, are computed in double. Empirical.
_CORNER_SIDE = 4
# Values in a block of rows, which bounds the memory of a residual. Empirical.
_BLOCK_VALUES = 2**19


def error_by_difference(source: Slice, factors: Mapping[int, Array], core: Array) -> float:
    """The squared error as |slice|^2 - |core|^2, which is free but cancels when it is tiny."""
    error = source.energy - squared_norm(core)
    if source.is_single and error < _SAFE_IN_SINGLE * source.energy:
        # The core's leading corner holds nearly all the energy, and its rounding would show.
        corner = tuple(
            slice(_CORNER_SIDE if mode in factors else None) for mode in range(core.ndim)
        )
        leading = {mode: factor[:, :_CORNER_SIDE] for mode, factor in factors.items()}
        error += squared_norm(core[corner]) - squared_norm(source.project(leading, double=True))
    return max(error, 0.0)


def error_by_subtraction(
    source: Slice, factors: Mapping[int, Array], core: Array, weights: Array | None = None
) -> float:
    """The squared error as |slice - approximation|^2, a few rows at a time.

    `weights`, of the slice's shape, multiply the residual's entries. False leaves one out.
    """
    later_factors = {mode: factor for mode, factor in factors.items() if mode != 0}

    def measure(rows: slice) -> float:
        residual = source.rows(rows)
        if core.size:
            core_rows = mode_dot(core, factors[0][rows], 0) if 0 in factors else core[rows]
            residual = residual - expand(core_rows, later_factors)
        return squared_norm(residual if weights is None else residual * weights[rows])

    return sum(parallel.run(measure, row_spans(source.shape, _BLOCK_VALUES)))


def residual_is_cheaper(bases: Mapping[int, Basis]) -> bool:
    """Whether `residual_terms` is less work than the approximation, as it is near full rank."""
    if not all(basis.is_complete for basis in bases.values()):
        return False
    # Costs are multiplications for each sample. Those after the first are complex, and count twice.
    approximation_cost = 0.0
    size_left = 1.0
    most_truncated_first = sorted(bases.values(), key=lambda basis: basis.rank / len(basis.vectors))
    for step, basis in enumerate(most_truncated_first):
        approximation_cost += size_left * basis.rank * (2 if step else 1)
        size_left *= basis.rank / len(basis.vectors)
    residual_cost = 2 * sum(len(basis.vectors) - basis.rank for basis in bases.values())
    return residual_cost < approximation_cost


def residual_terms(
    source: Slice, bases: Mapping[int, Basis]
) -> Iterator[tuple[Array, dict[int, Array]]]:
    """The residual as mutually orthogonal cores and factors, one for each truncated mode.

    With P the projections and Q = I - P: Y - Y P1 P2 P3 = Y Q1 + Y P1 Q2 + Y P1 P2 Q3. Each Q has
    only the few discarded vectors, so the bases must be complete.
    """
    earlier_discards: list[dict[int, Array]] = []
    for mode, basis in bases.items():
        discarded = {mode: np.ascontiguousarray(basis.vectors[:, basis.rank :])}
        if discarded[mode].size:
            core = source.project(discarded)
            for earlier in earlier_discards:
                core = core - expand(project(core, earlier), earlier)
            earlier_discards.append(discarded)
            yield core, discarded
