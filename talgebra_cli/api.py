"""The public Python functions: the commands' jobs, on arrays."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.arrays import Array
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.decomposition import Decomposition
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings, parse_peak, whole_number
from talgebra_cli.engine.solve import criterion_for, solve
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.arrays import array_of, checked_array, raster_of
from talgebra_cli.images.formats import thz
from talgebra_cli.images.model import ReadOptions
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.jobs.operations.compress import Compress, Quality
from talgebra_cli.jobs.pipeline import in_memory
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.options.values import parse_sigma
from talgebra_cli.reports.metrics import Errors, ValueRange, choose_peak, psnr
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime import parallel


@dataclass(frozen=True, eq=False)
class Result:
    """An approximation. The figures mean what the report's keys of the same names do.

    `core` and `factors` are computed on first use. They are real, with the t-scalar axes first,
    so HOSVD's are an ordinary Tucker pair. `transform` holds one matrix a t-scalar axis.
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
    _approximation: Approximation = field(repr=False)

    @cached_property
    def core(self) -> Array:
        return self._decomposition().core()

    @cached_property
    def factors(self) -> list[Array]:
        return self._decomposition().factors()

    def _decomposition(self) -> Decomposition:
        with parallel.threads():
            return self._approximation.decomposition


def approximate(
    array: ArrayLike,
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
    samples, valid = _samples_of(array)
    asked = None if peak is None else parse_peak(peak)
    used_peak = choose_peak(asked, samples.dtype, ValueRange.of(samples, valid))

    def measure(approximation: Approximation) -> float:
        known = None if valid is None else valid[..., None]
        return Errors.between(samples[..., None], approximation.picture[..., None], known).rmse

    criterion = criterion_for(request, samples.shape, settings)
    criterion = criterion or Target(request.target_psnr or 0, used_peak, measure)
    with _threads(threads):
        approximation = solve(samples, settings, criterion, valid=valid, needs_bases=False)
        statistics = approximation.statistics
        rmse = measure(approximation) if settings.nbhd else statistics.lifted_rmse
    image = approximation.picture
    if valid is not None:
        np.copyto(image, samples, where=~valid)
    return Result(
        image=image,
        psnr_db=psnr(rmse, used_peak),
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
        _approximation=approximation,
    )


def compress(
    array: ArrayLike,
    *,
    target_psnr: float | None = None,
    ratio: float | None = None,
    max_error: float | None = None,
    peak: float | str | None = None,
    threads: int | None = None,
) -> bytes:
    """Compress a real array of two or more modes into the bytes of a .thz file.

    Give exactly one of `target_psnr`, `ratio` and `max_error`, which mean what the options of
    `thosvd compress` do. NaN and infinite samples, and a masked array's mask, come back.

    >>> ramp = np.add.outer(np.arange(40), np.arange(30)).astype(np.uint16)
    >>> bool((decompress(compress(ramp, max_error=0)) == ramp).all())
    True
    """
    operation, image = Compress(Quality.of(target_psnr, ratio, max_error)), raster_of(array)
    with _threads(threads):
        operation, plan, tiles, measures = in_memory.compute(
            operation, image, None if peak is None else parse_peak(peak)
        )
    operation.checked_size(plan, measures)
    return operation.as_bytes(plan, tiles)


def decompress(data: bytes, *, threads: int | None = None) -> Array:
    """The array in a .thz file's bytes, in its own shape and type. Damage raises ValueError."""
    try:
        image = thz.open_bytes(bytes(data))
        ReadOptions().check_decoding("the data", 2 * image.header.nbytes)
        with _threads(threads):
            return array_of(image)
    except ThosvdError as error:
        raise UsageError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Denoised:
    """An array without its noise, in float64, with the report's figures."""

    image: Array = field(repr=False)
    sigma_per_band: Array
    snr_per_band_db: Array
    components: int


def denoise(
    array: ArrayLike, sigma: ArrayLike | None = None, *, threads: int | None = None
) -> Denoised:
    """Remove the noise of a real array whose first two modes are rows and columns.

    `sigma` is the noise's standard deviation, one number or one a band; by default it is estimated.
    NaN, infinite and masked samples come back as NaN.
    """
    from talgebra_cli.jobs.operations.denoise import Denoise

    levels = None if sigma is None else parse_sigma(np.ravel(sigma).tolist())
    image, report, _ = _restored(Denoise(levels), array, "float64", threads)
    by_band = (np.array(report[key]) for key in ("sigma_per_band", "snr_per_band_db"))
    return Denoised(image, next(by_band), next(by_band), report["components"])


@dataclass(frozen=True, eq=False)
class Filled:
    """An array with its gaps filled. `mask` is True where a sample was."""

    image: Array = field(repr=False)
    mask: Array = field(repr=False)
    filled_samples: int
    unfilled_samples: int


def fill(
    array: ArrayLike, *, max_distance: int | None = None, threads: int | None = None
) -> Filled:
    """Fill the NaN, infinite and masked samples of a real array, as `thosvd fill` does.

    Floats keep their type, and integers become float64. What stays unfilled is NaN.
    """
    from talgebra_cli.jobs.operations.fill import Fill

    operation = (
        Fill()
        if max_distance is None
        else Fill(whole_number("max-distance", max_distance, least=0))
    )
    dtype = checked_array(array).dtype
    image, report, was_valid = _restored(
        operation, array, dtype.name if dtype.kind == "f" else "float64", threads
    )
    return Filled(
        image, ~was_valid & ~np.isnan(image), report["filled_samples"], report["unfilled_samples"]
    )


def _restored(
    operation: Operation[Any], array: ArrayLike, dtype: str, threads: int | None
) -> tuple[Array, Report, Array]:
    """An operation's image with NaN for nodata, its report, and the array's valid samples."""
    with _threads(threads):
        operation, plan, tiles, measures = in_memory.compute(
            operation, raster_of(array), None, dtype
        )
    parts = []
    for pixels in tiles:
        valid = valid_samples(pixels, plan.destination.header)
        parts.append(pixels.samples if valid is None else np.where(valid, pixels.samples, np.nan))
    was_valid = np.isfinite(np.asarray(array)) & ~np.ma.getmaskarray(np.asanyarray(array))
    return in_memory.assembled(plan, parts), operation.report(plan, measures, Feedback()), was_valid


def _threads(count: int | None) -> AbstractContextManager[None]:
    return parallel.threads(None if count is None else whole_number("threads", count))


def _samples_of(array: ArrayLike) -> tuple[Array, Array | None]:
    samples = checked_array(array)
    valid = np.isfinite(samples) if samples.dtype.kind == "f" else None
    if (mask := getattr(array, "mask", None)) is not None and isinstance(array, np.ndarray):
        valid = np.isfinite(samples) & ~mask
    return samples, None if valid is None or valid.all() else valid
