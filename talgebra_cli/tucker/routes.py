"""Which route to a mode's singular vectors is the least work, from shapes and ranks alone."""

import math
from collections.abc import Mapping, Sequence

from talgebra_cli.tucker.bases import Solver
from talgebra_cli.tucker.krylov import expected_dimension
from talgebra_cli.tucker.slices import Slice

# A smaller Gram matrix always goes to the dense eigensolver. Empirical.
LEAST_ITERATIVE_SIZE = 768
# From this size on, Lanczos wins even if it needs as many vectors as the matrix has rows, because
# the dense solver waits for memory. Empirical.
_LARGE_SIZE = 2500
# Below that size, it wins if its vectors are at most size / _LARGE_SIZE of the rows, or this share
# of them if that is more. Empirical.
_LEAST_VECTOR_SHARE = 0.6

# Costs are in real floating-point operations. A *pass* is defined in `passes`.
# For each sample, for one real vector in a pass: two multiplications and two additions.
_PASS_COST = 4
# For each entry of a Gram matrix, to apply it to a vector without filters. Empirical.
_GRAM_VECTOR_COST = 4
# The vectors that a search with narrow blocks needs, as a share of one with wide ones. Empirical.
_NARROW_BLOCK_SHARE = 0.7
# The mean number of steps of subspace iteration, each a pass with `rank` vectors. Empirical.
_SUBSPACE_STEPS = 1.5


def gram_size(shape: Sequence[int], mode: int) -> int:
    """The side of the smaller of an unfolding's two Gram matrices."""
    return min(shape[mode], math.prod(shape) // shape[mode])


def lanczos_is_quicker(size: int, rank: int) -> bool:
    """Whether block Lanczos beats a dense eigensolver on a Gram matrix of this size."""
    share = min(max(size / _LARGE_SIZE, _LEAST_VECTOR_SHARE), 1.0)
    return size >= LEAST_ITERATIVE_SIZE and expected_dimension(rank) <= share * size


def in_search_order(shape: Sequence[int], ranks: Mapping[int, int]) -> list[int]:
    """The modes by falling rank, since that search sees the most of the others; then by length."""
    return sorted(ranks, key=lambda mode: (-ranks[mode], shape[mode]))


def _gram_route_cost(source: Slice, mode: int, rank: int) -> float:
    """One slice's work to form a Gram matrix and run Lanczos on it."""
    size = gram_size(source.shape, mode)
    keeps_this_mode = size == source.shape[mode]
    summed_taps = [
        len(mode_filter.taps)
        for filtered_mode, mode_filter in source.filters.items()
        if (filtered_mode != mode) == keeps_this_mode
    ]
    products = math.prod(summed_taps) * len(summed_taps) if summed_taps else 1
    forming = products * size * source.data.size / source.grams.sharers
    # Filters usually make the vectors complex.
    vector_cost = _GRAM_VECTOR_COST * (2 if source.filters else 1)
    return forming + vector_cost * size**2 * expected_dimension(rank)


def modes_by_passes(source: Slice, ranks: Mapping[int, int], solver: Solver) -> dict[int, int]:
    """The modes, with their ranks, for which passes over the data beat Gram matrices."""
    iterative = {
        mode: rank
        for mode, rank in ranks.items()
        if solver.may_iterate and lanczos_is_quicker(gram_size(source.shape, mode), rank)
    }
    if not iterative:
        return {}
    first, *later = in_search_order(source.shape, iterative)
    # The later modes start from what the first one's search has seen.
    vectors = _NARROW_BLOCK_SHARE * expected_dimension(ranks[first])
    vectors += sum(_SUBSPACE_STEPS * ranks[mode] for mode in later)
    passes_cost = _PASS_COST * (2 if source.filters else 1) * source.data.size * vectors
    grams_cost = sum(_gram_route_cost(source, mode, rank) for mode, rank in iterative.items())
    return iterative if passes_cost < grams_cost else {}
