"""The band factor: the one thing that is learned from an image."""

from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.codec import wavelet
from talgebra_cli.runtime import parallel

# A coefficient below this many steps, squared, is not worth coding.
WORTHWHILE = 5
_ROTATION_ROUNDS, _ROTATION_VALUES = 30, 200_000
_BINS_AN_OCTAVE, _LOWEST_BIN = 8, 127 - 40
# The middle of each bin of a float32's exponent and first three bits.
BIN_SIZES = np.outer(2.0 ** np.arange(-40, 24), 1 + np.arange(1, 16, 2) / 16).ravel()
# What a divisor of the factor's columns can be, in half-octaves.
MOST_FINENESS = 40


def divisor(fineness: Array) -> Array:
    return np.asarray((2 + fineness % 2) * 2.0 ** (fineness // 2 - 1))


class Components(NamedTuple):
    """An image as band means, a factor of bands x components, and each component's subbands."""

    means: Array
    factor: Array
    details: list[Array]
    low: Array

    def mixed(self, factor: Array, matrix: Array) -> "Components":
        """With a new factor, whose components are `matrix` times the first of these."""
        single, count = matrix.astype(np.float32), matrix.shape[1]
        low, *details = parallel.run(
            lambda part: np.tensordot(single, part[:count], 1), [self.low, *self.details]
        )
        return Components(self.means, factor, details, low)


def principal_components(image: Array) -> Components:
    """The wavelet transform of each principal component of a float32 image."""
    rows, columns, bands = image.shape
    spans = row_spans(image.shape)
    means = sum(
        parallel.run(
            lambda span: image[span].reshape(-1, bands).sum(axis=0, dtype=np.float64), spans
        )
    ) / (rows * columns)

    def gram(span: slice) -> Array:
        centred = image[span].reshape(-1, bands) - means
        return np.asarray(centred.T @ centred)

    factor = np.linalg.eigh(sum(parallel.run(gram, spans)))[1][:, ::-1][:, : rows * columns]
    planes = np.empty((factor.shape[1], rows, columns), np.float32)
    single, centre = factor.T.astype(np.float32), means.astype(np.float32)

    def project(span: slice) -> None:
        planes[:, span] = (single @ (image[span].reshape(-1, bands) - centre).T).reshape(
            len(single), -1, columns
        )

    parallel.run(project, spans)
    sizes = wavelet.level_sizes((rows, columns))
    details = [
        np.zeros((len(planes), 3, *wavelet.padded_size(size)), np.float32) for size in sizes[:-1]
    ]
    low = parallel.run(
        lambda k: wavelet.analyse(planes[k], [level[k] for level in details]), range(len(planes))
    )
    return Components(means, factor, details, np.array(low))


class Histogram(NamedTuple):
    """How many coefficients of each size each component has. It foretells error and bytes."""

    counts: Array
    bands: int

    @classmethod
    def of(cls, components: Components) -> "Histogram":
        def count(component: int) -> Array:
            parts = [part[component].ravel() for part in (components.low, *components.details)]
            bins = (
                np.abs(np.concatenate(parts)).view(np.int32) >> 20
            ) - _LOWEST_BIN * _BINS_AN_OCTAVE
            return np.bincount(bins.clip(0, len(BIN_SIZES) - 1), minlength=len(BIN_SIZES))

        return cls(np.array(parallel.run(count, range(len(components.low)))), len(components.means))

    def worthwhile(self, step: float) -> int:
        """How many of the components pay for their columns of the factor."""
        gains = self.counts @ np.maximum((BIN_SIZES / step) ** 2 - WORTHWHILE, 0)
        return int(np.flatnonzero(gains > 1.5 * self.bands + 10).max(initial=-1)) + 1

    def forecast(self, step: float) -> tuple[float, float]:
        """About the squared error and the bytes at a step."""
        kept, squares = self.worthwhile(step), (BIN_SIZES / step) ** 2
        coded, dropped = self.counts[:kept].sum(axis=0), self.counts[kept:].sum(axis=0)
        errors = np.where(squares > 2, 0.25, np.minimum(squares, 0.5))
        # A coefficient near the threshold also pays for saying where it is.
        above = np.maximum(squares / 2.25, 1)
        bits = coded @ ((above > 1) * (np.log2(above) / 2 + 2.6 + 2.4 / above**0.25))
        bits += (kept + 1) * 5 * self.bands
        return float(coded @ errors + dropped @ squares) * step**2, float(bits) / 8


def _sparsest_rotation(components: Components, count: int, step: float) -> Array:
    """The rotation of the first components that leaves the fewest bits in their details.

    Principal axes follow the largest coefficients, but the bits go to the many near the step.
    """
    chosen = [np.zeros((count, 0), np.float32)]
    for level in components.details:
        values = level[:count].reshape(count, -1)
        chosen.append(
            values[:, np.einsum("ij,ij->j", values, values) > (2 + 0.2 * count) * step**2]
        )
    values = np.hstack(chosen)
    if values.shape[1] < 20 * count:
        return np.eye(count)
    values = values[
        :, :: max(values.shape[1] // max(_ROTATION_VALUES // count, 40 * count), 1)
    ] / np.float32(step)
    weights = 1 / (4 + np.einsum("ij,ij->j", values, values))
    rotation = np.linalg.eigh(((values * weights) @ values.T).astype(np.float64))[1][:, ::-1].T
    identity = np.eye(count)
    for _ in range(_ROTATION_ROUNDS):
        # A Newton step for every pair's angle at once, on the sum of log(1 + value**2).
        turned = rotation.astype(np.float32) @ values
        squares = turned * turned
        weights = 1 / (1 + squares)
        moments, cross = (turned * weights) @ turned.T, weights @ squares.T
        own = np.diag(cross)[:, None] + np.diag(cross)
        angles = np.clip(
            1.5 * (moments.T - moments) / np.maximum(cross + cross.T - 0.999 * own, 1), -0.3, 0.3
        )
        rotation = np.linalg.solve(identity - angles / 2, identity + angles / 2) @ rotation
    return np.asarray(rotation[np.argsort(-np.log(4 + squares).sum(axis=1), kind="stable")])


def quantized(components: Components, count: int, step: float) -> tuple[Components, Array, Array]:
    """The components to code at a step, with their factor in whole numbers and its fineness.

    A column is only as fine as its component's energy needs, and the components are then fitted
    to the columns as they are.
    """
    if not count:
        return (
            Components(
                components.means,
                components.factor[:, :0],
                [d[:0] for d in components.details],
                components.low[:0],
            ),
            np.zeros((len(components.means), 0)),
            np.zeros(0, np.int64),
        )
    rotation = _sparsest_rotation(components, count, step) if count > 1 else np.eye(1)
    principal = components.factor[:, :count]
    exact = principal @ rotation.T
    energies = sum(
        np.einsum("ij,ij->i", *[part[:count].reshape(count, -1)] * 2).astype(np.float64)
        for part in (components.low, *components.details)
    )
    bands = len(exact)
    # Only the part of a column's error that leaves the span of all columns is lost.
    wanted = np.sqrt(rotation**2 @ energies * (bands - count) / bands) / (1.5 * step)
    fineness = (
        np.rint(2 * np.log2(np.maximum(wanted, 4 * np.sqrt(bands) + 4 * count**0.5 + 16)))
        .astype(np.int64)
        .clip(0, MOST_FINENESS)
    )
    whole = np.rint(exact * divisor(fineness))
    factor = whole / divisor(fineness)
    return components.mixed(factor, np.linalg.pinv(factor) @ principal), whole, fineness
