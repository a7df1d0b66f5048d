"""How GDAL is set up. Nothing here imports numpy."""

import importlib.util
import os
from pathlib import Path

# Web services, and catalogues whose members GDAL would open unchecked.
WEB_DRIVERS = (
    *("HTTP", "WMS", "WMTS", "WCS", "OGCAPI", "DAAS", "EEDA", "EEDAI", "PLMOSAIC", "PLSCENES"),
    *("NGW", "PostGISRaster", "GeoRaster", "STACIT", "STACTA", "GTI", "KMLSUPEROVERLAY", "GDALG"),
)


def set_up_process() -> None:
    """Set GDAL up, before it starts, in a process that is ours alone."""
    os.environ["GDAL_SKIP"] = " ".join([*WEB_DRIVERS, *os.environ.get("GDAL_SKIP", "").split()])
    # GDAL's GeoTIFF code looks for the wheel's PROJ database only here, and complains aloud.
    package = importlib.util.find_spec("rasterio")
    data = Path(package.origin).with_name("proj_data") if package and package.origin else None
    if data and data.is_dir() and not os.environ.keys() & {"PROJ_DATA", "PROJ_LIB"}:
        os.environ["PROJ_DATA"] = str(data)
