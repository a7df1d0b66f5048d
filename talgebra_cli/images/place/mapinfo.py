"""ENVI's georeferencing fields to and from a Placement, as GDAL understands them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from talgebra_cli.images.place.placement import Placement, epsg_code, esri_wkt, parse_crs

if TYPE_CHECKING:
    from pyproj import CRS

WKT_FIELD = "coordinate system string"

_DATUMS = {
    "wgs-84": "+datum=WGS84",
    "north america 1983": "+datum=NAD83",
    "north america 1927": "+datum=NAD27",
}


def _transform(info: Sequence[str]) -> list[float]:
    column, row, x, y, width, height = map(float, info[1:7])
    named = dict(word.lower().replace(" ", "").split("=", 1) for word in info if "=" in word)
    degrees = float(named.get("rotation", 0))
    x, y = x - (column - 1) * width, y + (row - 1) * height
    if abs(degrees) == 180:
        return [x, width, 0.0, y, 0.0, height]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return [x, cos * width, sin * width, y, sin * height, -cos * height]


def _crs(fields: Mapping[str, Any]) -> "CRS | None":
    if WKT_FIELD in fields:
        return parse_crs(",".join(fields[WKT_FIELD]))
    info = [word.lower() for word in fields.get("map info", [""])]
    datum = next((_DATUMS[word] for word in info if word in _DATUMS), None)
    units = [word.partition("=")[2].strip() for word in info if word.startswith("units")]
    if datum and info[0] == "utm" and units in ([], ["meters"]):
        return parse_crs(f"+proj=utm +zone={info[7]} {datum}" + " +south" * ("south" in info))
    if datum and info[0].startswith("geographic"):
        return parse_crs(f"+proj=longlat {datum}")
    return None


def to_placement(fields: Mapping[str, Any]) -> Placement:
    lost = ["the RPC model"] * ("rpc info" in fields)
    info = fields.get("map info")
    try:
        transform = _transform(info) if info else None
        ties = [float(word) for word in fields.get("geo points", ())]
        crs = _crs(fields)
    except (ValueError, IndexError):
        return Placement(lost=["the malformed map info"])
    starts = range(0, len(ties) - 3, 4)
    points = [(ties[i] - 1, ties[i + 1] - 1, ties[i + 3], ties[i + 2]) for i in starts]
    if crs is None and info and info[0].lower() != "arbitrary":
        lost.append("the CRS")
    if crs is None and points and not info:
        crs = parse_crs("EPSG:4326")
    return Placement(transform, points, crs, lost)


def from_placement(placement: Placement) -> tuple[dict[str, Any], list[str]]:
    """The fields, and what they cannot say."""
    fields: dict[str, Any] = {}
    lost = []
    crs = placement.crs
    if placement.transform:
        x, across, skew_x, y, skew_y, down = placement.transform
        is_flipped = down > 0 and across > 0 and not skew_x and not skew_y
        degrees = 180.0 if is_flipped else math.degrees(math.atan2(skew_x, across))
        numbers = [1, 1, x, y, math.hypot(across, skew_x), math.hypot(skew_y, down)]
        name, *rest = _projection_words(crs)
        info = [name, *map(repr, numbers), *rest, *([f"rotation={degrees!r}"] if degrees else [])]
        pairs = zip(_transform(info), placement.transform, strict=True)
        if all(math.isclose(a, b, abs_tol=1e-9 * numbers[-1]) for a, b in pairs):
            fields["map info"] = info
        else:
            lost.append("the sheared transform")
    elif placement.points and crs and crs.is_geographic:
        ties = [(column + 1, row + 1, y, x) for column, row, x, y in placement.points]
        fields["geo points"] = [repr(value) for tie in ties for value in tie]
    elif placement.points:
        lost.append("the control points")
    if crs and fields:
        fields[WKT_FIELD] = esri_wkt(crs).split(",")
    return fields, lost


def _projection_words(crs: "CRS | None") -> list[str]:
    if crs is None:
        return ["Arbitrary"]
    code = epsg_code(crs) or 0
    if code // 100 in (326, 327) and 1 <= code % 100 <= 60:
        return ["UTM", str(code % 100), "North" if code < 32700 else "South", "WGS-84"]
    if crs.is_geographic:
        return ["Geographic Lat/Lon", *["WGS-84"] * (code == 4326)]
    return [crs.name.replace(",", " ")]
