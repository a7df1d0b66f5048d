"""Leading singular vectors by passes over the data itself, where a Gram matrix would cost more.

Narrow Lanczos blocks need about half as many vectors as wide ones, but waste most of a pass. So
slices of the same data search in step, and each pass serves them all.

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
# A slice's block has at least this many vectors. Empirical.
_LEAST_BLOCK_SIZE = 8
# Blocks are wide enough that this many hold a rank's worth. Empirical.
_MOST_BLOCKS_A_RANK = 8
# The vectors that a search takes on photographs, as a multiple of the rank. For the progress bar.
_USUAL_RANKS = 2.5
# A search that other modes start from may stop at this larger gain: they agree with it, so its
# error counts only once. Empirical.
_LEADING_GAIN = 8 * LEAST_GAIN
# Subspace iteration stops once a step captures less than this share of what is left. Empirical.
_LEAST_STEP_GAIN = 1e-3
# It stops after this many steps in any case. One or two are usual.
_MOST_STEPS = 30


def _trace_with_others(source: Slice, error_elsewhere: float) -> float:
    """The energy against which a slice's gains are judged."""
    return source.energy + error_elsewhere / source.weight


def _block_width(slices: Sequence[Slice], rank: int) -> int:
    """The narrowest Lanczos block with which these slices together fill a pass."""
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

    With `sketches`, each slice also comes back projected on twice the rank in this mode. That
    costs no further pass, and has nearly the slice's own singular vectors in the other modes.
    """
    width = _block_width(slices, rank)
    searches = [
        Lanczos(
            source.shape[mode],
            rank,
            _trace_with_others(source, error_elsewhere),
            is_single=source.is_single,
            width=width,
            least_gain=_LEADING_GAIN if sketches else LEAST_GAIN,
        )
        for source in slices
    ]
    # Each slice's projections on its blocks so far.
    projections: list[list[Array]] = [[] for _ in slices]
    usual_passes = math.ceil(_USUAL_RANKS * rank / width) + 2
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
    """Improve (mode size, rank) vectors that are nearly right, while a step still gains."""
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
