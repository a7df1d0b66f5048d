"""The memory that a run may take, from shapes alone."""

import math
from collections.abc import Sequence

from talgebra_cli.arrays import Shape
from talgebra_cli.engine.pca import PART_SAMPLES, PARTS_AT_ONCE
from talgebra_cli.engine.schemes import Scheme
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
    is_set: bool = False,
) -> float:
    """The engine's peak bytes in double precision, which any run may turn out to need."""
    scheme, samples = scheme_for(shape, settings), math.prod(shape)
    # Deflation forms a slice and its remainder, while the canvas and the picture do not yet exist.
    values = 1.0 * samples * (1 + 3 * any(scheme.is_complex)) * may_deflate
    # The working copy; for tsvd the slices, too.
    values += samples * (1 + settings.is_horizontal + (1.5 + 2 * is_set) * has_holes)
    if is_set:
        part = min(max(PART_SAMPLES, samples // shape[-1]), samples)
        values += min(threads, PARTS_AT_ONCE) * part * (6 + scheme.planes)
    else:
        values += 2 * samples  # The canvas and the picture.
    if isinstance(criterion, tuple):
        ranks: Sequence[int] = criterion
    else:
        modes = free_modes(shape, settings) if modes is None else modes
        ranks = [min(n - 1, _TYPICAL_GOAL_RANK) if m in modes else n for m, n in enumerate(shape)]
        # A search holds its best picture so far beside the one that it is trying.
        values += samples
    if keeps_terms:
        values += samples + float(scheme.stored_values(ranks))
    projects = not is_set or settings.iterations > 0 or not isinstance(criterion, tuple)
    return _DOUBLE * (values + _solving(scheme, settings, ranks, threads, projects))


def _solving(
    scheme: Scheme, settings: Settings, ranks: Sequence[int], threads: int, projects: bool
) -> float:
    """The values that finding the bases takes, and projecting whole slices on them."""
    per_slice = math.prod(scheme.slice_shape)
    width = 1 + any(scheme.is_complex)
    truncated = {
        m: (n, r) for m, (n, r) in enumerate(zip(scheme.slice_shape, ranks, strict=True)) if r < n
    }
    largest_product = min((rank / size for size, rank in truncated.values()), default=0)
    at_once = min(threads, SLICES_AT_ONCE, len(scheme.is_complex)) if settings.iterations else 1
    values = 2.0 * width * per_slice * largest_product * at_once * projects
    solvers = [0.0]
    for mode, (length, rank) in truncated.items():
        size = min(length, per_slice // length)
        values += scheme.planes * length * (size if 2 * rank > size else rank)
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
    return values
