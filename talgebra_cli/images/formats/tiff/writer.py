"""Images as TIFF files, with all that the header carries."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.bands import joined
from talgebra_cli.images.formats.exif import TEXT_TAGS
from talgebra_cli.images.formats.tiff import exif_tags, geotiff, stacks, tags
from talgebra_cli.images.formats.tiff.geotiff import Tag
from talgebra_cli.images.gdal import metadata
from talgebra_cli.images.gdal.place import spelling
from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import Pixels, Raster

_TILE = 256
_STREAMED_BYTES = 2**25
# Classic TIFF ends at 4 GiB; tile padding and incompressible data need some room.
_BIGTIFF_BYTES = 3.5 * 2**30
_COLOUR_BANDS = {"rgb": 3, "lab": 3, "cmyk": 4}
_MASK, _BITS, _DESCRIPTION, _SOFTWARE = 4, 258, 270, 305
_DEFLATE = {"compression": "zlib", "compressionargs": {"level": 1}}


def also_keeps(header: Header) -> list[str]:
    return ["stack"] * stacks.is_calibrated(header)


def _tag_options(header: Header, is_bigtiff: bool) -> dict[str, Any]:
    """The metadata, as tifffile takes it."""
    codes = TEXT_TAGS
    texts: dict[int, bytes | None] = {
        codes[n]: text.encode() for _, n, text in header.items if n in codes
    }
    items = [item for item in header.items if item[1] not in codes]
    texts[tags.GDAL_METADATA] = metadata.compose(replace(header, items=items))
    if header.nodata is not None:
        texts[tags.GDAL_NODATA] = repr(header.nodata).encode()
    listed: list[Tag] = (
        exif_tags.page_tags(header.exif, is_bigtiff=is_bigtiff) if header.exif else []
    )
    listed += geotiff.as_extra_tags(spelling("tiff", header)[0])
    listed += [(code, "s", 0, text, True) for code, text in texts.items() if text]
    if header.orientation:
        listed.append((tags.ORIENTATION, "H", 1, header.orientation, True))
    if header.xmp:
        listed.append((tags.XMP, "B", len(header.xmp), header.xmp, True))
    by_code = {tag[0]: tag for tag in listed}
    # tifffile insists on writing these two itself.
    description, software = (by_code.pop(code, [None] * 4)[3] for code in (_DESCRIPTION, _SOFTWARE))
    options = {"extratags": list(by_code.values()), "description": description, "metadata": None}
    options |= {"software": software or False, "iccprofile": header.icc}
    if header.resolution and max(header.resolution) < 2**32:
        options["resolution"], options["resolutionunit"] = (
            tuple(header.resolution[:2]),
            int(header.resolution[2]),
        )
    return options


def _colour_options(header: Header) -> dict[str, Any]:
    """How tifffile is to label the pixels, so that other programs see the same bands."""
    sense = header.photometric or (
        "rgb" if len(header.bands) == 3 and header.dtype == "uint8" else "grey"
    )
    if len(header.bands) < _COLOUR_BANDS.get(sense, 1):
        sense = "grey"
    extras = ["unspecified"] * (len(header.bands) - _COLOUR_BANDS.get(sense, 1))
    if header.alpha:
        extras.append("assocalpha" if header.alpha == "premultiplied" else "unassalpha")
    return {
        "photometric": tags.PHOTOMETRICS[sense],
        "planarconfig": "contig" if header.channels > 1 else None,
        "extrasamples": extras or None,
    }


def _stored_dtype(header: Header) -> np.dtype:
    """The samples' type in the file. Lab's signed a* and b* are stored in the lightness's."""
    if header.photometric == "lab" and header.maximum:
        return np.min_scalar_type(header.maximum)
    return np.dtype(header.dtype)


def _packed_bits(header: Header) -> int | None:
    """The bits of a sample, if they are fewer than its type's."""
    bits, dtype = (header.maximum or 0).bit_length(), _stored_dtype(header)
    return bits if dtype.kind == "u" and 0 < bits < 8 * dtype.itemsize else None


def _tile(header: Header, channels: int) -> tuple[int, ...]:
    tile = [min(_TILE, -(-size // 16) * 16) for size in (header.rows, header.columns)]
    while channels * tile[0] * tile[1] > 2**22 and max(tile) > 64:
        tile = [max(side // 32 * 16, 16) for side in tile]
    return tuple(tile)


def _write_planes(
    tiff: Any,
    header: Header,
    readers: Sequence[Callable[[Window], Array]],
    shape: Sequence[int],
    options: dict[str, Any],
) -> None:
    """Write what each reader gives as one page, or as one plane of a planar page."""
    dtype, bits = _stored_dtype(header), _packed_bits(header)
    channels = math.prod(shape) // (len(readers) * header.rows * header.columns)
    # ImageJ reads no tiles.
    is_imagej = header.stack is not None and header.stack.kind == "imagej"
    tile = _tile(header, channels) if header.nbytes > _STREAMED_BYTES and not is_imagej else None
    windows = header.tiles(*tile) if tile else [header.whole]
    blocks: Iterator[Any] = (read(w).astype(dtype, copy=False) for read in readers for w in windows)
    if header.is_compressed:
        options = (
            options
            | _DEFLATE
            | {"predictor": dtype.kind != "f" and dtype.itemsize < 8 and not bits}
        )
    if bits:
        # tifffile cannot both pack and compress, and takes finished blocks only as compressed ones.
        # The depth and the compression are put right afterwards.
        blocks = (_packed(block, bits, tile) for block in blocks)
        blocks = (zlib.compress(block, 1) for block in blocks) if header.is_compressed else blocks
        options = options | _DEFLATE | ({} if tile else {"rowsperstrip": header.rows})
    elif not tile and (len(readers) == 1 or header.nbytes <= _STREAMED_BYTES):
        whole = np.stack(list(blocks)) if len(readers) > 1 else next(blocks)
        tiff.write(whole.reshape(shape), maxworkers=1, **options)
        return
    else:
        blocks = (block if channels > 1 else block[..., 0] for block in blocks)
    tiff.write(blocks, shape=tuple(shape), dtype=dtype, tile=tile, maxworkers=1, **options)


def _packed(block: Array, bits: int, tile: tuple[int, ...] | None) -> bytes:
    rows, columns = tile or block.shape[:2]
    block = np.pad(block, ((0, rows - block.shape[0]), (0, columns - block.shape[1]), (0, 0)))
    # Each sample's low bits, highest first; every row ends on a whole byte.
    digits = np.unpackbits(
        block.astype(block.dtype.newbyteorder(">"))[..., None].view(np.uint8), -1
    )
    return np.packbits(digits[..., -bits:].reshape(rows, -1), 1).tobytes()


def _write_stack(tiff: Any, raster: Raster, options: dict[str, Any]) -> None:
    header = raster.header
    stack, description, extra_tags = stacks.described(header)
    is_planar = stack.samples > 1 and stack.extras.get("is_planar")
    width = 1 if is_planar else stack.samples

    def reader(first: int) -> Callable[[Window], Array]:
        if by_plane := raster.read_channel:
            return lambda w: np.dstack([by_plane(w, first + s).samples for s in range(width)])
        return lambda window: raster.read(window).channels()[..., first : first + width]

    pages, size = math.prod(stack.sizes), (header.rows, header.columns)
    shape = (pages, stack.samples, *size) if is_planar else (pages, *size, *[width] * (width > 1))
    if pages > 1 or stack.samples == 1:
        is_rgb = stack.samples > 1 and stack.extras.get("is_rgb")
        sense = "white-is-zero" if header.photometric == "white-is-zero" else "grey"
        options |= {
            "photometric": tags.PHOTOMETRICS["rgb" if is_rgb else sense],
            "extrasamples": None,
        }
    options["planarconfig"] = "separate" if is_planar else "contig" if width > 1 else None
    colours = np.array(stack.extras.get("colormap", ()), np.uint16)
    if header.dtype[0] == "u" and colours.size == 3 * 256 ** np.dtype(header.dtype).itemsize:
        options |= {"photometric": "palette", "colormap": colours}
    if "resolution" in stack.extras:
        options |= {
            "resolution": tuple(
                (top / bottom / stack.reduction) if stack.reduction > 1 else (top, bottom)
                for top, bottom in stack.extras["resolution"]
            ),
            "resolutionunit": 1,
        }
    options |= {
        "description": description.encode(),
        "extratags": [*options["extratags"], *extra_tags],
    }
    _write_planes(tiff, header, list(map(reader, range(0, header.channels, width))), shape, options)


def _write_image(tiff: Any, raster: Raster, is_bigtiff: bool) -> None:
    """Write an image's pages and its mask."""
    header, size = raster.header, raster.header.shape[:2]
    options = _tag_options(header, is_bigtiff) | _colour_options(header)
    if stacks.fits(header):
        _write_stack(tiff, raster, options)
    else:
        shape = (*size, *[header.channels] * (header.channels > 1))
        _write_planes(tiff, header, [lambda window: raster.read(window).channels()], shape, options)
    if header.has_mask:
        options = {"photometric": _MASK, "subfiletype": _MASK, "metadata": None, "software": False}
        mask = replace(
            header, dtype="bool", maximum=None, photometric=None, is_compressed=False, stack=None
        )
        _write_planes(
            tiff, mask, [lambda window: _mask(raster.read(window))], size, options | _DEFLATE
        )


def _mask(pixels: Pixels) -> Array:
    assert pixels.mask is not None
    return np.asarray(pixels.mask.all(axis=2, keepdims=True))


def _finish(path: Path, headers: Sequence[Header]) -> None:
    """Add what tifffile cannot write: EXIF's directories, and the tags of packed samples."""
    import tifffile

    with tifffile.TiffFile(path, mode="r+") as tiff:
        pages = [page for page in (each.aspage() for each in tiff.pages) if not page.is_mask]
        # One image may have many pages, but of several images each has one.
        for index, page in enumerate(pages):
            header = headers[min(index, len(headers) - 1)]
            if header.exif:
                exif_tags.add_directories(page, header.exif)
            if bits := _packed_bits(header):
                page.tags[_BITS].overwrite((bits,) * page.samplesperpixel)
                if not header.is_compressed:
                    page.tags["Compression"].overwrite(1)


def write_pages(rasters: Iterable[Raster], path: Path, size: int) -> None:
    """Write images one after another. `size` is about their bytes in all."""
    import tifffile

    headers, is_bigtiff = [], size > _BIGTIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_bigtiff, byteorder="<", ome=False) as tiff:
        for raster in map(joined, rasters):
            _write_image(tiff, raster, is_bigtiff)
            headers.append(raster.header)
    if any(header.exif or _packed_bits(header) for header in headers):
        _finish(path, headers)


def write_tiff(raster: Raster, paths: Sequence[Path]) -> None:
    write_pages([raster], paths[0], raster.header.nbytes)
