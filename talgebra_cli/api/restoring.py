"""denoise and fill."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.api.arguments import ImageLike, threads_for, unwrapped
from talgebra_cli.arrays import Array
from talgebra_cli.checks import whole_number
from talgebra_cli.images.arrays import checked_array, raster_of
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.jobs.pipeline import in_memory
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.options.values import parse_sigma
from talgebra_cli.reports.report import Report


@dataclass(frozen=True, eq=False)
class Denoised:
    """An array without its noise, in float64, with the report's figures."""

    image: Array = field(repr=False)
    sigma_per_band: Array
    snr_per_band_db: Array
    components: int


def denoise(
    array: ImageLike, sigma: ArrayLike | None = None, *, threads: int | None = None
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
    array: ImageLike, *, max_distance: int | None = None, threads: int | None = None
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
    dtype = checked_array(unwrapped(array)).dtype
    image, report, was_valid = _restored(
        operation, array, dtype.name if dtype.kind == "f" else "float64", threads
    )
    return Filled(
        image, ~was_valid & ~np.isnan(image), report["filled_samples"], report["unfilled_samples"]
    )


def _restored(
    operation: Operation[Any], array: ImageLike, dtype: str, threads: int | None
) -> tuple[Array, Report, Array]:
    """An operation's image with NaN for nodata, its report, and the array's valid samples."""
    with threads_for(threads):
        operation, plan, tiles, measures = in_memory.compute(
            operation, raster_of(unwrapped(array)), None, dtype
        )
    parts = []
    for pixels in tiles:
        valid = valid_samples(pixels, plan.destination.header)
        parts.append(pixels.samples if valid is None else np.where(valid, pixels.samples, np.nan))
    array = unwrapped(array)
    was_valid = np.isfinite(np.asarray(array)) & ~np.ma.getmaskarray(np.asanyarray(array))
    return in_memory.assembled(plan, parts), operation.report(plan, measures, Feedback()), was_valid
