"""The band factor: the one transform that is learned from an image.

It starts as the bands' principal axes (the Karhunen-Loeve transform). These are rotated so that
the components' wavelet details are sparsest, and then rounded. The factor is stored in the block,
so every constant here is the encoder's choice: any value gives a valid file.
"""

from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, row_spans
from talgebra_cli.codec import wavelet
from talgebra_cli.codec.lossy import MAX_FINENESS, divisor
from talgebra_cli.runtime import parallel

# The rotation is fitted to the places where the components' energy, in squared steps, is above
# this... Empirical.
_ACTIVE_ENERGY = 2
# ...plus this for each component. Empirical.
_ACTIVE_ENERGY_PER_COMPONENT = 0.2
# With fewer such places for each component, there is no rotation. Empirical.
_MIN_PLACES_PER_COMPONENT = 20
# The places are thinned out to about this many coefficients in all, for speed... Empirical.
_ROTATION_VALUES = 200_000
# ...but not to fewer places than this for each component. Empirical.
_THINNED_PLACES_PER_COMPONENT = 40
# In squared steps, the energy below which sizes count alike, in the first rotation and in the
# components' final order. Empirical.
_ENERGY_FLOOR = 4
# The rounds in which the rotation is improved. Empirical.
_ROTATION_ROUNDS = 30
# The multiple of the Newton step that a round takes (over-relaxation). Empirical.
_OVER_RELAXATION = 1.5
# Just under 1, so that a pair of like components keeps a little curvature. Empirical.
_CURVATURE_DAMPING = 0.999
# The most that a pair of components turns in a round, in radians. Empirical.
_MAX_ANGLE = 0.3

# A column's divisor is its component's norm over this many steps. More is coarser. Empirical.
_COLUMN_STEP = 1.5
# The least divisor, which keeps the rounded columns independent, is this... Empirical.
_MIN_DIVISOR = 16
# ...plus this times the square roots of the numbers of bands and of components. Empirical.
_MIN_DIVISOR_GROWTH = 4


class Components(NamedTuple):
    """A picture as band means plus a factor times components, which are wavelet-transformed."""

    # As (bands,).
    means: Array
    # As (bands, components).
    factor: Array
    # For each level from the finest, float32 (components, orientations, rows, columns).
    details: list[Array]
    # As float32 (components, rows, columns).
    low_pass: Array

    def mixed(self, factor: Array, matrix: Array) -> "Components":
        """With a new factor, whose components are `matrix` times the first of these."""
        count = matrix.shape[1]
        single = matrix.astype(np.float32)
        low_pass, *details = parallel.run(
            lambda subbands: np.tensordot(single, subbands[:count], axes=1),
            [self.low_pass, *self.details],
        )
        return Components(self.means, factor, details, low_pass)


class QuantizedFactor(NamedTuple):
    """A factor as it is stored, with the components that go with it."""

    components: Components
    # As (bands, components). Each column over its `divisor` is that of the components' factor.
    integers: Array
    # For each column, what gives its `divisor`.
    fineness: Array


def _principal_axes(picture: Array) -> tuple[Array, Array]:
    """A picture's band means, and its (bands, components) principal axes from the largest."""
    rows, columns, bands = picture.shape
    pixel_count = rows * columns
    spans = row_spans(picture.shape)

    def band_sums(span: slice) -> Array:
        return np.asarray(picture[span].reshape(-1, bands).sum(axis=0, dtype=np.float64))

    means = np.asarray(sum(parallel.run(band_sums, spans)) / pixel_count)

    def gram(span: slice) -> Array:
        centred = picture[span].reshape(-1, bands) - means
        return np.asarray(centred.T @ centred)

    _, eigenvectors = np.linalg.eigh(sum(parallel.run(gram, spans)))
    return means, eigenvectors[:, ::-1][:, :pixel_count]


def principal_components(picture: Array) -> Components:
    """The wavelet transform of each principal component of a float32 (rows, columns, bands)."""
    rows, columns, bands = picture.shape
    means, axes = _principal_axes(picture)
    count = axes.shape[1]
    single_axes = axes.T.astype(np.float32)
    single_means = means.astype(np.float32)
    planes = np.empty((count, rows, columns), np.float32)

    def project(span: slice) -> None:
        centred = picture[span].reshape(-1, bands) - single_means
        planes[:, span] = (single_axes @ centred.T).reshape(count, -1, columns)

    parallel.run(project, row_spans(picture.shape))
    details = [
        np.zeros((count, wavelet.ORIENTATIONS, *wavelet.padded_size(size)), np.float32)
        for size in wavelet.level_sizes((rows, columns))[:-1]
    ]

    def analyse(component: int) -> Array:
        return wavelet.analyse(planes[component], [level[component] for level in details])

    low_pass = np.array(parallel.run(analyse, range(count)))
    return Components(means, axes, details, low_pass)


def _column_energies(values: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", values, values))


def _active_details(components: Components, count: int, step: float) -> Array:
    """The first components' details where some are likely to be coded, as (count, places)."""
    threshold = (_ACTIVE_ENERGY + _ACTIVE_ENERGY_PER_COMPONENT * count) * step**2
    active = [np.zeros((count, 0), np.float32)]
    for level in components.details:
        values = level[:count].reshape(count, -1)
        active.append(values[:, _column_energies(values) > threshold])
    return np.hstack(active)


def _jacobi_angles(values: Array, squares: Array) -> Array:
    """For each pair of components, the plane rotation that lowers the sum of log(1 + value**2).

    `values` and their `squares` are (components, places), in steps. Each angle is a Newton step
    on the reweighted least-squares form of that sum. Returns an antisymmetric matrix of radians.
    """
    weights = 1 / (1 + squares)
    moments = (values * weights) @ values.T
    gradient = moments.T - moments
    # Entry (i, j) is component j's energy under component i's weights.
    energies = weights @ squares.T
    unturned = np.diag(energies)[:, None] + np.diag(energies)
    curvature = np.maximum(energies + energies.T - _CURVATURE_DAMPING * unturned, 1)
    return np.asarray(np.clip(_OVER_RELAXATION * gradient / curvature, -_MAX_ANGLE, _MAX_ANGLE))


def _sparsest_rotation(components: Components, count: int, step: float) -> Array:
    """The (count, count) rotation of the first components that leaves their details fewest bits.

    Principal axes follow the largest coefficients, but the bits go to the many near the step. So
    this minimises the sum of log(1 + value**2), a stand-in for the bits, by Jacobi rotations of
    all pairs at once. The costliest component comes first.
    """
    identity = np.eye(count)
    if count == 1:
        return identity
    values = _active_details(components, count, step)
    if values.shape[1] < _MIN_PLACES_PER_COMPONENT * count:
        return identity
    wanted_places = max(_ROTATION_VALUES // count, _THINNED_PLACES_PER_COMPONENT * count)
    stride = max(values.shape[1] // wanted_places, 1)
    values = values[:, ::stride] / np.float32(step)

    # Start from principal axes in which every large place counts about the same.
    weights = 1 / (_ENERGY_FLOOR + _column_energies(values))
    _, eigenvectors = np.linalg.eigh(((values * weights) @ values.T).astype(np.float64))
    rotation = eigenvectors[:, ::-1].T
    for _ in range(_ROTATION_ROUNDS):
        rotated = rotation.astype(np.float32) @ values
        squares = rotated * rotated
        angles = _jacobi_angles(rotated, squares)
        # The Cayley transform makes one orthogonal matrix of all the angles.
        rotation = np.linalg.solve(identity - angles / 2, identity + angles / 2) @ rotation
    costs = np.log(_ENERGY_FLOOR + squares).sum(axis=1)
    return np.asarray(rotation[np.argsort(-costs, kind="stable")])


def _fineness(components: Components, rotation: Array, step: float) -> Array:
    """How finely each rotated column must be stored for its error to matter as a step's does."""
    count = len(rotation)
    bands = len(components.means)
    energies = np.zeros(count)
    for subbands in (components.low_pass, *components.details):
        values = subbands[:count].reshape(count, -1)
        energies += np.einsum("ij,ij->i", values, values)
    rotated_energies = rotation**2 @ energies
    # Only the share of a column's error that leaves the span of all columns is lost.
    exposed_norms = np.sqrt(rotated_energies * (bands - count) / bands)
    least_divisor = (
        _MIN_DIVISOR_GROWTH * np.sqrt(bands) + _MIN_DIVISOR_GROWTH * count**0.5 + _MIN_DIVISOR
    )
    divisors = np.maximum(exposed_norms / (_COLUMN_STEP * step), least_divisor)
    half_octaves = np.rint(2 * np.log2(divisors)).astype(np.int64)
    return np.asarray(half_octaves.clip(0, MAX_FINENESS))


def quantized_factor(principal: Components, count: int, step: float) -> QuantizedFactor:
    """Rotate and round the first `count` principal axes, for coding at a step.

    A column is only as fine as its component's energy needs. The components are then fitted to
    the rounded columns by least squares, which undoes most of the rounding's error.
    """
    axes = principal.factor[:, :count]
    if not count:
        no_details = [level[:0] for level in principal.details]
        means_alone = Components(principal.means, axes, no_details, principal.low_pass[:0])
        return QuantizedFactor(means_alone, np.zeros(axes.shape), np.zeros(0, np.int64))
    rotation = _sparsest_rotation(principal, count, step)
    fineness = _fineness(principal, rotation, step)
    integers = np.rint((axes @ rotation.T) * divisor(fineness))
    factor = integers / divisor(fineness)
    components = principal.mixed(factor, np.linalg.pinv(factor) @ axes)
    return QuantizedFactor(components, integers, fineness)
