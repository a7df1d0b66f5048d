"""What is kept beside a picture: a world file, a .prj, and GDAL's .aux.xml and .msk."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from talgebra_cli.images import gdal_metadata
from talgebra_cli.images.formats.tiff.reader import open_tiff
from talgebra_cli.images.model import FileError, Pixels, Raster, ReadOptions, Window
from talgebra_cli.images.nodata import as_sample
from talgebra_cli.images.place import geotiff
from talgebra_cli.images.place.placement import Placement, parse_crs
from talgebra_cli.text import decode_text


def _world_file(path: Path) -> Path | None:
    suffix = path.suffix.lower()
    endings = [suffix[:2] + suffix[-1:] + "w", suffix + "w", ".wld"] if len(suffix) > 2 else []
    names = (path.with_suffix(case(end)) for end in endings for case in (str.lower, str.upper))
    return next((name for name in names if name.is_file()), None)


def _numbers(path: Path) -> list[float]:
    return [float(word.replace(",", ".")) for word in decode_text(path.read_bytes()).split()]


def _with_mask_file(raster: Raster, path: Path) -> Raster:
    mask, header = open_tiff(path, ReadOptions()), raster.header
    if mask.header.shape[:2] != header.shape[:2]:
        raise FileError(f"the mask {path} is not of its image's size; remove it or make it again")
    depth = len(header.bands) if len(mask.header.bands) >= len(header.bands) else 1

    def read(window: Window) -> Pixels:
        return raster.read(window)._replace(mask=mask.read(window).samples[..., :depth] != 0)

    masked = replace(header, has_mask=True)
    return replace(raster, header=masked, read=read, files=[*raster.files, path])


def with_sidecars(raster: Raster, path: Path) -> Raster:
    if (mask := path.with_name(f"{path.name}.msk")).is_file() and not raster.header.has_mask:
        raster = _with_mask_file(raster, mask)
    header, files = raster.header, list(raster.files)
    transform = wkt = None
    try:
        if (auxiliary := path.with_name(f"{path.name}.aux.xml")).is_file():
            files.append(auxiliary)
            root = ElementTree.fromstring(auxiliary.read_bytes())
            wkt = root.findtext("SRS")
            if text := root.findtext("GeoTransform"):
                transform = [float(word) for word in text.split(",")]
            entries = {entry.get("band"): entry for entry in root.iter("PAMRasterBand")}
            bands = list(header.bands)
            for index, band in enumerate(bands):
                if (entry := entries.get(str(index + 1))) is not None:
                    nodata = as_sample(entry.findtext("NoDataValue"), header.dtype)
                    bands[index] = replace(band, nodata=band.nodata if nodata is None else nodata)
            header = replace(header, bands=tuple(bands))
            header = gdal_metadata.with_entries(header, gdal_metadata.sidecar_entries(root))
        if not header.is_georeferenced:
            if transform is None and (world := _world_file(path)):
                files.append(world)
                across, skew_y, skew_x, down, x, y = _numbers(world)
                # A world file places the first pixel's centre.
                corner = x - (across + skew_x) / 2, y - (skew_y + down) / 2
                transform = [corner[0], across, skew_x, corner[1], skew_y, down]
            if transform and not wkt and (projection := path.with_suffix(".prj")).is_file():
                files.append(projection)
                wkt = decode_text(projection.read_bytes(), "cp1252")
            placement = Placement(transform, crs=parse_crs(wkt) if wkt else None)
            header = replace(header, geotiff=geotiff.from_placement(placement))
    except (ValueError, LookupError, ElementTree.ParseError):
        return replace(raster, notes=[*raster.notes, f"ignored the malformed {files[-1].name}"])
    return replace(raster, header=header, files=files)
