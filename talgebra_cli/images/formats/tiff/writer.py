"""Images as TIFF files, with all that the header carries."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images import gdal_metadata
from talgebra_cli.images.formats.tiff import tags
from talgebra_cli.images.model import Header, Pixels, Raster
from talgebra_cli.images.place import geotiff, mapinfo

_TILE = 256
_STREAMED_BYTES = 2**25
# Classic TIFF ends at 4 GiB; tile padding and incompressible data need some room.
_BIGTIFF_BYTES = 3.5 * 2**30
_COLOUR_BANDS = {"rgb": 3, "lab": 3, "cmyk": 4}
_MASK, _DESCRIPTION = 4, 270


def georeferencing(header: Header) -> tuple[dict[str, Any], list[str]]:
    """The GeoTIFF tags, and what they cannot say."""
    if header.geotiff or not header.is_georeferenced:
        return header.geotiff, []
    placement = mapinfo.to_placement(header.envi)
    return geotiff.from_placement(placement), placement.lost


def _texts(header: Header) -> dict[int, bytes | None]:
    codes = tags.TEXT_TAGS
    return {codes[name]: value.encode() for _, name, value in header.items if name in codes}


def _extra_tags(header: Header) -> list[tuple[int, str, int, Any, bool]]:
    texts = _texts(header)
    items = [item for item in header.items if item[1] not in tags.TEXT_TAGS]
    texts[tags.GDAL_METADATA] = gdal_metadata.compose(replace(header, items=items))
    if header.nodata is not None:
        texts[tags.GDAL_NODATA] = repr(header.nodata).encode()
    texts.pop(_DESCRIPTION, None)  # tifffile insists on writing this one itself.
    extra: list[tuple[int, str, int, Any, bool]] = []
    for code, value in georeferencing(header)[0].items():
        if geotiff.TAG_TYPES[code] == "s":
            texts[int(code)] = value.encode("latin-1", "replace")
        else:
            extra.append((int(code), geotiff.TAG_TYPES[code], len(value), value, True))
    if header.orientation:
        extra.append((tags.ORIENTATION, "H", 1, header.orientation, True))
    return extra + [(code, "s", 0, text, True) for code, text in texts.items() if text]


def _page_options(header: Header) -> dict[str, Any]:
    """How tifffile is to label the pixels, so that other programs see the same bands."""
    sense = header.photometric or (
        "rgb" if len(header.bands) == 3 and header.dtype == "uint8" else "grey"
    )
    if len(header.bands) < _COLOUR_BANDS.get(sense, 1):
        sense = "grey"
    extras = ["unspecified"] * (len(header.bands) - _COLOUR_BANDS.get(sense, 1))
    if header.alpha:
        extras.append("assocalpha" if header.alpha == "premultiplied" else "unassalpha")
    bits = header.maximum.bit_length() if header.maximum else None
    options: dict[str, Any] = {
        "photometric": tags.PHOTOMETRICS[sense],
        "planarconfig": "contig" if header.channels > 1 else None,
        "extrasamples": extras or None,
        "iccprofile": header.icc,
        "extratags": _extra_tags(header),
        "description": _texts(header).get(_DESCRIPTION),
        "metadata": None,
        "software": False,
    }
    if header.resolution and max(header.resolution) < 2**32:
        options |= {
            "resolution": tuple(header.resolution[:2]),
            "resolutionunit": int(header.resolution[2]),
        }
    if bits and bits < 8 * np.dtype(header.dtype).itemsize:
        options["bitspersample"] = bits
    elif header.is_compressed:
        is_integer = np.dtype(header.dtype).kind != "f" and np.dtype(header.dtype).itemsize < 8
        options |= {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": is_integer}
    return options


def write_tiff(raster: Raster, paths: Sequence[Path]) -> None:
    write_pages([raster], paths[0], raster.header.nbytes)


def write_pages(rasters: Iterable[Raster], path: Path, size: int) -> None:
    import tifffile

    with tifffile.TiffWriter(path, bigtiff=size > _BIGTIFF_BYTES, ome=False) as tiff:
        for raster in rasters:
            _write_page(tiff, raster)


def _write_page(tiff: Any, raster: Raster) -> None:
    header = raster.header
    is_streamed = header.nbytes > _STREAMED_BYTES
    tile = [min(_TILE, -(-size // 16) * 16) for size in (header.rows, header.columns)]
    while header.channels * tile[0] * tile[1] > 2**22 and max(tile) > 64:
        tile = [max(side // 32 * 16, 16) for side in tile]

    def write(part: Callable[[Pixels], Array], channels: int, dtype: str, **options: Any) -> None:
        def read(window: tuple[slice, slice]) -> Array:
            block = part(raster.read(window))
            return block if channels > 1 else block[..., 0]

        if not is_streamed:
            tiff.write(read(header.whole), maxworkers=1, **options)
            return
        tiles: Iterator[Array] = map(read, header.tiles(*tile))
        shape = (header.rows, header.columns, *[channels] * (channels > 1))
        tiff.write(tiles, shape=shape, dtype=dtype, tile=tuple(tile), maxworkers=1, **options)

    write(Pixels.channels, header.channels, header.dtype, **_page_options(header))
    if header.has_mask:
        options = {"compression": "zlib", "metadata": None, "software": False}
        write(_mask, 1, "bool", photometric=_MASK, subfiletype=_MASK, **options)


def _mask(pixels: Pixels) -> Array:
    assert pixels.mask is not None
    return np.asarray(pixels.mask.all(axis=2, keepdims=True))
