"""The memory that a run may take, from shapes alone."""

import math
from collections.abc import Sequence

from talgebra_cli.arrays import Shape
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import Criterion, free_modes
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.tucker.eigenspaces import iterates
from talgebra_cli.tucker.hosvd import SLICES_AT_ONCE
from talgebra_cli.tucker.krylov import expected_dimension

_DOUBLE = 8
# The Gram matrix, its vectors, and LAPACK's copy and workspace.
_EIGENSOLVER_COPIES = 6
# What a goal is assumed to need of each mode, before anything is known.
_TYPICAL_GOAL_RANK = 256


def working_bytes(
    shape: Shape,
    settings: Settings,
    criterion: Criterion | None,
    threads: int,
    modes: Sequence[int] | None = None,
    *,
    has_holes: bool = False,
    keeps_terms: bool = False,
    may_deflate: bool = False,
) -> float:
    """The engine's peak bytes in double precision, which any run may turn out to need."""
    # Deflation forms a slice and its remainder, while the canvas and the picture do not yet exist.
    width = 1 + any(scheme_for(shape, settings).is_complex)
    more = _DOUBLE * math.prod(shape) * (3 * width - 2) * may_deflate
    if isinstance(criterion, tuple):
        return more + _bytes_at_ranks(shape, settings, criterion, threads, has_holes, keeps_terms)
    modes = free_modes(shape, settings) if modes is None else modes
    ranks = [min(n - 1, _TYPICAL_GOAL_RANK) if m in modes else n for m, n in enumerate(shape)]
    # A search holds its best picture so far beside the one that it is trying.
    best = _DOUBLE * math.prod(shape)
    return more + best + _bytes_at_ranks(shape, settings, ranks, threads, has_holes, keeps_terms)


def _bytes_at_ranks(
    shape: Shape,
    settings: Settings,
    ranks: Sequence[int],
    threads: int,
    has_holes: bool,
    keeps_terms: bool,
) -> float:
    scheme = scheme_for(shape, settings)
    samples, per_slice = math.prod(shape), math.prod(scheme.slice_shape)
    width = 1 + any(scheme.is_complex)
    planes = len(scheme.is_complex) + sum(scheme.is_complex)
    truncated = {
        m: (n, r) for m, (n, r) in enumerate(zip(scheme.slice_shape, ranks, strict=True)) if r < n
    }
    # The working copy, the canvas and the picture; for tsvd the slices, too.
    values = samples * (3.0 + settings.is_horizontal + 1.5 * has_holes)
    largest_product = min((rank / size for size, rank in truncated.values()), default=0)
    at_once = min(threads, SLICES_AT_ONCE, len(scheme.is_complex)) if settings.iterations else 1
    values += 2 * width * per_slice * largest_product * at_once
    solvers = [0.0]
    for mode, (length, rank) in truncated.items():
        size = min(length, per_slice // length)
        values += planes * length * (size if 2 * rank > size else rank)
        lags = math.prod(2 * settings.reach(axis) + 1 for axis in (0, 1) if axis != mode) / 2 + 1
        if settings.may_iterate and iterates(size, rank):
            vectors = expected_dimension(rank)
            # A Gram matrix is formed only where it is small beside the slice.
            solvers.append(width * 3 * (length * vectors + min(size**2, per_slice / 4)))
            values += lags * min(size**2, per_slice / 4)
        else:
            solvers.append(width * (_EIGENSOLVER_COPIES * size**2 + 3 * length * rank))
            values += lags * size**2
    values += max(solvers) * min(
        threads, 2 * SLICES_AT_ONCE, len(truncated) * len(scheme.is_complex)
    )
    if keeps_terms:
        values += samples + float(scheme.stored_values(ranks))
    return _DOUBLE * values
