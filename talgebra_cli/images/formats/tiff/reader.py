"""TIFF files as images. Rows and columns are a page's; every other axis becomes bands."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.bands import select_bands
from talgebra_cli.images.formats import unread
from talgebra_cli.images.formats.axes import reordered
from talgebra_cli.images.formats.tag_codes import Photometric, TagCode
from talgebra_cli.images.formats.tiff import colours, stacks, tags
from talgebra_cli.images.formats.tiff.pages import Page, PageShape
from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import (
    Caution,
    FileError,
    Pixels,
    Raster,
    ReadOptions,
    decoding,
    sample_type,
)
from talgebra_cli.images.palettes import with_palette
from talgebra_cli.images.raw import RawArray

# The first bytes of classic TIFF (*) and BigTIFF (+), in each byte order.
TIFF_STARTS = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
_RAW_PHOTO_PHOTOMETRICS = (Photometric.COLOUR_FILTER_ARRAY, Photometric.LINEAR_RAW)
# Fixed by TIFF: the values of the ExtraSamples tag that mean alpha.
_ALPHA_KINDS = {1: "premultiplied", 2: "straight"}
_NOT_ALPHA = 0  # That tag's value for any other sample.
# Words in tifffile's log which mean that it has passed over part of a file.
_SIGNS_OF_LOSS = ("invalid page offset", "corrupted", "invalid value offset", "invalid offset")
# A stack is stored as pages, and then the axes of `PageShape`. This puts them in the order of an
# image: rows, columns, pages, depth, planes, samples.
_STACK_IMAGE_ORDER = (3, 4, 0, 2, 1, 5)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a TIFF, and refuse a broken chain of pages, which tifffile would only log."""
    import tifffile

    thread = threading.get_ident()
    losses = []

    def record_loss(record: logging.LogRecord) -> bool:
        # The logger is shared with any other thread that is opening a file.
        if record.thread == thread:
            message = record.getMessage()
            if any(sign in message for sign in _SIGNS_OF_LOSS):
                losses.append(message.rpartition("> ")[2])  # Without the <repr> before it.
        return False  # Nothing of tifffile's log reaches the user.

    logger = logging.getLogger("tifffile")
    logger.addFilter(record_loss)
    with decoding(path, "TIFF"):
        try:
            with tifffile.TiffFile(path) as tiff:
                yield tiff
        finally:
            logger.removeFilter(record_loss)
        if losses:
            raise ValueError(losses[0])


def _page_size(page: Any) -> tuple[int, int]:
    shape = PageShape(*page.shaped)
    return shape.rows, shape.columns


def _ome_pages(tiff: Any, path: Path, notes: list[str]) -> list[Any]:
    """The pages of the first OME image, which may lie in several files."""
    pages = list(tiff.series[0].pages)
    missing_count = sum(page is None for page in pages)
    if missing_count:
        raise FileError(
            f"{path} belongs to an OME set with {missing_count} of its {len(pages)} planes "
            "missing; put the set's other files beside it"
        )
    if len(tiff.series) > 1:
        notes.append(f"read the first of the file's {len(tiff.series)} OME images")
    return pages


def image_pages(tiff: Any, path: Path, notes: list[str]) -> list[Any]:
    """The full-size pages: no overviews, masks or thumbnails. May add to `notes`."""
    if stacks.is_ome(tiff):
        return _ome_pages(tiff, path, notes)
    pages = [frame.aspage() for frame in tiff.pages]
    pages = [page for page in pages if not page.is_mask]
    if not pages:
        raise ValueError("it has no image")
    is_dng = False
    if pages[0].is_reduced:
        # The first page is a thumbnail, and the image may be in one of its sub-directories.
        pages += [frame.aspage() for frame in pages[0].pages or ()]
        is_dng = TagCode.DNG_VERSION in pages[0].tags
    pages = [page for page in pages if not page.is_reduced] or pages
    if is_dng or any(page.photometric in _RAW_PHOTO_PHOTOMETRICS for page in pages):
        raise FileError(unread.raw_photo(path))
    full_size = max(map(_page_size, pages), key=np.prod)
    full_pages = [page for page in pages if _page_size(page) == full_size]
    if len(full_pages) < len(pages):
        notes.append(f"passed over {len(pages) - len(full_pages)} page(s) smaller than the image")
    return full_pages


def open_tiff(path: Path, options: ReadOptions) -> Raster:
    """Open a TIFF as one image, with the samples of all its full-size pages as the bands."""
    with _opened(path) as tiff:
        notes: list[str] = []
        pages = image_pages(tiff, path, notes)
        raster = pages_raster(tiff, pages, path)
        keyframe = pages[0].keyframe
        if options.axes:
            is_planar = PageShape(*keyframe.shaped).planes > 1
            return reordered(raster, options, bands_are_first=len(pages) > 1 or is_planar)
        raster = _with_stack(raster, tiff, keyframe)
        header = raster.header
        # tifffile saves an array of (rows, columns, bands) as one page a row, and calls an axis
        # that it was told nothing about Q.
        is_unlabelled = tiff.is_shaped and "Q" in tiff.series[0].axes
        if is_unlabelled and len(pages) > 1 and len(pages) >= min(header.rows, header.columns):
            warning = Caution(
                f"read the {len(pages)} pages as bands of {header.rows} x {header.columns}; "
                "if the array was saved bands last, pass --axes rows,cols,bands"
            )
            notes.append(warning)
        return replace(raster, notes=[*notes, *raster.notes])


def open_pages(path: Path) -> list[Raster]:
    """Open each page as an image of its own."""
    with _opened(path) as tiff:
        images = [pages_raster(tiff, [page], path) for page in image_pages(tiff, path, notes=[])]
        if len(images) > 1 or not tiff.is_imagej:
            return images
        # ImageJ may describe only the first page, and its stack has then been read as bands.
        stack = images[0]
        return [select_bands(stack, [band]) for band in range(len(stack.header.bands))]


def _contiguous_stack(tiff: Any, page: Any, path: Path) -> RawArray | None:
    """The planes of an ImageJ, MetaMorph or tifffile stack that describes only its first page."""
    if len(tiff.pages) > 1 or not (tiff.is_imagej or tiff.is_stk or tiff.is_shaped):
        return None
    series = tiff.series[0]
    plane_count = (tiff.imagej_metadata or {}).get("images", series.size // page.size)
    if plane_count < 2:
        return None
    if not page.is_final:  # Only uncompressed planes can be found without their pages.
        raise ValueError(f"it has 1 of its {plane_count} planes")
    stored_dtype = page.dtype.newbyteorder(tiff.byteorder)
    stored_shape = (plane_count, *page.shaped)
    stack = RawArray(path, page.dataoffsets[0], stored_dtype, stored_shape, _STACK_IMAGE_ORDER)
    stack.check_size()
    return stack


def _alpha_channels(header: Header, page: Any) -> dict[int, str]:
    """The kind of each channel that ExtraSamples or GDAL's metadata calls alpha, by its index."""
    channels = len(header.bands)
    if channels == 1:
        return {}
    # The extra samples are a page's last.
    sample_kinds = [_NOT_ALPHA] * (channels - len(page.extrasamples)) + list(page.extrasamples)
    return {
        index: _ALPHA_KINDS.get(kind, "straight")
        for index, (kind, band) in enumerate(zip(sample_kinds, header.bands, strict=False))
        if kind in _ALPHA_KINDS or band.colour == "Alpha"
    }


def _mask_page(tiff: Any, image_page: Any) -> Page | None:
    """The page that masks an image. In a file of several images, none is known to be its own."""
    others = (page.keyframe for page in tiff.pages if page.offset != image_page.offset)
    if not all(page.is_mask or page.is_reduced for page in others):
        return None
    for page in tiff.pages:
        if page.keyframe.is_mask and _page_size(page.keyframe) == _page_size(image_page):
            return Page(page, np.dtype(np.uint8))
    return None


def _join_bands(blocks: list[Array]) -> Array:
    """Join blocks of (rows, columns, channels) along their last axis."""
    if len(blocks) == 1:
        return blocks[0]
    # Going through planes is several times quicker than interleaving.
    planes = np.vstack([block.transpose(2, 0, 1) for block in blocks])
    return np.ascontiguousarray(planes.transpose(1, 2, 0))


def pages_raster(tiff: Any, pages: list[Any], path: Path) -> Raster:
    """Make one image of pages of one size. Only a single page can have alpha, a mask or colour."""
    first = pages[0].keyframe
    if first.dtype is None:
        raise NotImplementedError(
            f"{first.bitspersample}-bit samples of format {first.sampleformat}"
        )
    dtype = sample_type(np.result_type(*(page.dtype for page in pages)), path)
    contiguous_stack = _contiguous_stack(tiff, pages[0], path)
    fill = tags.nodata_of(first, dtype) or 0
    readers = [Page(page, np.dtype(dtype), fill) for page in pages]
    channels = sum(reader.channels for reader in readers)
    if contiguous_stack:
        channels *= contiguous_stack.shape[0]
    bits = max(int(np.max(page.keyframe.bitspersample)) for page in pages)
    header = tags.describe(tiff, first, dtype, channels, bits)

    is_stack = len(pages) > 1 or contiguous_stack is not None
    alpha_channels = _alpha_channels(header, first)
    notes = []
    alpha_index = None
    mask_page = None
    if is_stack:
        if header.photometric not in ("grey", "white-is-zero"):
            header = replace(header, photometric="grey", icc=None)
        if alpha_channels:
            notes.append("read the pages' alpha channels as bands")
    else:
        if alpha_channels:
            alpha_index = max(alpha_channels)
            bands = header.bands[:alpha_index] + header.bands[alpha_index + 1 :]
            header = replace(header, bands=bands, alpha=alpha_channels[alpha_index])
        mask_page = _mask_page(tiff, first)
    header = replace(header, has_mask=mask_page is not None)

    def read(window: Window) -> Pixels:
        """Decode the pages' channels, and split off alpha, which need not be the last."""
        with decoding(path, "TIFF"):
            if contiguous_stack:
                block = contiguous_stack.read(window)
            else:
                block = _join_bands([reader.read(window) for reader in readers])
            block = block.astype(dtype, copy=False)
            mask = None if mask_page is None else mask_page.read(window) != 0
        if alpha_index is None:
            return Pixels(block, mask=mask)
        alpha = block[..., alpha_index : alpha_index + 1]
        return Pixels(np.delete(block, alpha_index, axis=2), alpha, mask)

    files = list(dict.fromkeys([path, *(reader.path for reader in readers)]))
    raster = Raster(header, read, files, notes, readers[0].block_shape)
    return _with_colour_model(raster, tiff, first, is_stack=is_stack)


def _with_colour_model(raster: Raster, tiff: Any, page: Any, *, is_stack: bool) -> Raster:
    """Expand a palette to RGB, or give Lab its signs."""
    # In a stack or a microscope's file, the colour table only says how to display the values.
    if page.photometric == Photometric.PALETTE and not (is_stack or tiff.is_imagej or tiff.is_ome):
        return with_palette(raster, colours.palette_of(page.colormap))
    if raster.header.photometric == "lab" and raster.header.dtype in colours.LAB_DTYPES:
        return colours.with_signed_lab(raster)
    return raster


def _with_stack(raster: Raster, tiff: Any, page: Any) -> Raster:
    """Add an OME or ImageJ file's axes and channel names to its image."""
    header = raster.header
    stack = stacks.stack_of(tiff, page, header.channels)
    if stack is None:
        return raster
    bands = tuple(
        replace(band, name=name or band.name)
        for band, name in zip(header.bands, stacks.channel_names(stack), strict=False)
    )
    return replace(raster, header=replace(header, stack=stack, bands=bands))
