"""The same decompositions by other means. Each takes an array and returns the picture."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyttb
import scipy.fft
import tensorly
from tensorly.decomposition import tucker

from talgebra_cli.arrays import Array

# The neighbourhood's side, in pixels: THOSVD's default.
_WINDOW = 3


def _lifted_by_slice(image: Array, approximate: Callable[[Array], Array]) -> Array:
    """Lift to 3 x 3, transform, approximate each of the nine slices, invert and average."""
    rows, columns = image.shape[:2]
    padding = [(0, _WINDOW - 1)] * 2 + [(0, 0)] * (image.ndim - 2)
    padded = np.pad(image.astype(float), padding)
    entries = list(np.ndindex(_WINDOW, _WINDOW))
    lifted = np.empty((_WINDOW, _WINDOW, *image.shape), complex)
    for down, across in entries:
        lifted[down, across] = padded[down : down + rows, across : across + columns]
    # SciPy's FFT works in place and on every core; NumPy's would slow the peer.
    lifted = scipy.fft.fft2(lifted, axes=(0, 1), overwrite_x=True, workers=-1)
    for entry in entries:
        lifted[entry] = approximate(lifted[entry])
    lifted = scipy.fft.ifft2(lifted, axes=(0, 1), overwrite_x=True, workers=-1)
    totals = np.zeros_like(padded)
    # One count for each pixel, in a shape that broadcasts over the bands.
    counts = np.zeros(padded.shape[:2] + (1,) * (image.ndim - 2))
    for down, across in entries:
        totals[down : down + rows, across : across + columns] += lifted[down, across].real
        counts[down : down + rows, across : across + columns] += 1
    return np.asarray(totals / counts)[:rows, :columns]


def plain_numpy(image: Array, ranks: Sequence[int]) -> Array:
    """THOSVD 3 x 3 as one would first write it, with an eigensolve of each mode's Gram matrix."""

    def hosvd(piece: Array) -> Array:
        """The truncated HOSVD of one complex slice, multiplied out again."""
        factors = []
        for mode, rank in enumerate(ranks):
            unfolded = np.moveaxis(piece, mode, 0).reshape(piece.shape[mode], -1)
            _, eigenvectors = np.linalg.eigh(unfolded @ unfolded.conj().T)
            factors.append(eigenvectors[:, -rank:])
        # Each product takes the first mode and puts it last, so a full round restores the order.
        for factor in factors:
            piece = np.tensordot(piece, factor.conj(), (0, 0))
        for factor in factors:
            piece = np.tensordot(piece, factor, (0, 1))
        return piece

    return _lifted_by_slice(image, hosvd)


def tensorly_slices(image: Array, ranks: Sequence[int]) -> Array:
    """THOSVD 3 x 3 with TensorLy's `tucker` on each slice.

    With no sweeps it computes HOSVD. Its quicker symeig_svd fails on complex data.
    """

    def hosvd(piece: Array) -> Array:
        return np.asarray(tensorly.tucker_to_tensor(tucker(piece, list(ranks), n_iter_max=0)))

    return _lifted_by_slice(image, hosvd)


def pyttb_hosvd(image: Array, ranks: Sequence[int]) -> Array:
    """pyttb's HOSVD, not sequentially truncated, so that it equals ours."""
    tensor = pyttb.tensor(np.asfortranarray(image, float), copy=False)
    result = pyttb.hosvd(tensor, 0, verbosity=0, sequential=False, ranks=list(ranks))
    return np.asarray(result.full().data)


def pyttb_hooi(image: Array, ranks: Sequence[int], sweeps: int) -> Array:
    """pyttb's HOOI from its own HOSVD, which is quicker than its "nvecs" start and equals ours."""
    tensor = pyttb.tensor(np.asfortranarray(image, float), copy=False)
    start = pyttb.hosvd(tensor, 0, verbosity=0, sequential=False, ranks=list(ranks))
    factors: Any = start.factor_matrices
    result, *_ = pyttb.tucker_als(
        tensor, list(ranks), stoptol=0, maxiters=sweeps, init=factors, printitn=0
    )
    return np.asarray(result.full().data)
