"""The linear equations of inpainting, and their solution by preconditioned conjugate gradients.

The holes minimise trace(X' L X P), so at each of them (L X P) is zero. X is the image as
(pixels, bands), L is a sparse roughness operator over the pixels, and P is a (bands, bands)
precision matrix. The iteration is in float32, and pixels are numbered in row order.

A pixel or a band is *gappy* if it has a hole, and a pixel is *empty* if it has no band at all. The
holes are split into *groups*, each of some pixels by some bands. Here g is one group, h another,
and e that of the empty pixels:

             band  0 1 2 3
    pixel 0        . g g .
    pixel 1        h g g .
    pixel 2        e e e e

Among one group's holes the equations' matrix is the Kronecker product of a submatrix of L and one
of P, so it can be inverted a side at a time. That is the preconditioner.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from talgebra_cli.arrays import Array, in_any_band, row_spans
from talgebra_cli.axes import BAND_AXIS
from talgebra_cli.runtime import parallel

# SciPy's sparse arrays have no type annotations.
Sparse = Any

# L is the squared Laplacian plus this much of the Laplacian, which damps overshoot. Empirical.
_TENSION = 0.02
# It has this much more between pixels that are not empty: the part of a band that the others do not
# predict is rougher than the image. Empirical.
_SPECTRAL_TENSION = 1.0
# L's diagonal among such pixels, away from edges and leaving out `_TENSION`. Derived: the squared
# Laplacian has 20, and the Laplacian 4.
_DIAGONAL = 20 + 4 * _SPECTRAL_TENSION

# A group whose holes hold squares of this side, in pixels, is preconditioned by a sparse LU of L
# and not by its diagonal, as iterations cross wide holes slowly. The empty pixels always are.
# Empirical.
_WIDE_HOLE = 7
# More than this share of the group's pixels must be the top left of such a square. Empirical.
_WIDE_SHARE = 0.002
# Added to the diagonal for a direct solve, in case a band has no data on some island of pixels.
_RIDGE = 1e-9

# The most steps of conjugate gradients for one precision matrix. Empirical.
_MOST_STEPS = 15
# They end once the residual's norm under the preconditioner has fallen to this share of the first.
# Lower is more accurate and slower. Empirical.
_ENOUGH_REDUCTION = 0.15
# Or once its square is below this, which is rounding for bands that are scaled to about 1.
_NEGLIGIBLE_RESIDUAL = 1e-12
# Values in one thread's share of a product. Empirical.
_BLOCK_VALUES = 2**19


def laplacian_of(domain: Array) -> Sparse:
    """The Laplacian of the graph that links a mask's neighbouring pixels, as (pixels, pixels)."""
    height, width = domain.shape
    links_right = np.zeros(domain.shape, np.float32)
    links_right[:, :-1] = domain[:, 1:] & domain[:, :-1]
    links_down = np.zeros(domain.shape, np.float32)
    links_down[:-1] = domain[1:] & domain[:-1]
    degrees = (
        links_right + np.roll(links_right, 1, axis=1) + links_down + np.roll(links_down, 1, axis=0)
    )
    diagonals = {0: degrees.ravel()}
    if width > 1:
        diagonals[1] = diagonals[-1] = -links_right.ravel()[:-1]
    if height > 1:
        diagonals[width] = diagonals[-width] = -links_down.ravel()[:-width]
    return sparse.diags_array(list(diagonals.values()), offsets=list(diagonals), format="csr")


class _Group(NamedTuple):
    """Bands that miss the same pixels."""

    bands: Array
    # Indices among the pixels that have any hole.
    pixels: Array
    # Solves L on those pixels for a (pixels, bands) right-hand side. None where L's diagonal
    # serves.
    solve: Callable[[Array], Array] | None


def _is_wide(holes: Array) -> bool:
    """Whether enough of a plane's holes survive erosion by a square."""
    eroded = holes
    for _ in range(_WIDE_HOLE - 1):
        eroded = eroded[1:] & eroded[:-1]
        eroded = eroded[:, 1:] & eroded[:, :-1]
    return bool(np.count_nonzero(eroded) > _WIDE_SHARE * np.count_nonzero(holes))


def _direct_solver(matrix: Sparse) -> Callable[[Array], Array]:
    """A sparse LU factorization of a symmetric positive semidefinite matrix, without pivoting."""
    from scipy.sparse.linalg import splu

    definite = matrix.astype(np.float64) + _RIDGE * sparse.eye_array(matrix.shape[0])
    factors = splu(
        definite.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    solve: Callable[[Array], Array] = factors.solve
    return solve


def _groups(holes: Array, gappy_pixels: Array, roughness: Sparse) -> list[_Group]:
    """All holes in groups: the pixels with no band at all, and then bands with equal holes.

    `roughness` is L among the `gappy_pixels`.
    """
    planes = np.ascontiguousarray(holes.transpose(2, 0, 1))
    is_empty = np.asarray(planes.all(axis=0))
    planes &= ~is_empty
    bands_by_pattern: dict[bytes, list[int]] = {}
    for band, plane in enumerate(planes):
        bands_by_pattern.setdefault(np.packbits(plane).tobytes(), []).append(band)

    patterns = [(list(range(len(planes))), is_empty)]
    patterns += [(bands, planes[bands[0]]) for bands in bands_by_pattern.values()]
    groups = []
    for bands, plane in patterns:
        pixels = np.flatnonzero(plane.take(gappy_pixels))
        if len(pixels):
            is_direct = plane is is_empty or _is_wide(plane)
            solve = _direct_solver(roughness[pixels][:, pixels]) if is_direct else None
            groups.append(_Group(np.array(bands), pixels, solve))
    return groups


class HoleEquations:
    """The equations for a change to an image's holes.

    The *unknowns* are a flat array: group by group, and within a group as (pixels, bands). `image`
    is contiguous, and `improve` changes it in place. L links the pixels of `domain` alone.

    `image` and the mask `holes` are (rows, columns, bands), and there must be some hole. `domain`
    is a (rows, columns) mask that holds them all, and `laplacian` is `laplacian_of(domain)`.
    """

    def __init__(self, image: Array, holes: Array, domain: Array, laplacian: Sparse) -> None:
        bands = image.shape[BAND_AXIS]
        self._spectra = image.reshape(-1, bands)
        gappy_pixels = np.flatnonzero(in_any_band(holes))
        # Only the gappy pixels' rows of L are needed.
        laplacian_rows = laplacian[gappy_pixels]
        rows = laplacian_rows @ laplacian + np.float32(_TENSION) * laplacian_rows
        has_some_band = domain & ~holes.all(axis=BAND_AXIS)
        rows += np.float32(_SPECTRAL_TENSION) * laplacian_of(has_some_band)[gappy_pixels]
        gappy_roughness = rows[:, gappy_pixels]
        self._spans = row_spans((len(gappy_pixels), bands), _BLOCK_VALUES)
        self._rows_for_image = [rows[span] for span in self._spans]
        self._rows_for_change = [gappy_roughness[span] for span in self._spans]

        # Each unknown's pixel, among the gappy ones, and its band.
        self._groups = _groups(holes, gappy_pixels, gappy_roughness)
        pixel_of = np.concatenate([group.pixels.repeat(len(group.bands)) for group in self._groups])
        band_of = np.concatenate(
            [np.tile(group.bands, len(group.pixels)) for group in self._groups]
        )
        self._index_in_image = gappy_pixels[pixel_of] * bands + band_of

        # Products are formed in dense tables of the gappy pixels and the gappy bands alone.
        self._gappy_bands = np.flatnonzero(np.bincount(band_of))
        table_shape = len(gappy_pixels), len(self._gappy_bands)
        self._index_in_table = pixel_of * table_shape[1] + np.searchsorted(
            self._gappy_bands, band_of
        )
        self._change_table = np.zeros(table_shape, np.float32)
        self._product_table = np.zeros(table_shape, np.float32)

    def _at_unknowns(self, rows: Sequence[Sparse], values: Array, precision: Array) -> Array:
        """rows @ values @ precision at the unknowns, where `rows` has a block for each span."""

        def multiply(index: int) -> None:
            np.matmul(rows[index] @ values, precision, out=self._product_table[self._spans[index]])

        parallel.run(multiply, range(len(self._spans)))
        return np.asarray(self._product_table.take(self._index_in_table))

    def _residual(self, precision: Array) -> Array:
        """-(L X P) at the unknowns, for the image as it is."""
        return -self._at_unknowns(
            self._rows_for_image, self._spectra, precision[:, self._gappy_bands]
        )

    def _apply(self, change: Array, precision: Array) -> Array:
        """L X P at the unknowns, for an X that is this change there and zero elsewhere."""
        self._change_table.ravel()[self._index_in_table] = change
        gappy_precision = precision[:, self._gappy_bands][self._gappy_bands]
        return self._at_unknowns(self._rows_for_change, self._change_table, gappy_precision)

    def _precondition(self, residual: Array, covariances: Sequence[Array]) -> Array:
        """Apply the block-Jacobi preconditioner, which has one block for each group.

        `covariances` has the inverse of P among each group's bands.
        """
        solved = np.empty_like(residual)
        start = 0
        for group, covariance in zip(self._groups, covariances, strict=True):
            stop = start + len(group.pixels) * len(group.bands)
            block = residual[start:stop].reshape(len(group.pixels), -1)
            block = block * covariance if len(group.bands) == 1 else block @ covariance
            solved[start:stop] = (group.solve(block) if group.solve else block / _DIAGONAL).ravel()
            start = stop
        return solved

    def improve(self, precision: Array) -> None:
        """Move the holes towards the solution for this P, by a few steps of conjugate gradients."""
        covariances = [
            np.linalg.inv(precision[np.ix_(group.bands, group.bands)]).astype(np.float32)
            for group in self._groups
        ]
        precision = precision.astype(np.float32)
        residual = self._residual(precision)
        direction = self._precondition(residual, covariances)
        change = np.zeros_like(residual)
        # The residual's squared norm under the preconditioner.
        squared_residual = float(residual @ direction)
        enough = max(_ENOUGH_REDUCTION**2 * squared_residual, _NEGLIGIBLE_RESIDUAL)
        for _ in range(_MOST_STEPS):
            if squared_residual <= enough:
                break
            product = self._apply(direction, precision)
            curvature = float(direction @ product)
            if not curvature > 0:  # Rounding has taken over, or given NaN.
                break
            step = squared_residual / curvature
            change += step * direction
            residual -= step * product
            preconditioned = self._precondition(residual, covariances)
            previous = squared_residual
            squared_residual = float(residual @ preconditioned)
            direction = preconditioned + squared_residual / previous * direction
        self._spectra.ravel()[self._index_in_image] += change
