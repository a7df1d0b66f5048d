"""How a file is read."""

import math

from talgebra_cli.errors import ThosvdError
from talgebra_cli.images.gdal.place import crs_name
from talgebra_cli.images.header import Header, Place
from talgebra_cli.images.model import FileError
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import (
    InputRequest,
    open_input,
    remark_on_range,
    scan_range,
)
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.runtime.staging import Staging


def _place_fields(place: Place | None) -> Report:
    return {
        "georeferenced": place is not None,
        "crs": crs_name(place.crs) if place and place.crs else None,
        "geotransform": place and place.transform,
        "control_points": place and len(place.points),
        "rpcs": bool(place and place.rpcs),
    }


def _nodata(header: Header) -> object:
    """The nodata value, or one a band where they differ. JSON has no NaN, so that is text."""
    values = [band.nodata for band in header.bands]
    values_or_text = [v if v is None or math.isfinite(v) else str(v) for v in values]
    return values_or_text if len(set(values_or_text)) > 1 else values_or_text[0]


def describe_file(name: str, reading: InputRequest, staging: Staging, feedback: Feedback) -> Report:
    raster = open_input(name, reading, staging, feedback).raster
    header = raster.header
    measured: Report = dict.fromkeys(("peak", "min", "max", "valid_samples"))
    try:
        raster.check_blocks(reading.options, name)
        value_range, count = scan_range(raster)
    except ThosvdError as error:
        if isinstance(error, FileError):
            raise
        feedback.warn(f"only the header was read: {error}")
    else:
        remark_on_range(header, value_range, reading, feedback)
        peak = reading.peak_of(header, value_range)
        measured = {
            "peak": peak,
            "min": value_range.low,
            "max": value_range.high,
            "valid_samples": count,
        }

    def per_band(attribute: str) -> list[object] | None:
        values = [getattr(band, attribute) for band in header.joined().bands]
        return values if any(value is not None for value in values) else None

    return new_report(
        input=name,
        format=header.format,
        variable=header.variable,
        shape=list(header.joined().shape),
        dtype=header.dtype,
        bits=header.maximum and header.maximum.bit_length(),
        photometric=header.photometric,
        alpha=bool(header.alpha),
        mask=header.has_mask,
        nodata=_nodata(header),
        **measured,
        untouched_bands=[place + 1 for place in header.untouched_at],
        band_files=per_band("file"),
        band_names=per_band("name"),
        wavelengths=per_band("wavelength"),
        wavelength_units=header.wavelength_units,
        scales=per_band("scale"),
        offsets=per_band("offset"),
        icc_profile=bool(header.icc),
        **_place_fields(header.place),
        notes=feedback.messages,
    )
