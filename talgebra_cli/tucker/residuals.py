"""What a projection leaves out of a slice."""

from collections.abc import Iterator, Mapping

import numpy as np

from talgebra_cli.arrays import Array, row_spans, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.eigenspaces import Basis
from talgebra_cli.tucker.products import expand, mode_dot, shrink
from talgebra_cli.tucker.slices import Slice

_CORNER = 4
_SAFE_IN_SINGLE = 1e-2
_BLOCK_VALUES = 2**19


def error_by_difference(source: Slice, factors: Mapping[int, Array], core: Array) -> float:
    """The squared error as |slice|^2 - |core|^2, which is free but cancels when it is tiny."""
    error = source.energy - squared_norm(core)
    if source.is_single and error < _SAFE_IN_SINGLE * source.energy:
        # A few core entries hold nearly all the energy, and their rounding would show.
        corner = tuple(slice(_CORNER if mode in factors else None) for mode in range(core.ndim))
        leading = {mode: factor[:, corner[mode]] for mode, factor in factors.items()}
        error += squared_norm(core[corner]) - squared_norm(source.project(leading, double=True))
    return max(error, 0.0)


def error_by_subtraction(
    source: Slice, factors: Mapping[int, Array], core: Array, counted: Array | None = None
) -> float:
    """|slice - approximation|^2 over the `counted` entries, a few rows at a time."""
    later = {mode: factor for mode, factor in factors.items() if mode}

    def measure(span: slice) -> float:
        residual = source.rows(span)
        if core.size:
            rows = mode_dot(core, factors[0][span], 0) if 0 in factors else core[span]
            residual = residual - expand(rows, later)
        return squared_norm(residual if counted is None else residual * counted[span])

    return sum(parallel.run(measure, row_spans(source.shape, _BLOCK_VALUES)))


def discarding_is_cheaper(bases: Mapping[int, Basis]) -> bool:
    """Whether the residual is less work than the approximation."""
    if not all(basis.is_complete for basis in bases.values()):
        return False
    kept, size = 0.0, 1.0
    for step, basis in enumerate(sorted(bases.values(), key=lambda b: b.rank / len(b.vectors))):
        kept += size * basis.rank * (2 if step else 1)
        size *= basis.rank / len(basis.vectors)
    return 2 * sum(len(basis.vectors) - basis.rank for basis in bases.values()) < kept


def residual_terms(
    source: Slice, bases: Mapping[int, Basis]
) -> Iterator[tuple[Array, dict[int, Array]]]:
    """The residual as mutually orthogonal cores and factors, one for each truncated mode.

    With P the projections and Q = I - P: Y - Y P1 P2 P3 = Y Q1 + Y P1 Q2 + Y P1 P2 Q3.
    """
    earlier: list[dict[int, Array]] = []
    for mode, basis in bases.items():
        discarded = {mode: np.ascontiguousarray(basis.vectors[:, basis.rank :])}
        if discarded[mode].size:
            core = source.project(discarded)
            for factor in earlier:
                core = core - expand(shrink(core, factor), factor)
            earlier.append(discarded)
            yield core, discarded
