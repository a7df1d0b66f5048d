"""The memory that a run may take, from shapes alone.

Amounts are counted in float64 values, and a complex number is two.
"""

import math
from collections.abc import Sequence

from talgebra_cli.arrays import Shape
from talgebra_cli.engine.criteria import Criterion, free_modes
from talgebra_cli.engine.lifting import scheme_for
from talgebra_cli.engine.pca import PART_SAMPLES, PARTS_AT_ONCE
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import Settings
from talgebra_cli.tucker.krylov import expected_dimension
from talgebra_cli.tucker.routes import gram_size, lanczos_is_quicker
from talgebra_cli.tucker.stages import SLICES_AT_ONCE
from talgebra_cli.tucker.workspace import truncated_modes

# The size of a float64.
_BYTES_A_VALUE = 8
# Deflation forms a slice and its remainder while the canvas and the picture do not yet exist. These
# are the copies of the array that it takes beyond those two, for real slices. Empirical.
_REAL_DEFLATION_COPIES = 1
# And for complex slices. Empirical.
_COMPLEX_DEFLATION_COPIES = 4
# Copies of an image that filling its holes adds. Empirical.
_IMAGE_FILL_COPIES = 1.5
# A set adds more, because it is otherwise never formed in float64. Empirical.
_SET_FILL_COPIES = 3.5
# Copies of a part of a set while it is projected, beside one for each real slice. Empirical.
_PART_COPIES = 6
# The Gram matrix, its vectors, and LAPACK's copy and workspace.
_EIGENSOLVER_COPIES = 6
# Copies of a solver's vectors, as they are multiplied and orthonormalized. Empirical.
_VECTOR_COPIES = 3
# For Lanczos, a Gram matrix is formed only up to about this share of a slice's size. Empirical.
_LARGEST_GRAM_SHARE = 1 / 4
# What a goal is assumed to need of each mode, before anything is known. Empirical.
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
    """The engine's peak bytes in double precision, which any run may turn out to need.

    A `criterion` of None is a target PSNR. `keeps_terms` says that the cores and factors are
    wanted.
    """
    scheme = scheme_for(shape, settings)
    samples = math.prod(shape)
    has_goal = not isinstance(criterion, tuple)
    if isinstance(criterion, tuple):
        ranks: Sequence[int] = criterion
    else:
        modes = free_modes(shape, settings) if modes is None else modes
        ranks = [
            min(size - 1, _TYPICAL_GOAL_RANK) if mode in modes else size
            for mode, size in enumerate(shape)
        ]

    copies = 1.0  # The working copy.
    if settings.is_horizontal:
        copies += 1  # The slices, which are formed.
    if may_deflate:
        copies += _COMPLEX_DEFLATION_COPIES if any(scheme.is_complex) else _REAL_DEFLATION_COPIES
    if has_holes:
        copies += _SET_FILL_COPIES if is_set else _IMAGE_FILL_COPIES
    if not is_set:
        copies += 2  # The canvas and the picture.
    if has_goal:
        copies += 1  # The best picture so far, beside the one that is being tried.
    values = copies * samples
    if is_set:
        part_samples = min(max(PART_SAMPLES, samples // shape[-1]), samples)
        values += min(threads, PARTS_AT_ONCE) * part_samples * (_PART_COPIES + scheme.real_slices)
    if keeps_terms:
        values += samples + float(scheme.stored_values(ranks))
    if not is_set or settings.iterations or has_goal:
        values += _projection_values(scheme, settings, ranks, threads)
    return _BYTES_A_VALUE * (values + _solver_values(scheme, settings, ranks, threads))


def _values_a_number(scheme: Scheme) -> int:
    return 2 if any(scheme.is_complex) else 1


def _projection_values(
    scheme: Scheme, settings: Settings, ranks: Sequence[int], threads: int
) -> float:
    """What projecting whole slices takes: the first mode product, and as much again."""
    shape = scheme.slice_shape
    shares = [rank / shape[mode] for mode, rank in truncated_modes(shape, ranks).items()]
    first_product = _values_a_number(scheme) * math.prod(shape) * min(shares, default=0)
    at_once = min(threads, SLICES_AT_ONCE, len(scheme.is_complex)) if settings.iterations else 1
    return 2 * first_product * at_once


def _solver_values(scheme: Scheme, settings: Settings, ranks: Sequence[int], threads: int) -> float:
    """What finding the bases takes: the bases, the shared lag products and the eigensolvers."""
    shape = scheme.slice_shape
    truncated = truncated_modes(shape, ranks)
    kept = 0.0
    largest_solver = 0.0
    for mode, rank in truncated.items():
        length = shape[mode]
        size = gram_size(shape, mode)
        if settings.may_iterate and lanczos_is_quicker(size, rank):
            gram = min(size**2, math.prod(shape) * _LARGEST_GRAM_SHARE)
            solver = _VECTOR_COPIES * (length * expected_dimension(rank) + gram)
        else:
            gram = size**2
            solver = _EIGENSOLVER_COPIES * gram + _VECTOR_COPIES * length * rank
        largest_solver = max(largest_solver, _values_a_number(scheme) * solver)
        lags = math.prod(2 * settings.reach(axis) + 1 for axis in (0, 1) if axis != mode) / 2 + 1
        vectors = size if 2 * rank > size else rank
        kept += lags * gram + scheme.real_slices * length * vectors
    at_once = min(threads, 2 * SLICES_AT_ONCE, len(truncated) * len(scheme.is_complex))
    return kept + largest_solver * at_once
