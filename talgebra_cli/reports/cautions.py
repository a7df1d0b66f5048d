"""Warnings of a PSNR that looks better than the picture is."""

import math

from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.images.header import Header
from talgebra_cli.reports.metrics import Errors, psnr
from talgebra_cli.text import as_ranges

# A picture within this of a flat one leaves over half of the variance unexplained.
_LITTLE_BETTER_DB = 3.0
_FLATTERING_SHARE = 0.5


def on_picture(
    errors: Errors,
    spreads: BandStatistics,
    header: Header,
    peak: float,
    target: float | None,
    remedy: str,
) -> list[str]:
    """What misleads in a picture's PSNR. `remedy` is for bands that are lost in a good picture."""
    return _on_flatness(errors, spreads, peak, target) or _on_lost_bands(
        errors, spreads, header, remedy
    )


def _on_flatness(
    errors: Errors, spreads: BandStatistics, peak: float, target: float | None
) -> list[str]:
    """Whether the goal or the result is little better than each band's mean everywhere."""
    if not spreads.flat_rmse or not errors.rmse:
        return []
    flat, reached = psnr(spreads.flat_rmse, peak), psnr(errors.rmse, peak)
    if reached < flat + _LITTLE_BETTER_DB:
        subject = f"the result, {reached:.1f} dB, is {'no' if reached <= flat else 'little'}"
    elif target and target < flat + _LITTLE_BETTER_DB:
        subject = f"the goal of {target:g} dB is {'no' if target <= flat else 'little'}"
    else:
        return []
    highest = spreads.highest
    if 0 < highest < _FLATTERING_SHARE * peak:
        remedy = (
            f"the samples end at {highest:g}, far below the peak {peak:g}, so you probably "
            f"meant --peak {highest:g} (or --peak max)"
        )
    else:
        remedy = f"ask for {math.ceil(flat) + 10} dB or more" if target else "keep more"
    return [f"{subject} better than a flat image, which has {flat:.1f} dB; {remedy}"]


def _on_lost_bands(
    errors: Errors, spreads: BandStatistics, header: Header, remedy: str
) -> list[str]:
    """The bands that come out worse than their own means."""
    levels = errors.snr_per_band(spreads)
    lost = [place for place, level in zip(header.measured_at, levels, strict=True) if level < 0]
    if not lost or len(levels) == 1:
        return []
    subject = "band {} comes out worse than its own mean"
    if len(lost) > 1:
        subject = f"{len(lost)} bands ({{}}) come out worse than their own means"
    return [f"{subject.format(as_ranges(lost))}, whatever the PSNR says; {remedy}"]
