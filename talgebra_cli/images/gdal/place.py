"""A place to and from GeoTIFF tags and ENVI fields.

GDAL does every conversion, on an image of one pixel. What it writes is read back, so that
whatever a format cannot hold is known.
"""

import contextlib
import functools
import io
import json
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.images.formats import envi_header
from talgebra_cli.images.formats.tiff import geotiff
from talgebra_cli.images.gdal.access import offline, opened, quietly
from talgebra_cli.images.header import Header, Place

_ONE_PIXEL = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
_ENVI_LAYOUT = {"samples": "1", "lines": "1", "bands": "1", "data type": "1", "interleave": "bsq"}
# GDAL writes ENVI's RPCs only with these.
_ENVI_RPC = {"TILE_ROW_OFFSET": "0", "TILE_COL_OFFSET": "0", "ENVI_RPC_EMULATION": "0"}
_RPC_ENDS = ("_OFF", "_SCALE", "_COEFF")


def wkt_of(crs: Any) -> str | None:
    """A CRS, in any form that names one, as WKT; None if it is none that GDAL knows."""
    with offline() as rasterio, contextlib.suppress(ValueError):
        if isinstance(crs, str):
            # Not from_user_input, which would fetch a URL.
            crs = rasterio.CRS.from_epsg(crs) if crs.isdigit() else rasterio.CRS.from_wkt(crs)
        is_known = crs and not crs.to_wkt().startswith('LOCAL_CS["Arbitrary"')
        return str(crs.to_wkt()) if is_known else None
    return None


def crs_name(wkt: str) -> str:
    with offline() as rasterio:
        code = rasterio.CRS.from_wkt(wkt).to_epsg()
    return f"EPSG:{code}" if code else wkt.split('"')[1]


def place_of(dataset: Any) -> Place | None:
    """Where GDAL says that an open dataset is."""
    transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
    points, points_crs = ([], None) if transform else dataset.gcps
    if points and not points_crs and dataset.driver == "ENVI":
        points_crs = "4326"  # ENVI's geo points are latitudes and longitudes.
    rpcs = dataset.tags(ns="RPC")
    place = Place(
        wkt_of(points_crs or dataset.crs),
        transform and [value + 0.0 for value in transform],
        [(point.row, point.col, point.x, point.y, point.z or 0.0) for point in points],
        {key: text for key, text in rpcs.items() if key.endswith(_RPC_ENDS) or "ERR_" in key},
    )
    return place if place.crs or place.transform or place.points or place.rpcs else None


def _read(files: Mapping[str, bytes]) -> Place | None:
    """The place of the first of these files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(OSError, ValueError):
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        with opened(Path(folder, next(iter(files)))) as dataset:
            return place_of(dataset)
    return None


def _written(place: Place, driver: str, name: str) -> bytes:
    """The file of this name, of those that GDAL writes for one pixel at a place."""
    with (
        tempfile.TemporaryDirectory() as folder,
        offline(GDAL_PAM_ENABLED=False) as rasterio,
        quietly(),
    ):
        with rasterio.open(Path(folder, "pixel"), "w", driver=driver, **_ONE_PIXEL) as dataset:
            crs = rasterio.CRS.from_wkt(place.crs) if place.crs else rasterio.CRS()
            if place.points:
                dataset.gcps = [rasterio.control.GroundControlPoint(*p) for p in place.points], crs
            elif crs:
                dataset.crs = crs
            if place.transform:
                dataset.transform = rasterio.Affine.from_gdal(*place.transform)
            if place.rpcs:
                dataset.update_tags(
                    ns="RPC", **place.rpcs | (_ENVI_RPC if driver == "ENVI" else {})
                )
        return Path(folder, name).read_bytes()


def place_in_tags(tags: Mapping[str, Any]) -> Place | None:
    return _read({"pixel.tif": geotiff.one_pixel(tags)}) if tags else None


def place_in_fields(fields: Mapping[str, Any]) -> Place | None:
    own = {key: fields[key] for key in envi_header.PLACE_FIELDS if key in fields}
    text = envi_header.compose(_ENVI_LAYOUT | own)
    return _read({"pixel": bytes(2), "pixel.hdr": text.encode(errors="replace")}) if own else None


def own_place(header: Header) -> Place | None:
    """The place that a header's own tags or fields give, with no regard to sidecars."""
    return place_in_tags(header.geotiff) or place_in_fields(header.envi)


def _is_same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    with offline() as rasterio:
        one, other = map(rasterio.CRS.from_wkt, (first, second))
        # Formats rename a system, and GDAL then no longer finds it the same.
        return bool(one == other or (one.to_dict() and one.to_dict() == other.to_dict()))


def _are_close(first: Any, second: Any) -> bool:
    one, other = (np.array(values or (), float) for values in (first, second))
    return one.shape == other.shape and bool(np.allclose(one, other, 1e-10, 1e-14))


def _rpc_numbers(place: Place) -> list[str]:
    # A number in an _RPC.TXT file is followed by its unit.
    texts = (place.rpcs[key] for key in sorted(place.rpcs) if key.endswith(_RPC_ENDS))
    return [word for text in texts for word in text.split() if not word.isalpha()]


def differences(wanted: Place, found: Place | None) -> list[str]:
    """The parts of a place that another does not give, in words."""
    found, lost = found or Place(), []
    if not _is_same_crs(wanted.crs, found.crs):
        lost.append("the CRS")
    if not _are_close(wanted.transform, found.transform):
        is_sheared = wanted.transform and (wanted.transform[2] or wanted.transform[4])
        lost.append("the sheared transform" if is_sheared else "the transform")
    if not _are_close([p[:4] for p in wanted.points], [p[:4] for p in found.points]):
        lost.append("the control points")
    elif not _are_close(wanted.points, found.points):
        lost.append("the control points' heights")
    return lost + ["the RPC model"] * (not _are_close(_rpc_numbers(wanted), _rpc_numbers(found)))


def _tags_for(place: Place) -> dict[str, Any]:
    return geotiff.tags_in(io.BytesIO(_written(place, "GTiff", "pixel")))


def _fields_for(place: Place) -> dict[str, Any]:
    fields = envi_header.parse(_written(replace(place, points=()), "ENVI", "pixel.hdr").decode())
    fields = {key: fields[key] for key in envi_header.PLACE_FIELDS if key in fields}
    if place.points:
        # GDAL would round these, and would take any coordinates for latitudes and longitudes.
        fields = {key: value for key, value in fields.items() if key == "rpc info"}
        if not place.crs or place.crs.startswith("GEOG"):
            ties = [(column + 1, row + 1, y, x) for row, column, x, y, _ in place.points]
            fields["geo points"] = [repr(value) for tie in ties for value in tie]
    elif "map info" in fields:
        # GDAL calls every foot "Feet", which it reads as the international one over the WKT's.
        unitless = fields | {"map info": [w for w in fields["map info"] if w != "units=Feet"]}
        fields = unitless if differences(place, place_in_fields(fields)) else fields
        if not _are_close(place.transform, (place_in_fields(fields) or Place()).transform):
            del fields["map info"]  # No place is better than a wrong one.
    return fields


@functools.lru_cache(64)
def _spelling(kind: str, key: str) -> tuple[dict[str, Any], list[str]]:
    fields, own = json.loads(key)
    place = Place(**fields)
    read, write = (place_in_tags, _tags_for) if kind == "tiff" else (place_in_fields, _fields_for)
    if own and not differences(place, read(own)):
        return own, []
    written = write(place)
    return written, differences(place, read(written))


def spelling(kind: str, header: Header) -> tuple[dict[str, Any], list[str]]:
    """A header's place as TIFF tags or ENVI fields, and the parts of it that they cannot say."""
    fields = {key: header.envi[key] for key in envi_header.PLACE_FIELDS if key in header.envi}
    own = header.geotiff if kind == "tiff" else fields
    return _spelling(kind, json.dumps([asdict(header.place), own])) if header.place else (own, [])
