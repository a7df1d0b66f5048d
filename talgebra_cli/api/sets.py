"""The public function `pca`, and its result, which can project new images."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.api.arguments import samples_of, threads_for
from talgebra_cli.arrays import Array
from talgebra_cli.axes import SAMPLE_AXIS
from talgebra_cli.checks import one_of, parse_peak
from talgebra_cli.engine.centred import centred_by
from talgebra_cli.engine.kinds import KINDS
from talgebra_cli.engine.pca import Model, Part
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.statistics import Statistics
from talgebra_cli.errors import UsageError
from talgebra_cli.jobs.set_learning import Learned, learn_from_set
from talgebra_cli.reports.metrics import Errors, ValueRange, choose_peak, psnr


def _for_engine(array: Array) -> Array:
    """A view of (images, rows, columns[, bands]) as (rows, columns, bands, images)."""
    return np.moveaxis(array.reshape(*array.shape[:3], -1), 0, SAMPLE_AXIS)


@dataclass(frozen=True, eq=False)
class _ArraySet:
    """A caller's set, of shape (images, rows, columns[, bands]). `valid` is None if all are."""

    samples: Array
    valid: Array | None

    @property
    def engine_samples(self) -> Array:
        return _for_engine(self.samples)

    @property
    def engine_valid(self) -> Array | None:
        return None if self.valid is None else _for_engine(self.valid)

    def project(self, learned: Learned, *, is_training_set: bool) -> tuple[Array, Statistics]:
        """The set's reconstruction in float64 and in its own shape, with its holes as they were."""
        images = np.empty(self.samples.shape)

        def collect(chunk: Part) -> None:
            np.add(chunk.picture, learned.mean, out=_for_engine(images)[..., chunk.images])

        statistics = learned.model.project(
            learned.centred, self.engine_valid, collect, is_own=is_training_set
        )
        if self.valid is not None:
            np.copyto(images, self.samples, where=~self.valid)
        return images, statistics

    def rmse(self, images: Array) -> float:
        """The root mean square error of a reconstruction, over all valid samples."""
        valid = None if self.valid is None else self.valid[..., None]
        return Errors.between(self.samples[..., None], images[..., None], valid).rmse


@dataclass(frozen=True, eq=False)
class PcaResult:
    """A set's reconstruction and mean image, and the bases that were learned from it.

    Attributes
    ----------
    images : ndarray of float64
        The reconstruction, in the set's shape. Nodata samples are as they were given.
    mean : ndarray of float64, shape (rows, columns[, bands])
        The mean image, over the valid samples.
    psnr_db : float
        The PSNR of `images` against the set, in dB.
    psnr_lifted_db : float
        The PSNR over the lifted arrays, which is the paper's measure, in dB.
    peak : float
        The peak of both PSNRs, in the samples' units.
    ranks : tuple of int
        One rank for each mode that the kind truncates.
    stored_values : int
        The real numbers in the cores, the factors and the mean image.

    Examples
    --------
    >>> images = np.random.default_rng(0).random((20, 12, 10))
    >>> result = pca(images, (4, 3), kind="2d2pca")
    >>> result.images.shape, result.mean.shape, result.ranks
    ((20, 12, 10), (12, 10), (4, 3))
    """

    images: Array = field(repr=False)
    mean: Array = field(repr=False)
    psnr_db: float
    psnr_lifted_db: float
    peak: float
    ranks: tuple[int, ...]
    stored_values: int
    _model: Model = field(repr=False)

    def transform(self, images: ArrayLike) -> Array:
        """Compute images' features: their coordinates in the learned bases.

        Parameters
        ----------
        images : array_like, shape (count, rows, columns[, bands])
            Images of the same shape as those that were learned from.

        Returns
        -------
        ndarray of float64, shape (count, features)
            One row an image, as `thosvd pca --features` writes them.

        Examples
        --------
        >>> images = np.random.default_rng(0).random((20, 12, 10))
        >>> pca(images[:15], 4, method="hosvd").transform(images[15:]).shape
        (5, 4)
        """
        _, learned = self._applied_to(images)
        with threads_for(None):
            return self._model.features(learned.centred)

    def reconstruct(self, images: ArrayLike) -> Array:
        """Approximate images by the learned mean and bases.

        Parameters
        ----------
        images : array_like, shape (count, rows, columns[, bands])
            Images of the same shape as those that were learned from.

        Returns
        -------
        ndarray of float64
            The approximations, in the shape of `images`. Nodata samples are as they were given.

        Examples
        --------
        >>> images = np.random.default_rng(0).random((20, 12, 10))
        >>> result = pca(images, 4, method="hosvd")
        >>> np.allclose(result.reconstruct(images[:2]), result.images[:2])
        True
        """
        new_set, learned = self._applied_to(images)
        with threads_for(None):
            reconstruction, _ = new_set.project(learned, is_training_set=False)
        return reconstruction

    def _applied_to(self, images: ArrayLike) -> tuple[_ArraySet, Learned]:
        """New images as a set, and the model with them centred by the training set's mean."""
        new_set = _ArraySet(*samples_of(images))
        if new_set.samples.shape[1:] != self.mean.shape:
            image_shape = ", ".join(map(str, self.mean.shape))
            raise UsageError(
                f"the images have shape {new_set.samples.shape}; give (count, {image_shape}), "
                "as in image[None] for one"
            )
        mean = _for_engine(self.mean[None])
        centred = centred_by(mean, new_set.engine_samples, new_set.engine_valid)
        return new_set, Learned(self._model, centred, mean)


def pca(
    images: ArrayLike,
    ranks: Sequence[int | str] | str | int | None = None,
    *,
    kind: str = "pca",
    method: str = "thosvd",
    target_psnr: float | None = None,
    ratio: float | None = None,
    nbhd: Sequence[int] | str | None = None,
    anchor: str | None = None,
    transform: str | None = None,
    readout: str | None = None,
    optimize: bool = False,
    iterations: int | None = None,
    tolerance: float | None = None,
    solver: str | None = None,
    peak: float | str | None = None,
    threads: int | None = None,
) -> PcaResult:
    """Run PCA, 2DPCA, (2D)^2PCA, MPCA or their t-algebra forms on a set of images.

    Give exactly one of `ranks`, `target_psnr` and `ratio`. The keywords and their defaults are
    the options of `thosvd pca`, so ordinary PCA needs ``method="hosvd"``.

    Parameters
    ----------
    images : array_like, shape (count, rows, columns[, bands])
        Two or more images. NaN, infinite and masked samples are nodata.
    ranks : int, str or sequence of them, optional
        One rank for each mode that `kind` truncates: a number, a percentage such as "25%", or
        "full". For "pca" it is the number of principal components.
    kind : {"pca", "2dpca", "2d2pca", "mpca"}
        What to truncate: the images, the columns, the rows and columns, or those and the bands.
    method : str
        As for `approximate`. "hosvd" gives the classical form of the kind, and "thosvd" its
        t-algebra form.
    target_psnr : float, optional
        Choose the least storage whose reconstruction reaches this PSNR, in dB.
    ratio : float, optional
        Choose the best PSNR within 1 / `ratio` of the set's values, the mean image included.
    nbhd, anchor, transform, readout, optimize, iterations, tolerance, solver, peak, threads
        As for `approximate`.

    Returns
    -------
    PcaResult
        The reconstruction, its PSNR and storage, and the bases, which can project new images.

    Raises
    ------
    ValueError
        If an argument is wrong, or no ranks meet the goal.

    Examples
    --------
    Mixtures of two patterns have two principal components.

    >>> generator = np.random.default_rng(0)
    >>> images = np.tensordot(generator.random((20, 2)), generator.random((2, 12, 10)), 1)
    >>> np.allclose(pca(images, 2, method="hosvd").images, images)
    True
    """
    settings = Settings.of(
        method,
        nbhd=nbhd,
        anchor=anchor,
        transform=transform,
        readout=readout,
        optimize=optimize,
        iterations=iterations,
        tolerance=tolerance,
        solver=solver,
    )
    request = RankRequest.of(ranks, target_psnr, ratio)
    pca_kind = KINDS[one_of("kind", kind, KINDS)]
    training = _ArraySet(*samples_of(images))
    if training.samples.ndim not in (3, 4) or len(training.samples) < 2:
        raise UsageError(
            f"the array has shape {training.samples.shape}; a set is two or more samples x rows x "
            "columns (x bands)"
        )
    asked_peak = None if peak is None else parse_peak(peak)
    value_range = ValueRange.of(training.samples, training.valid)
    used_peak = choose_peak(asked_peak, training.samples.dtype, value_range)

    def measure_rmse(trial: Learned) -> float:
        trial_images, _ = training.project(trial, is_training_set=True)
        return training.rmse(trial_images)

    with threads_for(threads):
        learned = learn_from_set(
            training.engine_samples,
            training.engine_valid,
            pca_kind,
            settings,
            request,
            peak=used_peak,
            measure_rmse=measure_rmse,
        )
        reconstruction, statistics = training.project(learned, is_training_set=True)
        rmse = training.rmse(reconstruction)
    truncated_modes = pca_kind.free_modes(learned.centred.shape, settings)
    return PcaResult(
        images=reconstruction,
        mean=learned.mean.reshape(training.samples.shape[1:]),
        psnr_db=psnr(rmse, used_peak),
        psnr_lifted_db=psnr(statistics.lifted_rmse, used_peak),
        peak=used_peak,
        ranks=tuple(statistics.ranks[mode] for mode in truncated_modes),
        stored_values=statistics.stored_values + learned.mean.size,
        _model=learned.model,
    )
