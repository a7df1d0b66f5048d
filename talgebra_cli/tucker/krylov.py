"""The leading eigenvectors of a large positive semidefinite operator, by block Lanczos."""

import contextlib
from collections.abc import Callable

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.tucker.lapack import eigh_descending

_SEED = 0
# Stop once a step captures less than this share of what is left. Three times this cost 0.03 dB.
_LEAST_GAIN = 1e-3
_EPSILON = float(np.finfo(np.float64).eps)


def _block_size(rank: int) -> int:
    return max(24, -(-rank // 2))


def expected_dimension(rank: int) -> int:
    """About how many vectors the search takes on photographs."""
    return rank + 6 * _block_size(rank)


def orthonormalize(vectors: Array) -> Array:
    """An orthonormal basis whose first k columns span the first k given, for every k."""
    vectors = vectors.astype(np.result_type(vectors, np.float64), copy=False)
    # Cholesky runs at the speed of a matrix product, and its second pass shows if it held.
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        basis = vectors
        for _ in range(2):
            gram = basis.conj().T @ basis
            basis = basis @ np.linalg.inv(np.linalg.cholesky(gram, upper=True))
        if np.linalg.norm(gram - np.eye(len(gram))) < 0.1:
            return basis
    return np.linalg.qr(vectors).Q


def completed(vectors: Array, count: int) -> Array:
    """Orthonormal columns with seeded ones added, up to `count`."""
    size, present = vectors.shape
    if present >= count:
        return vectors
    filler = np.random.default_rng(_SEED).standard_normal((size, count - present))
    return np.hstack([vectors, np.linalg.qr(np.hstack([vectors, filler])).Q[:, present:]])


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, rank: int, trace: float, is_single: bool
) -> tuple[Array, Array]:
    """Values, descending, and vectors that capture nearly as much of `trace` as the exact ones."""
    generator = np.random.default_rng(_SEED)
    width = _block_size(rank)
    noise = generator.standard_normal((size, width))
    block = orthonormalize(apply(noise))
    basis = block
    projected = np.zeros((0, 0), block.dtype)
    captured = -np.inf
    rounding = trace * (float(np.finfo(np.float32).eps) / 4 if is_single else 16 * _EPSILON)
    while True:
        image = apply(block)
        coordinates = (image.conj().T @ basis).conj().T
        projected = np.pad(projected, (0, width))
        projected[:, -width:] = coordinates
        if len(projected) >= rank + width:
            before, captured = captured, np.linalg.eigvalsh(projected, "U")[-rank:].sum()
            enough = max(_LEAST_GAIN * (trace - captured), rounding)
            if captured - before <= enough or len(projected) + width > size:
                break
        # Once the range is exhausted, rounding-sized noise supplies fresh directions.
        block = image - basis @ coordinates
        block += generator.standard_normal(noise.shape) * (_EPSILON * np.abs(image).max() or 1.0)
        for _ in range(2):
            block = orthonormalize(block - basis @ (block.conj().T @ basis).conj().T)
        basis = np.hstack([basis, block])
    values, vectors = eigh_descending(projected.conj().T, rank)
    return values[:rank], basis @ vectors
