"""approximate, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from talgebra_cli.api.arguments import ImageLike, samples_of, threads_for
from talgebra_cli.arrays import Array
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.checks import parse_peak
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.decomposition import Decomposition
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import criterion_for, solve
from talgebra_cli.engine.workspace import copy_scaled
from talgebra_cli.reports.metrics import Errors, ValueRange, choose_peak, psnr
from talgebra_cli.runtime import parallel


@dataclass(frozen=True, eq=False)
class Result:
    """An approximation. The figures mean what the report's keys of the same names do.

    `core` and `factors` are computed on first use. They are real, with the t-scalar axes first,
    so HOSVD's are an ordinary Tucker pair. `transform` holds one matrix a t-scalar axis. With
    `normalize` they are those of (array - band_means) / band_deviations.
    """

    image: Array = field(repr=False)
    psnr_db: float
    psnr_lifted_db: float
    psnr_bound_db: float | None
    peak: float
    ranks: tuple[int, ...]
    slice_ranks: tuple[int, ...] | None
    iterations: int
    solver: str
    stored_values: int
    compression_ratio: float
    transform: tuple[Array, ...] = field(repr=False)
    snr_per_band_db: Array = field(repr=False)
    band_means: Array = field(repr=False)
    band_deviations: Array = field(repr=False)
    _source: Approximation | Decomposition = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """The cores and factors stand in for the engine's copies, locks and callbacks."""
        return vars(self) | {"_source": self._decomposition()}

    @cached_property
    def core(self) -> Array:
        return self._decomposition().core()

    @cached_property
    def factors(self) -> list[Array]:
        return self._decomposition().factors()

    def _decomposition(self) -> Decomposition:
        if isinstance(self._source, Decomposition):
            return self._source
        with parallel.threads():
            return self._source.decomposition


def approximate(
    array: ImageLike,
    ranks: Sequence[int | str] | str | int | None = None,
    *,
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
    normalize: bool = False,
) -> Result:
    """Approximate a real array of two or more modes. Lifting acts on the first two.

    Give exactly one of `ranks`, `target_psnr` and `ratio`. The keywords and their defaults are
    the options of `thosvd approximate`. NaN, infinite and masked samples are nodata: they count
    in no figure, and come back as they were. The array is never modified.

    PSNR = 20 log10(peak / RMSE), here of the unrounded float64 image.

    >>> ramp = np.add.outer(np.arange(40.0), np.arange(30.0))
    >>> approximate(ramp, ranks=(2, 2), method="hosvd").psnr_db > 250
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
    samples, valid = samples_of(array)
    asked = None if peak is None else parse_peak(peak)

    def measure(picture: Array) -> Errors:
        by_band = (*samples.shape[:2], -1)
        known = None if valid is None else valid.reshape(by_band)
        return Errors.between(samples.reshape(by_band), picture.reshape(by_band), known)

    criterion = criterion_for(request, samples.shape, settings, normalize=normalize)
    with threads_for(threads):
        used_peak = choose_peak(asked, samples.dtype, ValueRange.of(samples, valid))
        criterion = criterion or Target(
            request.target_psnr or 0, used_peak, lambda tried: measure(tried.picture).rmse
        )
        spreads = BandStatistics.of(samples, valid)
        scaling = Normalization.of(spreads) if normalize else None
        approximation = solve(
            samples, settings, criterion, valid=valid, normalization=scaling, needs_bases=False
        )
        statistics, image = approximation.statistics, approximation.picture
        if image.dtype != np.float64 or not image.flags.c_contiguous:
            image = copy_scaled(image, np.empty(image.shape), 0)
        errors = measure(image)
    if valid is not None:
        np.copyto(image, samples, where=~valid)
    return Result(
        image=image,
        psnr_db=psnr(errors.rmse if settings.nbhd else statistics.lifted_rmse, used_peak),
        psnr_lifted_db=psnr(statistics.lifted_rmse, used_peak),
        psnr_bound_db=None
        if statistics.least_rmse is None
        else psnr(statistics.least_rmse, used_peak),
        peak=used_peak,
        ranks=statistics.ranks,
        slice_ranks=statistics.slice_ranks,
        iterations=statistics.sweeps,
        solver=statistics.solver,
        stored_values=statistics.stored_values,
        compression_ratio=samples.size / statistics.stored_values,
        transform=tuple(approximation.svd.scheme.matrices),
        snr_per_band_db=np.array(errors.snr_per_band(spreads)),
        band_means=spreads.means,
        band_deviations=spreads.deviations,
        _source=replace(approximation),  # Without the picture that it has drawn.
    )
