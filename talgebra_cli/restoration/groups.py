"""Denoise a few components, whose noise is white and of variance 1, in groups of similar patches.

A group is a small tensor of patches x pixels x components. The first pass thresholds it in cosine
bases and its own component factor, as BM3D and the HOSVD denoiser do. Later passes match on the
last result and take Wiener weights from it: in those bases, and then from the whole covariance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csc_array

from talgebra_cli.arrays import Array, Shape, spans
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress

# Takes a patch's cosine basis, and groups x patches x pixels x components, noisy and as last
# estimated. Gives the new estimate and each group's weight.
Shrink = Callable[[Array, Array, Array | None], tuple[Array, Array]]

_BLOCK, _MATCHED_COMPONENTS, _CACHED_VALUES = 32, 4, 2**17
# This many components are shrunk together; the weaker ones after them are only thresholded.
_JOINT = 12
_TAPER = 2.0


class Pass(NamedTuple):
    shrink: Shrink
    side: int
    # Reference patches along each side of a block, and how far beyond it their groups reach.
    references: int
    reach: int
    members: int


@functools.cache
def cosines(size: int) -> Array:
    """The orthonormal cosine transform, one frequency a row."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


def _own_factors(groups: Array) -> Array:
    flat = groups.reshape(len(groups), -1, groups.shape[3])
    centred = flat[:, ::3] - flat[:, :1]
    return np.asarray(np.linalg.eigh(centred.mT @ centred)[1])


def _core(groups: Array, basis: Array, factors: Array) -> Array:
    """As groups x components x patches x pixels."""
    count, members, pixels, components = groups.shape
    turned = factors.mT @ groups.reshape(count, -1, components).mT
    turned = turned.reshape(-1, pixels) @ basis.T
    return np.asarray(cosines(members) @ turned.reshape(count, components, members, pixels))


def _from_core(core: Array, basis: Array, factors: Array) -> Array:
    count, components, members, pixels = core.shape
    turned = (cosines(members).T @ core).reshape(-1, pixels) @ basis
    turned = turned.reshape(count, components, -1).mT @ factors.mT
    return np.asarray(turned.reshape(count, members, pixels, components))


def _threshold(basis: Array, noisy: Array, _: Array | None) -> tuple[Array, Array]:
    factors = _own_factors(noisy)
    core = _core(noisy, basis, factors)
    squares = core * core
    squares[..., 0, 0] = 0
    # The less signal a component has, the more likely a large coefficient is noise.
    signal = np.maximum(squares.mean(axis=(2, 3), keepdims=True) - 1, 0.01)
    kept = squares > np.maximum(6.5 - 1.5 * np.log(signal), 6)
    kept[..., 0, 0] = True
    core *= kept
    return _from_core(core, basis, factors), 1 / np.array([np.count_nonzero(each) for each in kept])


def _wiener(basis: Array, noisy: Array, pilot: Array | None) -> tuple[Array, Array]:
    assert pilot is not None
    factors = _own_factors(pilot)
    gains = _core(pilot, basis, factors)
    gains *= gains
    gains[..., 0, 0] = 0
    # A weak component's pilot is largely noise that got through, and a strong one's is too smooth.
    signal = gains.mean(axis=(2, 3), keepdims=True) + np.float32(1e-3)
    gains /= gains + np.maximum(0.6 * signal**-0.4, 0.4)
    gains[..., 0, 0] = 1
    flat = gains.reshape(len(gains), -1)
    return _from_core(gains * _core(noisy, basis, factors), basis, factors), 1 / np.vecdot(
        flat, flat
    )


def _inverse_root(matrices: Array) -> Array:
    """The inverse Cholesky factors, by halves: products are far quicker than LAPACK's loop."""
    if (size := matrices.shape[1]) <= 8:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    half, root = size // 2, np.zeros_like(matrices)
    first = root[:, :half, :half] = _inverse_root(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    last = root[:, half:, half:] = _inverse_root(matrices[:, half:, half:] - below @ below.mT)
    root[:, half:, :half] = -(last @ below @ first)
    return root


def _bayes(variance: float, _: Array, noisy: Array, pilot: Array | None) -> tuple[Array, Array]:
    """The Wiener filter of the pilot's whole covariance, through the smaller Gram matrix."""
    assert pilot is not None
    count, members = noisy.shape[:2]
    seen, known = (each.reshape(count, members, -1) for each in (noisy, pilot))
    centre = np.full((1, members), 1 / members, np.float32) @ known
    seen, known = seen - centre, known - centre
    # In float32, the rounding of a strong edge would reach the noise.
    if np.vecdot(known, known).max() > 2e4:
        seen, known = seen.astype(np.float64), known.astype(np.float64)
    is_tall = members >= known.shape[2]
    gram = known.mT @ known if is_tall else known @ known.mT
    noise = members * variance + 1e-11 * float(gram.max())
    identity = np.eye(gram.shape[1], dtype=known.dtype)
    root = _inverse_root(gram + noise * identity)
    inverse = root.mT @ root
    if is_tall:
        estimate = seen - noise * seen @ inverse
    else:
        estimate = known + ((seen - known) @ known.mT - noise * identity) @ inverse @ known
    return (estimate + centre).reshape(noisy.shape), np.ones(count)


def _passes(components: int) -> list[Pass]:
    # More components need more patches for their covariance, and let more noise into the pilot.
    last = (
        Pass(functools.partial(_bayes, 0.9), 4, 8, 16, 64)
        if components <= 6
        else Pass(functools.partial(_bayes, 1.15), 4, 6, 16, 128)
    )
    return [Pass(_threshold, 8, 6, 12, 16), Pass(_wiener, 6, 7, 12, 32), last]


def _matches(guide: Array, tops: Array, lefts: Array, patch: Shape, members: int) -> Array:
    """The first pixels of the patches most like each reference, the nearest first."""
    patches = sliding_window_view(guide - guide[tops[0], lefts[0]], patch, (0, 1))
    width = patches.shape[1]
    patches = patches.transpose(0, 1, 3, 4, 2).reshape(len(patches) * width, -1)
    own = (tops[:, None] * width + lefts).ravel()
    distances = np.vecdot(patches, patches) - 2 * patches[own] @ patches.T
    distances[np.arange(len(own)), own] = -np.inf
    # In a tiny image, most patches are not alike.
    members = min(members, -(-len(patches) // 4))
    nearest = np.argpartition(distances, members - 1, axis=1)[:, :members]
    order = np.take_along_axis(distances, nearest, 1).argsort(axis=1)
    nearest = np.take_along_axis(nearest, order, 1)
    return np.asarray(nearest + nearest // width * (patch[1] - 1))


def _block(
    noisy: Array, pilot: Array | None, guide: Array, step: Pass, block: tuple[slice, slice]
) -> tuple[tuple[slice, ...], Array]:
    """The window that a block's groups reach, and its weighted sums with the weights last."""
    patch, components = [min(step.side, size) for size in noisy.shape[:2]], noisy.shape[2]
    window, corners = [], []
    for span, size, side in zip(block, noisy.shape, patch, strict=False):
        own = (
            span.start
            + np.arange(step.references + (span.stop == size)) * _BLOCK // step.references
        )
        own = np.unique(np.minimum(own, size - side))
        window.append(slice(max(own[0] - step.reach, 0), min(own[-1] + side + step.reach, size)))
        corners.append(own - window[-1].start)
    near = guide[*window, :_MATCHED_COMPONENTS]
    (rows, columns), basis = near.shape[:2], np.kron(*map(cosines, patch))
    firsts = _matches(near, corners[0], corners[1], tuple(patch), step.members)
    pixels = (
        firsts[..., None] + (np.arange(patch[0])[:, None] * columns + np.arange(patch[1])).ravel()
    )
    seen = noisy[*window].reshape(-1, components)
    known = None if pilot is None else pilot[*window].reshape(-1, components)
    estimates, weights = np.empty((*pixels.shape, components), np.float32), np.empty(len(pixels))
    for some in spans(len(pixels), _CACHED_VALUES // estimates[0].size):
        estimates[some], weights[some] = step.shrink(
            basis,
            seen.take(pixels[some], 0),
            None if known is None else known.take(pixels[some], 0),
        )
    shares = np.empty(pixels.shape, np.float32)
    shares[...] = weights[:, None, None] * np.kron(*(np.kaiser(side, _TAPER) for side in patch))
    entries = pixels.ravel().astype(np.int32), np.arange(pixels.size + 1, dtype=np.int32)
    spread = csc_array((shares.ravel(), *entries), (rows * columns, pixels.size))
    sums = spread @ estimates.reshape(-1, components), spread @ np.ones(pixels.size, np.float32)
    return tuple(window), np.column_stack(sums).reshape(rows, columns, -1)


def _run(
    noisy: Array, pilot: Array | None, guide: Array, step: Pass, progress: Callable[[float], None]
) -> Array:
    blocks = [(r, c) for r in spans(len(noisy), _BLOCK) for c in spans(noisy.shape[1], _BLOCK)]
    sums = np.zeros((*noisy.shape[:2], noisy.shape[2] + 1), np.float32)
    work = functools.partial(_block, noisy, pilot, guide, step)
    for some in spans(len(blocks), 64):
        progress(some.start / len(blocks))
        for window, part in parallel.run(work, blocks[some]):
            sums[window] += part
    # The last pass's references leave gaps, which other groups nearly always cover.
    estimate = noisy.copy() if pilot is None else pilot.copy()
    return np.asarray(np.divide(sums[..., :-1], sums[..., -1:], estimate, where=sums[..., -1:] > 0))


def stands_out(energies: Array, freedom: int) -> Array:
    """Where sums of this many squares are more than unit noise gives once in 100,000 times."""
    return np.asarray(energies > freedom + 2 * np.sqrt(8 * freedom) + 16)


def denoised(noisy: Array, progress: Progress) -> Array:
    """Rows x columns x components in float32, the strongest first, without their noise."""
    chunks = [noisy[..., span].copy() for span in spans(noisy.shape[2], _JOINT)]
    passes, estimates = _passes(chunks[0].shape[2]), list[Array]()

    def tell(share: float) -> None:
        progress("denoising", int(100 * (len(estimates) + share)), 100 * (len(chunks) + 2))

    for step in passes:
        pilot = estimates[-1] if estimates else None
        estimates.append(_run(chunks[0], pilot, chunks[0] if pilot is None else pilot, step, tell))
    for chunk in chunks[1:]:
        estimates.append(_run(chunk, None, estimates[2], passes[0]._replace(references=4), tell))
    first, last = (np.dstack([estimates[index], *estimates[3:]]) for index in (0, 2))
    # A pixel like no other is lost in its groups. What the first pass took from it gives it away.
    first -= noisy
    lone = stands_out(np.vecdot(first, first), noisy.shape[2])
    lost = noisy[lone] - last[lone]
    last[lone] += lost * np.maximum(1 - noisy.shape[2] / (np.vecdot(lost, lost) + 1e-9), 0)[:, None]
    return last
