"""Predict missing samples from the other bands and from their surroundings.

The holes minimise trace(X' L X P). X is pixels x bands, L is the squared Laplacian with a little of
the Laplacian, and P is the inverse of the bands' covariance under L, refitted as the holes improve.
Where a pixel has no band at all, that is biharmonic inpainting.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from talgebra_cli.arrays import Array, in_any_band, row_spans
from talgebra_cli.restoration.holes.pyramid import interpolate
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress, silent

# The Laplacian's weight beside its square, and its further weight between pixels that have data:
# what the other bands cannot tell of a sample is rougher than the picture.
_TENSION, _SPECTRAL_TENSION = 0.02, 1.0
# What the first and last round add to the covariance's eigenvalues, as shares of the largest.
_FLOORS = (3e-2, 1e-6)
_MOST_STEPS, _ENOUGH = 15, 0.15
_SAMPLED_PIXELS = 2**15
# Holes that are this wide somewhere are solved directly, because iterations cross them slowly.
_WIDE = 7
_CHUNK = 2**19


class Spectra(NamedTuple):
    """The bands' means, and their covariance under L summed over the pixels."""

    means: Array
    covariance: Array


def _laplacian(domain: Array) -> Any:
    """The Laplacian of the graph of a domain's pixels, over all pixels in row order."""
    width, across, down = domain.shape[1], *np.zeros((2, *domain.shape), np.float32)
    across[:, :-1], down[:-1] = domain[:, 1:] & domain[:, :-1], domain[1:] & domain[:-1]
    degrees = across + np.roll(across, 1, 1) + down + np.roll(down, 1, 0)
    diagonals = {0: degrees.ravel()}
    for links, step, count in ((across, 1, width), (down, width, len(domain))):
        if count > 1:
            diagonals[step] = diagonals[-step] = -links.ravel()[:-step]
    return sparse.diags_array(list(diagonals.values()), offsets=list(diagonals), format="csr")


def _precision(covariance: Array, floor: float, share: float) -> Array:
    """A covariance's inverse, trusted the less the greater the share of it that is made up."""
    values, vectors = np.linalg.eigh(covariance)
    values = (np.maximum(values, 0) / (values[-1] or 1) + floor) ** (1 - 0.4 * share)
    return np.asarray(vectors / values @ vectors.T)


def _is_wide(holes: Array) -> bool:
    inner = holes
    for _ in range(_WIDE - 1):
        inner = inner[1:] & inner[:-1]
        inner = inner[:, 1:] & inner[:, :-1]
    return bool(np.count_nonzero(inner) > 0.002 * np.count_nonzero(holes))


class _Group(NamedTuple):
    """Bands that miss the same pixels, with the solver for L on those pixels."""

    bands: Array
    pixels: Array
    solve: Callable[[Array], Array] | None


def _groups(holes: Array, touched: Array, energy: Any) -> list[_Group]:
    """The pixels with no band at all, and then the other holes, band by like band."""
    planes = np.ascontiguousarray(holes.transpose(2, 0, 1))
    empty = np.asarray(planes.all(axis=0))
    planes &= ~empty
    alike: dict[bytes, list[int]] = {}
    for band, plane in enumerate(planes):
        alike.setdefault(np.packbits(plane).tobytes(), []).append(band)

    def group(bands: list[int], plane: Array, is_direct: bool) -> _Group:
        pixels = np.flatnonzero(plane.take(touched))
        if not (is_direct and len(pixels)):
            return _Group(np.array(bands), pixels, None)
        from scipy.sparse.linalg import splu

        # The ridge is for an island on which a band has no data.
        own = energy[pixels][:, pixels].astype(np.float64) + 1e-9 * sparse.eye_array(len(pixels))
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return _Group(np.array(bands), pixels, splu(own.tocsc(), "MMD_AT_PLUS_A", **options).solve)

    found = [group(list(range(len(planes))), empty, True)]
    found += [
        group(bands, planes[bands[0]], _is_wide(planes[bands[0]])) for bands in alike.values()
    ]
    return [each for each in found if len(each.pixels)]


class _System:
    """The equations for a change to the holes, which is a flat array, group by group."""

    def __init__(self, image: Array, holes: Array, domain: Array, laplacian: Any) -> None:
        self._flat, bands = image.reshape(-1, image.shape[2]), image.shape[2]
        touched = np.flatnonzero(in_any_band(holes))
        near = laplacian[touched]
        rows = near @ laplacian + np.float32(_TENSION) * near
        rows += np.float32(_SPECTRAL_TENSION) * _laplacian(domain & ~holes.all(axis=2))[touched]
        energy, parts = rows[:, touched], row_spans((len(touched), bands), _CHUNK)
        self._groups = _groups(holes, touched, energy)
        pixels = np.concatenate([each.pixels.repeat(len(each.bands)) for each in self._groups])
        own = np.concatenate([np.tile(each.bands, len(each.pixels)) for each in self._groups])
        # Only the bands that have holes change.
        self._gappy = np.flatnonzero(np.bincount(own))
        self._places = pixels * len(self._gappy) + np.searchsorted(self._gappy, own)
        self._targets = touched[pixels] * bands + own
        self._parts = [(part, rows[part], energy[part]) for part in parts]
        self._change, self._product = np.zeros((2, len(touched), len(self._gappy)), np.float32)

    def _times(self, change: Array | None, precision: Array) -> Array:
        """At the holes, L X P for a change or, given None, for the image."""
        precision = precision[:, self._gappy]
        if change is not None:
            self._change.ravel()[self._places], precision = change, precision[self._gappy]

        def multiply(part: tuple[slice, Any, Any]) -> None:
            smoothed = part[1] @ self._flat if change is None else part[2] @ self._change
            np.matmul(smoothed, precision, out=self._product[part[0]])

        parallel.run(multiply, self._parts)
        return np.asarray(self._product.take(self._places))

    def _eased(self, residual: Array, inverses: list[Array]) -> Array:
        """What each group would change by, were the others right."""
        eased, start = np.empty_like(residual), 0
        for group, inverse in zip(self._groups, inverses, strict=True):
            span = slice(start, start := start + len(group.pixels) * len(group.bands))
            own = residual[span].reshape(len(group.pixels), -1)
            own = own * inverse if len(inverse) == 1 else own @ inverse
            eased[span] = (
                group.solve(own) if group.solve else own / (20 + 4 * _SPECTRAL_TENSION)
            ).ravel()
        return eased

    def improve(self, precision: Array) -> None:
        """Conjugate gradients, until the residual is well below the first."""
        inverses = [
            np.linalg.inv(precision[np.ix_(each.bands, each.bands)]).astype(np.float32)
            for each in self._groups
        ]
        precision = precision.astype(np.float32)
        residual = -self._times(None, precision)
        direction, change = self._eased(residual, inverses), np.zeros_like(residual)
        first = size = float(residual @ direction)
        for _ in range(_MOST_STEPS):
            if size <= max(_ENOUGH**2 * first, 1e-12):
                break
            product = self._times(direction, precision)
            if not (curvature := float(direction @ product)) > 0:
                break
            change += size / curvature * direction
            residual -= size / curvature * product
            eased = self._eased(residual, inverses)
            before, size = size, float(residual @ eased)
            direction = eased + size / before * direction
        self._flat.ravel()[self._targets] += change


def _solve(
    values: Array, valid: Array, domain: Array, covariance: Array | None, progress: Progress
) -> Array:
    """Improve a rough fill in place, and return the bands' covariance under L."""
    laplacian, holes = _laplacian(domain), ~valid & domain[..., None]
    inside, flat = np.flatnonzero(domain), values.reshape(-1, values.shape[2])
    sampled = laplacian[inside[:: len(inside) // _SAMPLED_PIXELS | 1]]

    def measured() -> Array:
        details = (sampled @ flat).astype(np.float64)
        return np.asarray(details.T @ details * (len(inside) / len(details)))

    if holes.any():
        system, seen = _System(values, holes, domain, laplacian), in_any_band(valid)
        share = 1 - np.count_nonzero(valid) / (np.count_nonzero(seen) * valid.shape[2])
        # Where all bands miss the same pixels, their covariance plays no part.
        floors = np.geomspace(*_FLOORS, 6 + int(6 * share) if share else 1)
        for done, floor in enumerate(floors):
            progress("filling", done, len(floors))
            known = measured() if covariance is None else covariance
            system.improve(_precision(known, floor, share))
    return measured()


def filled(
    image: Array,
    valid: Array,
    domain: Array | None = None,
    scene: Spectra | None = None,
    progress: Progress = silent,
) -> tuple[Array, Spectra]:
    """An image of rows x columns x bands in float64 without holes, and the spectra that it has.

    Holes outside `domain`, by default the pixels that have some band, are only filled roughly. A
    tile takes its `scene`'s spectra, which also give it any band that it lacks altogether.
    """
    values, is_live = interpolate(image, valid), np.asarray(valid.any(axis=(0, 1)))
    spectra = Spectra(np.zeros(len(is_live)), np.zeros((len(is_live),) * 2))
    if not is_live.any():
        return values, spectra
    live, pairs = slice(None) if is_live.all() else is_live, np.ix_(is_live, is_live)
    some = values[:: len(values) // 64 | 1][..., live]
    spectra.means[live] = some.mean(axis=(0, 1))
    scales = np.abs(some - spectra.means[live]).mean(axis=(0, 1))
    scales[scales == 0] = scales.max() or 1
    single, parts = np.empty((*values.shape[:2], len(scales)), np.float32), row_spans(values.shape)

    def scale(span: slice) -> None:
        single[span] = ((values[span][..., live] - spectra.means[live]) / scales).clip(-1e6, 1e6)

    def restore(span: slice) -> None:
        own = values[span]
        own[..., live] = np.where(
            valid[span][..., live], own[..., live], single[span] * scales + spectra.means[live]
        )

    parallel.run(scale, parts)
    domain = in_any_band(valid) if domain is None else domain
    known = None if scene is None else scene.covariance[pairs] / scales / scales[:, None]
    covariance = _solve(single, valid[..., live], domain, known, progress)
    parallel.run(restore, parts)
    spectra.means[live] += single[::3][domain[::3]].sum(axis=0) / max(domain[::3].sum(), 1) * scales
    with np.errstate(over="ignore"):
        spectra.covariance[pairs] = covariance * scales * scales[:, None]
    if scene is not None and not is_live.all():
        slopes = np.linalg.pinv(scene.covariance[pairs], 1e-6) @ scene.covariance[live][:, ~is_live]
        values[..., ~is_live] = (values[..., live] - scene.means[live]) @ slopes + scene.means[
            ~is_live
        ]
    return values, spectra
