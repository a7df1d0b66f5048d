"""The published layouts of EMIT, NEON and PRISMA. Each gives None for a file of another."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from talgebra_cli.images.formats.axes import array_header
from talgebra_cli.images.formats.variables.layout import (
    Attributes,
    Layout,
    attribute,
    floats,
    number,
    texts_of,
    with_attributes,
    with_geolocation,
    with_items,
    with_values,
)
from talgebra_cli.images.formats.variables.stores import Store, Variable
from talgebra_cli.images.gdal.place import place_in_fields, wkt_of
from talgebra_cli.images.header import Band, Header, Place
from talgebra_cli.images.model import ReadOptions

_PRISMA_CUBE = re.compile(r"HDFEOS/SWATHS/PRS_L(1|2[BCD])_H([CR])[OC]/Data Fields/(VNIR|SWIR)_Cube")
_PRISMA_PIXEL_METRES = 30


def _cube_header(path: Path, cube: Variable, *axes: str) -> tuple[Header, list[int]]:
    header, order = array_header(path, "hdf5", cube.shape, cube.dtype, ReadOptions(axes=axes))
    header = replace(header, wavelength_units="nm")
    return with_attributes(header, cube), order


def emit(path: Path, store: Store) -> Layout | None:
    """EMIT's reflectance or radiance: a swath of downtrack x crosstrack x bands."""
    names = [
        name
        for name in ("reflectance", "radiance", "reflectance_uncertainty")
        if name in store.variables
    ]
    lists = {
        n.removeprefix("sensor_band_parameters/"): d for n, d in store.variables.items() if "/" in n
    }
    if not names or "wavelengths" not in lists or len(store.variables[names[0]].shape) != 3:
        return None
    cube = store.variables[names[0]]
    header, order = _cube_header(path, cube, "rows", "cols", "bands")
    if len(header.bands) != lists["wavelengths"].size:
        return None
    header = with_values(header, "wavelength", floats(lists["wavelengths"]))
    header = with_values(header, "fwhm", floats(lists.get("fwhm")))
    good = floats(lists.get("good_wavelengths"))
    header = with_values(header, "role", [None if flag else "bad" for flag in good])
    # The file's own geotransform is that of its map grid, to which the swath is not resampled.
    header = with_geolocation(
        header, store.variables.get("location/lat"), store.variables.get("location/lon")
    )
    return Layout(names[:1], order, with_items(header, store.attrs), ["read as an EMIT swath"])


def neon(path: Path, store: Store) -> Layout | None:
    """NEON's reflectance: rows x columns x bands, under its site's name."""
    names = [name for name in store.variables if name.endswith("/Reflectance/Reflectance_Data")]
    if len(names) != 1 or len(store.variables[names[0]].shape) != 3:
        return None
    cube = store.variables[names[0]]
    about = names[0].removesuffix("Reflectance_Data") + "Metadata/"
    lists = {n.removeprefix(about): d for n, d in store.variables.items() if n.startswith(about)}
    header, order = _cube_header(path, cube, "rows", "cols", "bands")
    wavelengths = floats(lists.get("Spectral_Data/Wavelength"))
    windows = [w for name, w in cube.group.items() if name.startswith("Band_Window_")]
    roles = ["bad" if any(w[0] <= nm <= w[1] for w in windows) else None for nm in wavelengths]
    header = with_values(with_values(header, "wavelength", wavelengths), "role", roles)
    header = with_values(header, "fwhm", floats(lists.get("Spectral_Data/FWHM")))
    if divisor := number(cube.attrs, "Scale_Factor"):
        header = with_values(header, "scale", [1 / divisor] * len(header.bands))
    if (info := lists.get("Coordinate_System/Map_Info")) is not None:
        words = [word.strip() for word in texts_of(info.values())[0].strip("{} ").split(",")]
        place = place_in_fields({"map info": words})
        if place and (code := lists.get("Coordinate_System/EPSG Code")) is not None:
            place = replace(place, crs=wkt_of(texts_of(code.values())[0].strip()) or place.crs)
        header = replace(header, place=place)
    return Layout(names, order, header, ["read as NEON reflectance"])


def _prisma_bands(attrs: Attributes, spectrometer: str, level: str) -> list[Band]:
    """One spectrometer's bands as stored, from the longest wavelength down."""
    low, high = (number(attrs, f"L2Scale{spectrometer}{end}") for end in ("Min", "Max"))
    scale = offset = None
    if low is not None and high is not None:
        scale, offset = (high - low) / 65535, low
    elif divisor := number(attrs, f"ScaleFactor_{spectrometer}"):
        scale, offset = 1 / divisor, 0 - (number(attrs, f"Offset_{spectrometer}") or 0.0)
    centres = floats(attrs[f"List_Cw_{spectrometer}"])
    widths = floats(attrs.get(f"List_Fwhm_{spectrometer}", np.zeros(len(centres))))
    flags = attrs.get(f"List_Cw_{spectrometer}_Flags", centres)
    # A map product is zero around its swath.
    band = Band(nodata=0 if level == "2D" else None, scale=scale, offset=offset)
    return [
        replace(
            band, wavelength=centre, fwhm=width or None, role=None if centre and flag else "bad"
        )
        for centre, width, flag in zip(centres, widths, flags, strict=True)
    ]


def _prisma_place(attrs: Attributes) -> Place | None:
    """A map product's grid, from the centres of its corner pixels."""
    if "Product_ULcorner_easting" not in attrs:
        return None
    left, top = (
        float(np.ravel(attrs[f"Product_ULcorner_{a}"])[0]) for a in ("easting", "northing")
    )
    size = _PRISMA_PIXEL_METRES
    transform = [left - size / 2, size, 0.0, top + size / 2, 0.0, -size]
    return Place(wkt_of(attribute(attrs, "Epsg_Code")), transform)


def prisma(path: Path, store: Store) -> Layout | None:
    """PRISMA's VNIR and SWIR cubes of rows x bands x columns, as one by ascending wavelength."""
    found = [match for name in store.variables if (match := _PRISMA_CUBE.fullmatch(name))]
    # Level 1 has both cubes twice: co-registered, and not.
    found = [match for match in found if match[2] == min(other[2] for other in found)]
    found.sort(key=lambda match: match[3] != "VNIR")
    if not found or "List_Cw_Vnir" not in store.attrs:
        return None
    cube, level = store.variables[found[0][0]], found[0][1]
    header, order = _cube_header(path, cube, "rows", "bands", "cols")
    bands = [b for m in found for b in _prisma_bands(store.attrs, m[3].title(), level)[::-1]]
    if len(bands) != sum(store.variables[match[0]].shape[1] for match in found):
        raise ValueError("its lists of wavelengths do not fit its cubes")
    names = [match[0] for match in found]
    header = replace(header, bands=tuple(bands), band_shape=None)
    if level == "2D":
        header = replace(header, place=_prisma_place(store.attrs))
    else:
        where = names[0].partition("Data Fields")[0] + "Geolocation Fields/"
        end = f"_{found[0][3]}" if level == "1" else ""
        grids = (store.variables.get(f"{where}{name}{end}") for name in ("Latitude", "Longitude"))
        header = with_geolocation(header, *grids)
    note = (
        f"read as PRISMA level {level}: {' and '.join(m[3] for m in found)}, by ascending "
        "wavelength"
    )
    return Layout(names, order, with_items(header, store.attrs), [note], flips_bands=True)


SENSORS = (emit, neon, prisma)
