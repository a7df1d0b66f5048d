"""Leading singular vectors by passes over the data itself, where a Gram matrix would cost more.

Narrow Lanczos blocks need about half as many vectors as wide ones, but waste a pass. So slices of
the same data search in step, and each pass serves them all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, squared_norm
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.krylov import (
    LEAST_GAIN,
    Lanczos,
    block_size,
    is_negligible,
    orthonormalize,
)
from talgebra_cli.tucker.products import memory_order, shrink, unfold
from talgebra_cli.tucker.slices import Slice, contract_together, project_together

# BLAS nears its full rate at this many real columns.
_PASS_COLUMNS = 96
_LEAST_BLOCK = 8
# The vectors that a search takes on photographs, as a multiple of the rank.
_USUAL_RANKS = 2.5
# Modes that start from this one's search agree with it, so its error counts only once.
_LEADING_GAIN = 8 * LEAST_GAIN
_LEAST_STEP_GAIN = 1e-3
_MOST_STEPS = 30


class Pairs(NamedTuple):
    """Squared singular values, descending, and their vectors."""

    values: Array
    vectors: Array


def search(
    slices: Sequence[Slice],
    mode: int,
    rank: int,
    elsewhere: float,
    progress: Progress,
    *,
    leads: bool,
) -> tuple[list[Pairs], list[Slice]]:
    """Search one mode by block Lanczos.

    If it `leads` other modes, each slice also comes back shrunk to twice the rank in this one,
    which costs no pass and has nearly the same vectors in the others.
    """
    first = slices[0]
    planes = len(slices) * (1 + first.is_complex)
    width = min(max(_PASS_COLUMNS // planes, rank // 8, _LEAST_BLOCK), block_size(rank))
    gain = _LEADING_GAIN if leads else LEAST_GAIN
    searches = [
        Lanczos(
            first.shape[mode],
            rank,
            source.energy + elsewhere / source.weight,
            first.is_single,
            width,
            gain,
        )
        for source in slices
    ]
    seen: list[list[Array]] = [[] for _ in slices]
    done, usual = 0, math.ceil(_USUAL_RANKS * rank / width) + 2
    while blocks := {i: each.block for i, each in enumerate(searches) if each.block is not None}:
        progress("passes over the image", done, max(usual, done + 1))
        done += 1
        active = [slices[index] for index in blocks]
        coordinates = project_together(active, list(blocks.values()), mode)
        images = dict(zip(blocks, contract_together(active, coordinates, mode), strict=True))
        parallel.run(lambda item: searches[item[0]].absorb(item[1]), images.items())
        if leads:
            for index, piece in zip(blocks, coordinates, strict=True):
                seen[index].append(piece)

    def finish(index: int) -> tuple[Pairs, Slice | None]:
        values, vectors, rotation = searches[index].eigenpairs(spare=rank * leads)
        if not leads:
            return Pairs(values, vectors), None
        coordinates, seen[index] = np.concatenate(seen[index], mode), []
        return Pairs(values, vectors), Slice(shrink(coordinates, {mode: rotation}))

    finished = parallel.run(finish, range(len(slices)))
    return [pairs for pairs, _ in finished], [part for _, part in finished if part]


def polish(
    slices: Sequence[Slice], mode: int, starts: Sequence[Array], elsewhere: float
) -> list[Pairs]:
    """Subspace iteration from vectors that are nearly right, while a step still gains."""
    found = [Pairs(np.zeros(0), start) for start in starts]
    active = list(range(len(slices)))
    for _ in range(_MOST_STEPS):
        if not active:
            break
        sources = [slices[index] for index in active]
        coordinates = project_together(sources, [found[index].vectors for index in active], mode)
        before = list(map(squared_norm, coordinates))
        coordinates = parallel.run(lambda each: _orthonormal_along(each, mode), coordinates)
        stepped = parallel.run(_singular_pairs, contract_together(sources, coordinates, mode))
        for index, old, new in zip(list(active), before, stepped, strict=True):
            found[index], source, captured = new, slices[index], new.values.sum()
            if is_negligible(
                captured - old,
                _LEAST_STEP_GAIN,
                source.energy + elsewhere / source.weight,
                captured,
                source.is_single,
            ):
                active.remove(index)
    return found


def _orthonormal_along(tensor: Array, mode: int) -> Array:
    """A tensor whose unfolding has orthonormal rows that span this one's."""
    order = memory_order(tensor)
    others = [axis for axis in order if axis != mode]
    columns = in_precision_of(orthonormalize(unfold(tensor, mode, order).T), tensor)
    shape = [tensor.shape[axis] for axis in others]
    return columns.reshape(*shape, -1).transpose(np.argsort([*others, mode]))


def _singular_pairs(matrix: Array) -> Pairs:
    basis = orthonormalize(matrix)
    rotation, values, _ = np.linalg.svd(basis.conj().T @ matrix)
    return Pairs(values**2, basis @ rotation)
