"""Where an image lies on the ground, in the form through which the formats are converted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyproj import CRS

USER_DEFINED = 32767


@dataclass(frozen=True)
class Placement:
    # GDAL's order: x = t0 + t1 column + t2 row, y = t3 + t4 column + t5 row, from the corner.
    transform: Sequence[float] | None = None
    # Column, row, x and y of each control point.
    points: Sequence[Sequence[float]] = ()
    crs: "CRS | None" = None
    # What the source has that this form does not.
    lost: list[str] = field(default_factory=list)


def parse_crs(text: str) -> "CRS | None":
    import pyproj

    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        return None


def epsg_code(crs: "CRS") -> int | None:
    """The code of the same system, whatever the order of its axes."""
    import pyproj

    code = crs.to_epsg()
    if code is None and crs.is_geographic:
        code = pyproj.CRS(esri_wkt(crs)).to_epsg(25)
        is_same = code and pyproj.CRS.from_epsg(code).equals(crs, ignore_axis_order=True)
        code = code if is_same else None
    return code if code and code < USER_DEFINED else None


def esri_wkt(crs: "CRS") -> str:
    """The dialect that ENVI and GeoTIFF citations use, where it can say this system."""
    import pyproj

    try:
        return crs.to_wkt("WKT1_ESRI")
    except pyproj.exceptions.CRSError:
        return crs.to_wkt()
