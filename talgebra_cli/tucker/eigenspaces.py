"""The leading left singular vectors of one unfolding of a slice.

There are four routes to them, and `routes` chooses among the first three:

- a dense eigensolver on the Gram matrix,
- block Lanczos on the Gram matrix,
- block Lanczos by passes over the data, which forms no Gram matrix, and
- deflation, which repeats one of those until the result is as accurate as an SVD.

A slice is *faint* if its energy is below `Solver.faint_energy`, and then gets less accurate
vectors. A basis's *tail* is the energy that it discards. `passes` defines a *sketch*.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker import passes
from talgebra_cli.tucker.bases import Bases, Basis, Solver
from talgebra_cli.tucker.krylov import Eigenpairs, leading_eigenpairs
from talgebra_cli.tucker.lapack import eigh_descending
from talgebra_cli.tucker.orthonormal import completed, orthonormalize
from talgebra_cli.tucker.precision import in_precision_of
from talgebra_cli.tucker.products import expand, project
from talgebra_cli.tucker.routes import (
    gram_size,
    in_search_order,
    lanczos_is_quicker,
    modes_by_passes,
)
from talgebra_cli.tucker.slices import Slice, contract_together

# In double precision, a Gram matrix resolves no tail below this share of its trace. Derived: its
# rounding is near 1e-16 of that, and a tail needs about four digits.
GRAM_FLOOR = 1e-12
# Each round of deflation trusts the eigenvalues above this share of the largest. Empirical.
_TRUSTED_SHARE = 1e-4
# Up to this size, all eigenvectors of a Gram matrix cost next to nothing. Empirical.
_SMALL_GRAM = 64
# A slice is nearly a matrix if, in its other modes, the first principal component has this share
# of the energy. Higher sends more faint slices to subspace iteration. Empirical.
_ONE_COMPONENT = 0.75
# That test takes an eigenproblem, so it is only made if those modes have at most this many entries.
_MOST_TESTED_ENTRIES = 64


def leading_basis(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    """At least the `rank` leading left singular vectors of a slice's unfolding along `mode`."""
    if solver.deflates:
        return _by_deflation(source, mode, rank, solver)
    return _by_cheapest_route(source, mode, rank, solver)


def _by_cheapest_route(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    if modes_by_passes(source, {mode: rank}, solver):
        return bases_by_passes([source], {mode: rank}, solver)[0][mode]
    return _by_gram(source, mode, rank, solver)


def _by_gram(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    """A basis from the eigenvectors of the smaller of the unfolding's two Gram matrices."""
    size = gram_size(source.shape, mode)
    is_tall = size < source.shape[mode]
    other_modes = tuple(other for other in range(len(source.shape)) if other != mode)
    kept = other_modes if is_tall else (mode,)
    is_faint = solver.faint_energy > 0 and source.energy < solver.faint_energy
    is_iterative = solver.may_iterate and lanczos_is_quicker(size, rank)

    if is_iterative:
        apply, trace = source.grams.operator(kept, source.filters, coarse=is_faint)
        values, vectors = leading_eigenpairs(apply, size, rank, trace, is_single=source.is_single)
        beyond = trace - values.sum()
    else:
        # Near full rank, it is cheaper to subtract the few discarded vectors' part than to build
        # the approximation from the kept ones (see `residuals`).
        wants_all = not is_tall and (2 * rank > size or size <= _SMALL_GRAM)
        count = size if wants_all else rank
        all_values, vectors = eigh_descending(source.gram(kept, coarse=is_faint), count)
        values = all_values[:count]
        beyond = all_values[count:].sum()

    if is_tall:
        right_vectors = vectors.reshape(*(source.shape[other] for other in other_modes), -1)
        vectors = _left_vectors(source, mode, rank, np.moveaxis(right_vectors, -1, mode))
        values = np.pad(values, (0, rank - len(values)))
    return Basis(vectors, values, float(beyond), rank, is_iterative)


def _left_vectors(source: Slice, mode: int, rank: int, right_vectors: Array) -> Array:
    """An unfolding's (mode size, rank) left singular vectors, from its right ones as a tensor."""
    (scaled,) = contract_together([source], [right_vectors], mode)
    # These can rival the data in size, so they keep no more digits than it.
    return in_precision_of(completed(orthonormalize(scaled), rank), source.data)


def bases_by_passes(
    slices: Sequence[Slice], ranks: Mapping[int, int], solver: Solver, progress: Progress = silent
) -> list[Bases]:
    """The bases of slices of the same data, without their Gram matrices.

    Only the first mode is searched in full. The others start from the sketch that it leaves.
    """
    first, *later = in_search_order(slices[0].shape, ranks)
    first_pairs, sketches = passes.lanczos_in_step(
        slices, first, ranks[first], solver.error_elsewhere, progress, sketches=bool(later)
    )
    pairs_by_mode = {first: first_pairs}
    for mode in later:
        pairs_by_mode[mode] = _from_sketches(slices, sketches, first, mode, ranks[mode], solver)

    all_bases: list[Bases] = [{} for _ in slices]
    for mode, pairs in pairs_by_mode.items():
        for bases, source, (values, vectors) in zip(all_bases, slices, pairs, strict=True):
            beyond = source.energy - values.sum()
            bases[mode] = Basis(vectors, values, beyond, ranks[mode], is_iterative=True)
    return all_bases


def _from_sketches(
    slices: Sequence[Slice],
    sketches: Sequence[Slice],
    sketched_mode: int,
    mode: int,
    rank: int,
    solver: Solver,
) -> list[Eigenpairs]:
    """Each slice's vectors in `mode`: those of its sketch, improved by subspace iteration.

    A faint slice that is nearly a matrix skips the iteration: a matrix's left singular vectors
    determine its right ones, so the sketch's are already as good as the first mode's.
    """
    sketch_solver = replace(solver, error_elsewhere=0)
    starts = parallel.run(
        lambda sketch: _by_cheapest_route(sketch, mode, rank, sketch_solver), sketches
    )
    pairs = [Eigenpairs(start.values[:rank], start.factor) for start in starts]
    to_improve = [
        index
        for index, source in enumerate(slices)
        if source.energy >= solver.faint_energy
        or not _is_nearly_a_matrix(sketches[index], (sketched_mode, mode))
    ]
    improved = passes.subspace_iteration(
        [slices[index] for index in to_improve],
        mode,
        [starts[index].factor for index in to_improve],
        solver.error_elsewhere,
    )
    for index, better in zip(to_improve, improved, strict=True):
        pairs[index] = better
    return pairs


def _is_nearly_a_matrix(source: Slice, modes: tuple[int, int]) -> bool:
    """Whether the modes other than these two hold about one component, as related bands do."""
    other_modes = tuple(mode for mode in range(len(source.shape)) if mode not in modes)
    if math.prod(source.shape[mode] for mode in other_modes) > _MOST_TESTED_ENTRIES:
        return False
    values = np.linalg.eigvalsh(source.gram(other_modes))
    return bool(values[-1] >= _ONE_COMPONENT * values.sum())


def _by_deflation(source: Slice, mode: int, rank: int, solver: Solver) -> Basis:
    """A basis as accurate as the SVD's: take what the Gram matrix resolves, remove it, repeat."""
    remainder = Slice(source.project({}))
    rounding_energy = remainder.energy * float(np.finfo(np.float64).eps) ** 2
    vectors = []
    values = []
    is_iterative = False
    missing = rank
    while missing:
        basis = _by_cheapest_route(remainder, mode, missing, solver)
        is_iterative |= basis.is_iterative
        count = missing
        if basis.tail < GRAM_FLOOR * remainder.energy and remainder.energy > rounding_energy:
            count = int(np.sum(basis.values[:missing] >= _TRUSTED_SHARE * basis.values[0]))
        vectors.append(basis.vectors[:, :count])
        values.append(basis.values[:count])
        missing -= count
        factors = {mode: np.linalg.qr(np.hstack(vectors)).Q}
        remainder = Slice(remainder.data - expand(project(remainder.data, factors), factors))
    return Basis(factors[mode], np.concatenate(values), remainder.energy, rank, is_iterative)
