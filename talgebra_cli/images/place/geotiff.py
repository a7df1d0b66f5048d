"""GeoTIFF tags to and from a Placement. TIFF to TIFF copies the tags and needs neither."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from talgebra_cli.images.place.placement import (
    USER_DEFINED,
    Placement,
    epsg_code,
    esri_wkt,
    parse_crs,
)

if TYPE_CHECKING:
    from pyproj import CRS

SCALE, TIEPOINTS, MATRIX, KEYS, DOUBLES, TEXT, RPC = (
    "33550",
    "33922",
    "34264",
    "34735",
    "34736",
    "34737",
    "50844",
)
# Each tag's TIFF type, as a struct code.
TAG_TYPES = {SCALE: "d", TIEPOINTS: "d", MATRIX: "d", KEYS: "H", DOUBLES: "d", TEXT: "s", RPC: "d"}

_MODEL, _RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_DATUM, _ELLIPSOID, _MAJOR, _MINOR, _FLATTENING = 2050, 2056, 2057, 2058, 2059
_PROJECTION, _METHOD, _LINEAR_UNITS = 3074, 3075, 3076
_PIXEL_IS_POINT, _METRE = 2, 9001
_WKT_PREFIX = "ESRI PE String = "

_PROJ_METHODS = {1: "tmerc", 8: "lcc", 10: "laea", 11: "aea", 12: "aeqd", 24: "sinu"}
_PROJ_PARAMETERS = {
    "lat_1": (3078,),
    "lat_2": (3079,),
    "lon_0": (3080, 3084, 3088),
    "lat_0": (3081, 3085, 3089),
    "x_0": (3082, 3086, 3090),
    "y_0": (3083, 3087, 3091),
    "k_0": (3092, 3093),
}


def _keys(tags: Mapping[str, Any]) -> dict[int, Any]:
    directory = tags.get(KEYS, [])
    keys = {}
    for start in range(4, len(directory) - 3, 4):
        key, where, count, value = directory[start : start + 4]
        if str(where) == TEXT:
            keys[key] = tags.get(TEXT, "")[value : value + count].rstrip("|")
        elif str(where) == DOUBLES and value < len(tags.get(DOUBLES, ())):
            keys[key] = tags[DOUBLES][value]
        elif not where and value != USER_DEFINED:
            keys[key] = value
    return keys


def crs_code(tags: Mapping[str, Any]) -> int | None:
    """The EPSG code that the tags name outright."""
    keys = _keys(tags)
    return keys.get(_GEOGRAPHIC if keys.get(_MODEL) == 2 else _PROJECTED) or None


def _crs(tags: Mapping[str, Any]) -> "CRS | None":
    from pyproj import crs
    from pyproj.crs import coordinate_operation, datum
    from pyproj.exceptions import CRSError

    keys = _keys(tags)
    if code := crs_code(tags):
        return parse_crs(f"EPSG:{code}")
    if _WKT_PREFIX in str(keys.get(_CITATION)):
        return parse_crs(keys[_CITATION].partition(_WKT_PREFIX)[2])
    try:
        if _GEOGRAPHIC in keys:
            ground = crs.CRS.from_epsg(keys[_GEOGRAPHIC])
        elif _DATUM in keys:
            ground = crs.GeographicCRS(datum=datum.Datum.from_epsg(keys[_DATUM]))
        elif _MAJOR in keys:
            flat = keys.get(_FLATTENING)
            second = f"rf={flat}" if flat else f"b={keys.get(_MINOR, keys[_MAJOR])}"
            ground = crs.CRS(f"+proj=longlat +a={keys[_MAJOR]} +{second}")
        else:
            ellipsoid = datum.Ellipsoid.from_epsg(keys[_ELLIPSOID])
            ground = crs.GeographicCRS(datum=datum.CustomDatum(ellipsoid=ellipsoid))
        if keys.get(_MODEL) == 2:
            return ground
        if keys.get(_LINEAR_UNITS, _METRE) != _METRE:
            return None
        if _PROJECTION in keys:
            conversion: Any = coordinate_operation.CoordinateOperation.from_epsg(keys[_PROJECTION])
        else:
            terms = {n: keys[k] for n, ids in _PROJ_PARAMETERS.items() for k in ids if k in keys}
            conversion = crs.CRS(proj=_PROJ_METHODS[keys[_METHOD]], **terms).coordinate_operation
        return crs.ProjectedCRS(conversion, geodetic_crs=ground)
    except (KeyError, CRSError):
        return None


def to_placement(tags: Mapping[str, Any]) -> Placement:
    ties, scale, matrix = (tags.get(tag, []) for tag in (TIEPOINTS, SCALE, MATRIX))
    half = 0.5 if _keys(tags).get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0.0
    transform, points = None, []
    if len(matrix) == 16:
        transform = [matrix[index] for index in (3, 0, 1, 7, 4, 5)]
    elif len(scale) >= 2 and len(ties) >= 6:
        x, y = ties[3] - ties[0] * scale[0], ties[4] + ties[1] * scale[1]
        transform = [x, scale[0], 0.0, y, 0.0, -scale[1]]
    else:
        starts = range(0, len(ties) - 5, 6)
        points = [(ties[i] + half, ties[i + 1] + half, ties[i + 3], ties[i + 4]) for i in starts]
    if transform:
        transform[0] -= half * (transform[1] + transform[2])
        transform[3] -= half * (transform[4] + transform[5])
    crs = _crs(tags)
    has_crs = any(key > _RASTER_TYPE for key in _keys(tags))
    lost = ["the CRS"] * (has_crs and crs is None) + ["the RPC model"] * (RPC in tags)
    return Placement(transform, points, crs, lost)


def from_placement(placement: Placement) -> dict[str, Any]:
    tags: dict[str, Any] = {}
    if placement.transform:
        x, across, skew_x, y, skew_y, down = placement.transform
        if skew_x or skew_y or down > 0:
            tags[MATRIX] = [across, skew_x, 0, x, skew_y, down, 0, y, *[0] * 7, 1]
        else:
            tags[SCALE], tags[TIEPOINTS] = [across, -down, 0], [0, 0, 0, x, y, 0]
    elif placement.points:
        tags[TIEPOINTS] = [v for c, r, x, y in placement.points for v in (c, r, 0, x, y, 0)]
    if placement.crs:
        if code := epsg_code(placement.crs):
            model, key = (2, _GEOGRAPHIC) if placement.crs.is_geographic else (1, _PROJECTED)
            entry = [key, 0, 1, code]
        else:
            # GDAL and ArcGIS both read a system without a code from this citation.
            tags[TEXT] = f"{_WKT_PREFIX}{esri_wkt(placement.crs)}|"
            model, entry = USER_DEFINED, [_CITATION, int(TEXT), len(tags[TEXT].encode()), 0]
        tags[KEYS] = [1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER_TYPE, 0, 1, 1, *entry]
    return tags
