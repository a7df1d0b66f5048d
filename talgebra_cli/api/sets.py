"""pca, and a result that can take new images."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.api.arguments import samples_of, threads_for
from talgebra_cli.arrays import Array
from talgebra_cli.checks import one_of, parse_peak
from talgebra_cli.engine.approximation import Approximation, Statistics
from talgebra_cli.engine.centred import Centred, Samples, centred_by, mean_image
from talgebra_cli.engine.kinds import KINDS, SAMPLE_AXIS
from talgebra_cli.engine.pca import Model, Part, learn, set_criterion
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings
from talgebra_cli.errors import UsageError
from talgebra_cli.reports.metrics import Errors, ValueRange, choose_peak, psnr


@dataclass(frozen=True, eq=False)
class _Set:
    """A caller's set, with the samples first."""

    samples: Array
    valid: Array | None

    def for_engine(self, array: Array) -> Array:
        return np.moveaxis(array.reshape(*array.shape[:3], -1), 0, SAMPLE_AXIS)

    @property
    def engine_valid(self) -> Array | None:
        return None if self.valid is None else self.for_engine(self.valid)

    def project(
        self, model: Model, centred: Samples, mean: Array, *, is_own: bool = False
    ) -> tuple[Array, Statistics]:
        """The set's reconstruction, with its holes as they were."""
        images = np.empty(self.samples.shape)

        def take(part: Part) -> None:
            np.add(part.picture, mean, out=self.for_engine(images)[..., part.images])

        statistics = model.project(centred, self.engine_valid, take, is_own=is_own)
        if self.valid is not None:
            np.copyto(images, self.samples, where=~self.valid)
        return images, statistics

    def rmse(self, images: Array) -> float:
        valid = None if self.valid is None else self.valid[..., None]
        return Errors.between(self.samples[..., None], images[..., None], valid).rmse


@dataclass(frozen=True, eq=False)
class PcaResult:
    """A set's reconstruction and mean image, and the bases that were learned from it."""

    images: Array = field(repr=False)
    mean: Array = field(repr=False)
    psnr_db: float
    psnr_lifted_db: float
    peak: float
    # One for each mode that the kind truncates.
    ranks: tuple[int, ...]
    stored_values: int
    _model: Model = field(repr=False)

    def transform(self, images: ArrayLike) -> Array:
        """One row of features for each of some images, as `thosvd pca --features` writes them."""
        new, centred, _ = self._centred(images)
        rows = {}

        def take(part: Part) -> None:
            if part.features is not None:
                rows[part.images.start] = part.features

        with threads_for(None):
            self._model.project(centred, new.engine_valid, take, with_features=True)
        return np.vstack([rows[first] for first in sorted(rows)])

    def reconstruct(self, images: ArrayLike) -> Array:
        """Some images as these bases approximate them, in float64."""
        new, centred, mean = self._centred(images)
        with threads_for(None):
            return new.project(self._model, centred, mean)[0]

    def _centred(self, images: ArrayLike) -> tuple[_Set, Samples, Array]:
        new = _Set(*samples_of(images))
        if new.samples.shape[1:] != self.mean.shape:
            wanted = ", ".join(map(str, self.mean.shape))
            raise UsageError(
                f"the images have shape {new.samples.shape}; give (count, {wanted}), "
                "as in image[None] for one"
            )
        mean = new.for_engine(self.mean[None])
        return new, centred_by(mean, new.for_engine(new.samples), new.engine_valid), mean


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
    """Run a member of the PCA family on samples x rows x columns (x bands).

    The keywords and their defaults are the options of `thosvd pca`, so ordinary PCA needs
    method="hosvd". NaN, infinite and masked samples are nodata.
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
    request, member = RankRequest.of(ranks, target_psnr, ratio), KINDS[one_of("kind", kind, KINDS)]
    own = _Set(*samples_of(images))
    if own.samples.ndim not in (3, 4) or len(own.samples) < 2:
        raise UsageError(
            f"the array has shape {own.samples.shape}; a set is two or more samples x rows x "
            "columns (x bands)"
        )
    asked = None if peak is None else parse_peak(peak)
    used_peak = choose_peak(asked, own.samples.dtype, ValueRange.of(own.samples, own.valid))
    samples, valid = own.for_engine(own.samples), own.engine_valid
    mean, modes = mean_image(samples, valid), member.free_modes(samples.shape, settings)

    def measure(approximation: Approximation) -> float:
        model, array = Model.of(member, approximation), approximation.svd.array
        return own.rmse(own.project(model, array, mean, is_own=True)[0])

    criterion = set_criterion(member, request, samples.shape, settings)
    criterion = criterion or Target(request.target_psnr or 0, used_peak, measure)
    with threads_for(threads):
        model, centred = learn(member, Centred(samples, mean), valid, settings, criterion)
        pictures, statistics = own.project(model, centred, mean, is_own=True)
        rmse = own.rmse(pictures)
    return PcaResult(
        images=pictures,
        mean=mean.reshape(own.samples.shape[1:]),
        psnr_db=psnr(rmse, used_peak),
        psnr_lifted_db=psnr(statistics.lifted_rmse, used_peak),
        peak=used_peak,
        ranks=tuple(statistics.ranks[mode] for mode in modes),
        stored_values=statistics.stored_values + mean.size,
        _model=model,
    )
