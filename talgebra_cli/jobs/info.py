"""How a file is read."""

import math

from talgebra_cli.errors import ThosvdError
from talgebra_cli.images.model import FileError, Header
from talgebra_cli.images.place import geotiff, mapinfo
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import (
    InputRequest,
    open_input,
    remark_on_range,
    scan_range,
)
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.runtime.staging import Staging


def _placement_fields(header: Header) -> Report:
    fields: Report = {"georeferenced": header.is_georeferenced}
    fields |= dict.fromkeys(("crs", "geotransform", "control_points"))
    if header.is_georeferenced:
        placement = (
            geotiff.to_placement(header.geotiff)
            if header.geotiff
            else mapinfo.to_placement(header.envi)
        )
        crs = placement.crs
        code = crs and crs.to_epsg()
        fields["crs"] = f"EPSG:{code}" if code else crs.name if crs else None
        fields |= {"geotransform": placement.transform, "control_points": len(placement.points)}
    return fields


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
        values = [getattr(band, attribute) for band in header.bands]
        return values if any(value is not None for value in values) else None

    return new_report(
        input=name,
        format=header.format,
        variable=header.variable,
        shape=list(header.shape),
        dtype=header.dtype,
        bits=header.maximum and header.maximum.bit_length(),
        photometric=header.photometric,
        alpha=bool(header.alpha),
        mask=header.has_mask,
        nodata=_nodata(header),
        **measured,
        band_files=per_band("file"),
        band_names=per_band("name"),
        wavelengths=per_band("wavelength"),
        wavelength_units=header.wavelength_units,
        scales=per_band("scale"),
        offsets=per_band("offset"),
        icc_profile=bool(header.icc),
        **_placement_fields(header),
        notes=feedback.messages,
    )
