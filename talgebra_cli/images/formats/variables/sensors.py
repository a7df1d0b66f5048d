"""The published layouts of the imaging spectrometers EMIT, NEON and PRISMA.

Each function of `SENSORS` returns None for a file that is not its sensor's.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.images.formats.axes import array_header
from talgebra_cli.images.formats.variables.attributes import (
    floats,
    number_attribute,
    text_attribute,
    texts_of,
    with_band_values,
    with_cf_attributes,
    with_good_band_flags,
    with_items,
)
from talgebra_cli.images.formats.variables.georeferencing import with_geolocation
from talgebra_cli.images.formats.variables.layout import Layout
from talgebra_cli.images.formats.variables.stores import Attributes, Store, Variable
from talgebra_cli.images.gdal.place import place_in_fields, wkt_of
from talgebra_cli.images.header import Band, Header, Place
from talgebra_cli.images.model import ReadOptions

# The cubes of an EMIT product, in order of preference.
_EMIT_CUBES = ("reflectance", "radiance", "reflectance_uncertainty")

_PRISMA_CUBE = re.compile(
    r"HDFEOS/SWATHS/PRS_L(?P<level>1|2[BCD])_H(?P<registration>[CR])[OC]"
    r"/Data Fields/(?P<spectrometer>VNIR|SWIR)_Cube"
)
_PRISMA_MAP_LEVEL = "2D"  # The level that is resampled to a map grid.
_PRISMA_PIXEL_METRES = 30  # Fixed by the product: the side of that grid's pixels.
_PRISMA_MAX_COUNT = 65535  # Fixed by the product: level 2 spreads its range over 0 to this.


def _cube_header(path: Path, cube: Variable, axes: tuple[str, ...]) -> tuple[Header, list[int]]:
    """The header of a cube with these axes, and its permutation to (rows, columns, bands)."""
    header, order = array_header(path, "hdf5", cube.shape, cube.dtype, ReadOptions(axes=axes))
    header = replace(header, wavelength_units="nm")
    return with_cf_attributes(header, cube), order


def emit(path: Path, store: Store) -> Layout | None:
    """EMIT's reflectance or radiance: a swath of downtrack x crosstrack x bands."""
    cube_name = next((name for name in _EMIT_CUBES if name in store.variables), None)
    wavelengths = store.variables.get("sensor_band_parameters/wavelengths")
    if cube_name is None or wavelengths is None or len(store.variables[cube_name].shape) != 3:
        return None
    header, order = _cube_header(path, store.variables[cube_name], ("rows", "cols", "bands"))
    if len(header.bands) != wavelengths.size:
        return None
    header = with_band_values(header, "wavelength", floats(wavelengths))
    widths = store.variables.get("sensor_band_parameters/fwhm")
    header = with_band_values(header, "fwhm", floats(widths))
    flags = store.variables.get("sensor_band_parameters/good_wavelengths")
    header = with_good_band_flags(header, floats(flags))
    # The file's own geotransform is that of its map grid, to which the swath is not resampled.
    header = with_geolocation(
        header, store.variables.get("location/lat"), store.variables.get("location/lon")
    )
    header = with_items(header, store.attrs)
    return Layout([cube_name], order, header, notes=["read as an EMIT swath"])


def _neon_place(store: Store, metadata_group: str) -> Place | None:
    """The place in NEON's Map_Info, which is ENVI's 'map info', with the CRS of its EPSG code."""
    map_info = store.variables.get(f"{metadata_group}/Coordinate_System/Map_Info")
    if map_info is None:
        return None
    entries = texts_of(map_info.values())[0].strip("{} ").split(",")
    place = place_in_fields({"map info": [entry.strip() for entry in entries]})
    epsg_code = store.variables.get(f"{metadata_group}/Coordinate_System/EPSG Code")
    if place and epsg_code is not None:
        crs = wkt_of(texts_of(epsg_code.values())[0].strip())
        return replace(place, crs=crs or place.crs)
    return place


def neon(path: Path, store: Store) -> Layout | None:
    """NEON's reflectance: rows x columns x bands, under its site's name."""
    names = [name for name in store.variables if name.endswith("/Reflectance/Reflectance_Data")]
    if len(names) != 1 or len(store.variables[names[0]].shape) != 3:
        return None
    cube = store.variables[names[0]]
    metadata_group = names[0].removesuffix("Reflectance_Data") + "Metadata"
    header, order = _cube_header(path, cube, ("rows", "cols", "bands"))
    wavelengths = floats(store.variables.get(f"{metadata_group}/Spectral_Data/Wavelength"))
    header = with_band_values(header, "wavelength", wavelengths)
    # Each is the least and the greatest wavelength, in nm, of a range that water vapour absorbs.
    vapour_windows = [
        window for name, window in cube.group_attrs.items() if name.startswith("Band_Window_")
    ]
    flags = [
        not any(window[0] <= wavelength <= window[1] for window in vapour_windows)
        for wavelength in wavelengths
    ]
    header = with_good_band_flags(header, flags)
    widths = floats(store.variables.get(f"{metadata_group}/Spectral_Data/FWHM"))
    header = with_band_values(header, "fwhm", widths)
    if divisor := number_attribute(cube.attrs, "Scale_Factor"):
        header = with_band_values(header, "scale", [1 / divisor] * len(header.bands))
    header = replace(header, place=_neon_place(store, metadata_group))
    return Layout(names, order, header, notes=["read as NEON reflectance"])


def _prisma_calibration(attrs: Attributes, spectrometer: str) -> tuple[float | None, float | None]:
    """The scale and offset from counts to physical values. `spectrometer` is Vnir or Swir."""
    low = number_attribute(attrs, f"L2Scale{spectrometer}Min")
    high = number_attribute(attrs, f"L2Scale{spectrometer}Max")
    if low is not None and high is not None:
        return (high - low) / _PRISMA_MAX_COUNT, low
    if divisor := number_attribute(attrs, f"ScaleFactor_{spectrometer}"):
        subtrahend = number_attribute(attrs, f"Offset_{spectrometer}") or 0.0
        return 1 / divisor, 0 - subtrahend  # Negation would make -0.0 of zero.
    return None, None


def _prisma_bands(attrs: Attributes, spectrometer: str, level: str) -> list[Band]:
    """One spectrometer's bands as stored, from the longest wavelength down."""
    scale, offset = _prisma_calibration(attrs, spectrometer)
    centres = floats(attrs[f"List_Cw_{spectrometer}"])
    widths = floats(attrs.get(f"List_Fwhm_{spectrometer}", np.zeros(len(centres))))
    flags = attrs.get(f"List_Cw_{spectrometer}_Flags", centres)
    return [
        Band(
            # A map product is zero around its swath.
            nodata=0 if level == _PRISMA_MAP_LEVEL else None,
            scale=scale,
            offset=offset,
            wavelength=centre,
            fwhm=width or None,
            role=None if centre and is_good else "bad",
        )
        for centre, width, is_good in zip(centres, widths, flags, strict=True)
    ]


def _prisma_place(attrs: Attributes) -> Place | None:
    """A map product's grid, from the centre of its upper left pixel."""
    if "Product_ULcorner_easting" not in attrs:
        return None
    easting = float(np.ravel(attrs["Product_ULcorner_easting"])[0])
    northing = float(np.ravel(attrs["Product_ULcorner_northing"])[0])
    size = _PRISMA_PIXEL_METRES
    transform = [easting - size / 2, size, 0.0, northing + size / 2, 0.0, -size]
    return Place(wkt_of(text_attribute(attrs, "Epsg_Code")), transform)


def _prisma_cubes(store: Store) -> list[re.Match[str]]:
    """Match the paths of the cubes to read against `_PRISMA_CUBE`; VNIR comes first."""
    cubes = [match for name in store.variables if (match := _PRISMA_CUBE.fullmatch(name))]
    # Level 1 has both cubes twice: co-registered, and not.
    coregistered = [cube for cube in cubes if cube["registration"] == "C"]
    return sorted(coregistered or cubes, key=lambda cube: cube["spectrometer"] != "VNIR")


def prisma(path: Path, store: Store) -> Layout | None:
    """PRISMA's VNIR and SWIR cubes of rows x bands x columns, as one by ascending wavelength."""
    cubes = _prisma_cubes(store)
    if not cubes or "List_Cw_Vnir" not in store.attrs:
        return None
    names = [cube.group() for cube in cubes]
    spectrometers = [cube["spectrometer"] for cube in cubes]
    level = cubes[0]["level"]
    header, order = _cube_header(path, store.variables[names[0]], ("rows", "bands", "cols"))
    bands: list[Band] = []
    for spectrometer in spectrometers:
        bands += reversed(_prisma_bands(store.attrs, spectrometer.title(), level))
    if len(bands) != sum(store.variables[name].shape[1] for name in names):
        raise ValueError("its lists of wavelengths do not fit its cubes")
    header = replace(header, bands=tuple(bands), band_shape=None)
    if level == _PRISMA_MAP_LEVEL:
        header = replace(header, place=_prisma_place(store.attrs))
    else:
        group = names[0].partition("Data Fields")[0] + "Geolocation Fields"
        suffix = f"_{spectrometers[0]}" if level == "1" else ""
        latitude = store.variables.get(f"{group}/Latitude{suffix}")
        longitude = store.variables.get(f"{group}/Longitude{suffix}")
        header = with_geolocation(header, latitude, longitude)
    note = f"read as PRISMA level {level}: {' and '.join(spectrometers)}, by ascending wavelength"
    return Layout(names, order, with_items(header, store.attrs), notes=[note], flips_bands=True)


SENSORS = (emit, neon, prisma)
