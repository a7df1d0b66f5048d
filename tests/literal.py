"""The paper's equations, written out slowly and with nothing from the package."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Literal(NamedTuple):
    picture: np.ndarray
    lifted_rmse: float
    # The least gap at a cut, relative to the largest singular value. Ties make a result arbitrary.
    gap: float


def transform_matrix(name, size):
    rows, columns = np.mgrid[1 : size + 1, 1 : size + 1]
    if name == "fourier":
        return np.exp(-2j * np.pi / size * (rows - 1) * (columns - 1))
    return np.cos(np.pi / size * (rows - 1) * (columns - 0.5))


def mode_product(tensor, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def homes(nbhd, anchor):
    return tuple(size // 2 if anchor == "center" else 0 for size in nbhd)


def neighbours(shape, nbhd, anchor):
    """For each t-scalar entry: the pixels whose neighbour is in the image, and that neighbour."""
    rows, columns = np.indices(shape[:2])
    for entry in itertools.product(*map(range, nbhd)):
        offsets = np.subtract(entry, homes(nbhd, anchor)).astype(int)
        row, column = rows + offsets[::2].sum(), columns + offsets[1::2].sum()
        inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
        yield (*entry, rows[inside], columns[inside]), (row[inside], column[inside])


def lift(image, nbhd, anchor="inception"):
    lifted = np.zeros((*nbhd, *image.shape))
    for place, source in neighbours(image.shape, nbhd, anchor):
        lifted[place] = image[source]
    return lifted


def tucker(tensor, ranks, sweeps, gaps):
    def projector(of, mode):
        if ranks[mode] == of.shape[mode]:
            return np.eye(ranks[mode])
        unfolded = np.moveaxis(of, mode, 0).reshape(of.shape[mode], -1)
        vectors, values, _ = np.linalg.svd(unfolded, full_matrices=len(unfolded) ** 2 > of.size)
        gaps.append((np.append(values, np.zeros(len(vectors))), ranks[mode], of is tensor))
        return vectors[:, : ranks[mode]] @ vectors[:, : ranks[mode]].conj().T

    def projected():
        result = tensor
        for mode, matrix in enumerate(projectors):
            result = mode_product(result, matrix, mode)
        return result

    projectors = [projector(tensor, mode) for mode in range(tensor.ndim)]
    for _, mode in itertools.product(range(sweeps), range(tensor.ndim)):
        projectors[mode] = np.eye(tensor.shape[mode])
        projectors[mode] = projector(projected(), mode)
    return projected()


def thosvd(gtensor, matrices, ranks, sweeps=0):
    """The approximation of a g-tensor, t-scalar axes first, and the least gap."""
    spectrum = gtensor.astype(complex)
    for axis, matrix in enumerate(matrices):
        spectrum = mode_product(spectrum, matrix, axis)
    cuts = []
    for entry in np.ndindex(spectrum.shape[: len(matrices)]):
        spectrum[entry] = tucker(spectrum[entry].copy(), ranks, sweeps, cuts)
    for axis, matrix in enumerate(matrices):
        spectrum = mode_product(spectrum, np.linalg.inv(matrix), axis)
    largest = max([values[0] for values, _, _ in cuts], default=0) or 1
    # Among zero singular values of the slice itself, any choice gives the same result.
    gaps = [
        (values[rank - 1] - values[rank]) / largest
        for values, rank, is_whole in cuts
        if values[rank] > 1e-13 * largest or not is_whole
    ]
    return spectrum, min(gaps, default=1.0)


def vertical(image, ranks, nbhd, anchor="inception", transform="fourier", readout="mean", sweeps=0):
    lifted = lift(image, nbhd, anchor)
    matrices = [transform_matrix(transform, size) for size in nbhd]
    approximation, gap = thosvd(lifted, matrices, ranks, sweeps)
    picture = approximation.real[homes(nbhd, anchor)]
    if readout == "mean":
        totals, counts = np.zeros(image.shape), np.zeros(image.shape)
        for place, source in neighbours(image.shape, nbhd, anchor):
            totals[source] += approximation.real[place]
            counts[source] += 1
        picture = totals / counts
    return Literal(picture, rmse(lifted, approximation), gap)


def horizontal(image, ranks, transform="fourier", sweeps=0):
    gtensor = np.moveaxis(image, 2, 0)
    if transform == "learned":
        matrix = np.linalg.svd(gtensor.reshape(len(gtensor), -1))[0].T
    else:
        matrix = transform_matrix(transform, len(gtensor))
    approximation, gap = thosvd(gtensor, [matrix], (*ranks[:2], *ranks[3:]), sweeps)
    return Literal(np.moveaxis(approximation.real, 0, 2), rmse(gtensor, approximation), gap)


def rmse(first, second):
    return math.sqrt(np.mean(np.abs(first * 1.0 - second) ** 2))


def psnr(first, second, peak):
    return 20 * math.log10(peak / rmse(first, second))
