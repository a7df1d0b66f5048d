"""The report's keys for a method, a picture's errors and the paper's measure."""

import math

from talgebra_cli.engine.approximation import Statistics
from talgebra_cli.engine.settings import Settings
from talgebra_cli.images.header import Header
from talgebra_cli.reports.metrics import Errors, psnr
from talgebra_cli.reports.report import Report


def method_fields(settings: Settings, statistics: Statistics) -> Report:
    """The keys for what ran. A choice that played no part is null."""
    is_lifted = bool(settings.nbhd)
    return {
        "method": settings.name,
        "nbhd": "x".join(map(str, settings.nbhd)) or None,
        "anchor": settings.anchor if is_lifted else None,
        "transform": settings.transform if is_lifted or settings.is_horizontal else None,
        "readout": settings.readout if is_lifted else None,
        "ranks": list(statistics.ranks),
        "slice_ranks": statistics.slice_ranks and list(statistics.slice_ranks),
        "iterations": statistics.sweeps,
        "solver": statistics.solver,
        "precision": statistics.precision,
    }


def picture_fields(errors: Errors | None, peak: float) -> Report:
    keys = ("peak", "psnr_db", "psnr_per_band_db", "rmse", "max_error", "exact")
    if errors is None:
        return dict.fromkeys(keys) | {"peak": peak}
    values = (
        peak,
        psnr(errors.rmse, peak),
        errors.psnr_per_band(peak),
        errors.rmse,
        errors.largest if errors.count else None,
        errors.rmse == 0,
    )
    return dict(zip(keys, values, strict=True))


def lifted_fields(statistics: Statistics, peak: float, samples: int) -> Report:
    return {
        "psnr_lifted_db": psnr(statistics.lifted_rmse, peak),
        "psnr_bound_db": None
        if statistics.least_rmse is None
        else psnr(statistics.least_rmse, peak),
        "stored_values": statistics.stored_values,
        "compression_ratio": samples / statistics.stored_values,
    }


def over_all_bands(report: Report, header: Header) -> Report:
    """A report whose lists by band have an undefined entry for each untouched band."""

    def spread(values: list[float]) -> list[float]:
        by_place = dict(zip(header.measured_at, values, strict=True))
        return [by_place.get(place, math.nan) for place in range(header.band_counts[1])]

    lists = {key: spread(v) for key, v in report.items() if "_per_band" in key and v is not None}
    return report | lists | {"untouched_bands": [place + 1 for place in header.untouched_at]}
