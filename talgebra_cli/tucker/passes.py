"""Leading singular vectors by passes over the data itself, where a Gram matrix would cost more.

A *pass* multiplies the data by a block of vectors, and then by the result: the Gram matrix's
product with that block. Lanczos needs fewer vectors in all with narrow blocks, but BLAS is slow on
few columns. So slices of the same data (see `slices`) search in step, with their blocks side by
side in one product. `krylov` defines a search's *gain*.

A *sketch* is a slice projected, in one mode, on up to twice the rank in leading Ritz vectors. It is
small, and has nearly the slice's own singular vectors in the other modes.

`error_elsewhere` is, throughout, a weighted squared error that other slices are known to have. A
search stops once its gains are small beside that and its own error together.
"""

import math
from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.krylov import LEAST_GAIN, Eigenpairs, Lanczos, block_size, is_negligible
from talgebra_cli.tucker.orthonormal import orthonormalize
from talgebra_cli.tucker.precision import in_precision_of
from talgebra_cli.tucker.products import memory_order, project, unfold
from talgebra_cli.tucker.slices import Slice, contract_together, project_together

# BLAS nears its full rate at this many real columns in a pass. Empirical.
_PASS_COLUMNS = 96
# A slice's block has at least this many vectors, however many slices share the pass. Empirical.
_LEAST_BLOCK_SIZE = 8
# A block also has at least rank // this many, which bounds the passes at high ranks. Empirical.
_MOST_BLOCKS_A_RANK = 8
# The vectors that a search takes on photographs, as a multiple of the rank. For the progress bar.
_USUAL_RANKS = 2.5
# The passes that the progress bar expects beyond those.
_USUAL_EXTRA_PASSES = 2
# The looser `LEAST_GAIN` of a search that leaves sketches. The other modes' vectors start from
# those, so they miss much the same energy, and the modes' losses do not add up. Empirical.
_LEAST_GAIN_WITH_SKETCHES = 8 * LEAST_GAIN
# Subspace iteration stops once a step gains less than this share of the energy left. Lower is more
# accurate and slower. Empirical.
_LEAST_STEP_GAIN = 1e-3
# It stops after this many steps in any case. One or two are usual.
_MOST_STEPS = 30


def _trace_with_others(source: Slice, error_elsewhere: float) -> float:
    """A slice's energy plus the others' error in its units, which then counts as energy left."""
    return source.energy + error_elsewhere / source.weight


def _block_width(slices: Sequence[Slice], rank: int) -> int:
    """A slice's share of `_PASS_COLUMNS`, raised to both minima, but at most `block_size`."""
    real_columns = len(slices) * (2 if slices[0].is_complex else 1)
    width = max(_PASS_COLUMNS // real_columns, rank // _MOST_BLOCKS_A_RANK, _LEAST_BLOCK_SIZE)
    return min(width, block_size(rank))


def lanczos_in_step(
    slices: Sequence[Slice],
    mode: int,
    rank: int,
    error_elsewhere: float,
    progress: Progress,
    *,
    sketches: bool,
) -> tuple[list[Eigenpairs], list[Slice]]:
    """Each slice's leading left singular vectors in one mode, by block Lanczos.

    The slices must have the same `data`. Returns their eigenpairs, and their sketches if `sketches`
    or else an empty list. Those cost no further pass, as each pass's projections are kept.
    """
    width = _block_width(slices, rank)
    searches = [
        Lanczos(
            source.shape[mode],
            rank,
            _trace_with_others(source, error_elsewhere),
            is_single=source.is_single,
            width=width,
            least_gain=_LEAST_GAIN_WITH_SKETCHES if sketches else LEAST_GAIN,
        )
        for source in slices
    ]
    # Each slice's projections on its blocks so far.
    projections: list[list[Array]] = [[] for _ in slices]
    usual_passes = math.ceil(_USUAL_RANKS * rank / width) + _USUAL_EXTRA_PASSES
    passes = 0
    while blocks := {
        index: search.block for index, search in enumerate(searches) if search.block is not None
    }:
        progress("passes over the image", passes, max(usual_passes, passes + 1))
        passes += 1
        # The Gram matrix's product with a block, as unfolding @ (unfolding^H @ block).
        active = [slices[index] for index in blocks]
        projected = project_together(active, list(blocks.values()), mode)
        products = zip(blocks, contract_together(active, projected, mode), strict=True)
        parallel.run(lambda pair: searches[pair[0]].absorb(pair[1]), products)
        if sketches:
            for index, projection in zip(blocks, projected, strict=True):
                projections[index].append(projection)

    def finish(index: int) -> tuple[Eigenpairs, Slice | None]:
        if not sketches:
            return searches[index].ritz_pairs()[0], None
        pairs, combinations = searches[index].ritz_pairs(spare=rank)
        on_all_blocks = np.concatenate(projections[index], mode)
        projections[index].clear()  # To free their memory.
        return pairs, Slice(project(on_all_blocks, {mode: combinations}))

    finished = parallel.run(finish, range(len(slices)))
    return [pairs for pairs, _ in finished], [sketch for _, sketch in finished if sketch]


def subspace_iteration(
    slices: Sequence[Slice], mode: int, starts: Sequence[Array], error_elsewhere: float
) -> list[Eigenpairs]:
    """Improve each slice's leading left singular vectors, while a step still gains.

    The slices must have the same `data`. `starts` has an orthonormal (mode size, rank) matrix for
    each. With Y the unfolding and U the vectors, a step finds orthonormal rows V that span U^H Y,
    and takes the left singular vectors of Y V^H as the next U.
    """
    results = [Eigenpairs(np.zeros(0), start) for start in starts]
    unfinished = list(range(len(slices)))
    for _ in range(_MOST_STEPS):
        if not unfinished:
            break
        active = [slices[index] for index in unfinished]
        projected = project_together(active, [results[index].vectors for index in unfinished], mode)
        captured_before = list(map(squared_norm, projected))
        projected = parallel.run(lambda tensor: _orthonormal_along(tensor, mode), projected)
        stepped = parallel.run(_left_singular_pairs, contract_together(active, projected, mode))
        for index, before, pairs in zip(list(unfinished), captured_before, stepped, strict=True):
            results[index] = pairs
            captured = pairs.values.sum()
            trace = _trace_with_others(slices[index], error_elsewhere)
            is_single = slices[index].is_single
            if is_negligible(
                captured - before, _LEAST_STEP_GAIN, trace, captured, is_single=is_single
            ):
                unfinished.remove(index)
    return results


def _orthonormal_along(tensor: Array, mode: int) -> Array:
    """A tensor whose unfolding has orthonormal rows that span this one's."""
    order = memory_order(tensor)
    others = [axis for axis in order if axis != mode]
    columns = in_precision_of(orthonormalize(unfold(tensor, mode, order).T), tensor)
    shape = [tensor.shape[axis] for axis in others]
    return columns.reshape(*shape, -1).transpose(np.argsort([*others, mode]))


def _left_singular_pairs(matrix: Array) -> Eigenpairs:
    """A tall matrix's squared singular values and left singular vectors."""
    basis = orthonormalize(matrix)
    rotation, values, _ = np.linalg.svd(basis.conj().T @ matrix)
    return Eigenpairs(values**2, basis @ rotation)
