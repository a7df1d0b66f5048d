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
from talgebra_cli.images.formats.tiff import stacks, tags
from talgebra_cli.images.formats.tiff.pages import Page
from talgebra_cli.images.header import Window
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

TIFF_STARTS = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
_PALETTE, _DNG_VERSION = 3, 50706
# A colour filter array, and DNG's linear raw.
_RAW_PHOTOMETRICS = (32803, 34892)
_ALPHAS = {1: "premultiplied", 2: "straight"}
_SIGNS_OF_LOSS = ("invalid page offset", "corrupted", "invalid value offset", "invalid offset")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The open file. A broken chain of pages, which tifffile would only log, is refused."""
    import tifffile

    thread = threading.get_ident()
    losses = []

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == thread and any(s in record.getMessage() for s in _SIGNS_OF_LOSS):
            losses.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(catch)
    with decoding(path, "TIFF"):
        try:
            with tifffile.TiffFile(path) as tiff:
                yield tiff
        finally:
            logger.removeFilter(catch)
        if losses:
            raise ValueError(losses[0])


def _ome_pages(tiff: Any, path: Path, notes: list[str]) -> list[Any]:
    series = tiff.series[0]
    pages = list(series.pages)
    if absent := sum(page is None for page in pages):
        raise FileError(
            f"{path} belongs to an OME set with {absent} of its {len(pages)} planes missing; "
            "put the set's other files beside it"
        )
    if len(tiff.series) > 1:
        notes.append(f"read the first of the file's {len(tiff.series)} OME images")
    return pages


def image_pages(tiff: Any, path: Path, notes: list[str]) -> list[Any]:
    """The full-size pages: no overviews, masks or thumbnails."""
    if tiff.is_ome and tiff.series[0].kind == "ome":
        return _ome_pages(tiff, path, notes)
    pages = [page.aspage() for page in tiff.pages]
    pages = [page for page in pages if not page.is_mask]
    if pages and pages[0].is_reduced:
        # The first page is a thumbnail, and the image may hang below it.
        pages += [page.aspage() for page in pages[0].pages or ()]
    is_dng = bool(pages) and pages[0].is_reduced and _DNG_VERSION in pages[0].tags
    pages = [page for page in pages if not page.is_reduced] or pages
    if is_dng or any(page.photometric in _RAW_PHOTOMETRICS for page in pages):
        raise FileError(unread.raw_photo(path))
    if not pages:
        raise ValueError("it has no image")
    size = max((page.shaped[2:4] for page in pages), key=np.prod)
    kept = [page for page in pages if page.shaped[2:4] == size]
    if len(kept) < len(pages):
        notes.append(f"passed over {len(pages) - len(kept)} page(s) smaller than the image")
    return kept


def open_tiff(path: Path, options: ReadOptions) -> Raster:
    with _opened(path) as tiff:
        notes: list[str] = []
        pages = image_pages(tiff, path, notes)
        raster = pages_raster(tiff, pages, path)
        if options.axes:
            return reordered(raster, len(pages) > 1 or pages[0].keyframe.shaped[0] > 1, options)
        raster = _with_stack(raster, tiff, pages[0].keyframe)
        header = raster.header
        is_unlabelled = tiff.is_shaped and "Q" in tiff.series[0].axes
        if is_unlabelled and len(pages) >= max(min(header.rows, header.columns), 2):
            warning = Caution(
                f"read the {len(pages)} pages as bands of {header.rows} x {header.columns}; "
                "if the array was saved bands last, pass --axes rows,cols,bands"
            )
            notes.append(warning)
        return replace(raster, notes=[*notes, *raster.notes])


def open_pages(path: Path) -> list[Raster]:
    """Each page as an image of its own."""
    with _opened(path) as tiff:
        pages = [pages_raster(tiff, [page], path) for page in image_pages(tiff, path, [])]
        if len(pages) > 1 or not tiff.is_imagej:
            return pages
        return [select_bands(pages[0], [plane]) for plane in range(len(pages[0].header.bands))]


def _contiguous_stack(tiff: Any, pages: list[Any], path: Path) -> RawArray | None:
    """The planes of an ImageJ or MetaMorph stack that describes only its first page."""
    if len(tiff.pages) > 1 or not (tiff.is_imagej or tiff.is_stk or tiff.is_shaped):
        return None
    page, series = pages[0], tiff.series[0]
    planes = (tiff.imagej_metadata or {}).get("images", series.size // page.size)
    if planes < 2:
        return None
    if not page.is_final:
        raise ValueError(f"it has 1 of its {planes} planes")
    stored = page.dtype.newbyteorder(tiff.byteorder)
    stack = RawArray(path, page.dataoffsets[0], stored, (planes, *page.shaped), (3, 4, 0, 2, 1, 5))
    stack.check_size()
    return stack


def pages_raster(tiff: Any, pages: list[Any], path: Path) -> Raster:
    first = pages[0].keyframe
    if first.dtype is None:
        raise NotImplementedError(
            f"{first.bitspersample}-bit samples of format {first.sampleformat}"
        )
    dtype = sample_type(np.result_type(*(page.dtype for page in pages)), path)
    stack = _contiguous_stack(tiff, pages, path)
    sources = [Page(page, np.dtype(dtype), tags.nodata_of(first, dtype) or 0) for page in pages]
    is_stack = len(pages) > 1 or stack is not None
    channels = sum(source.channels for source in sources) * (stack.shape[0] if stack else 1)
    bits = max(int(np.max(page.keyframe.bitspersample)) for page in pages)
    header = tags.describe(tiff, first, dtype, channels, bits)
    if is_stack and header.photometric not in ("grey", "white-is-zero"):
        header = replace(header, photometric="grey", icc=None)
    kinds = [0] * (channels - len(first.extrasamples)) + list(first.extrasamples)
    alphas = [
        index
        for index, (kind, band) in enumerate(zip(kinds, header.bands, strict=False))
        if (kind in _ALPHAS or band.colour == "Alpha") and channels > 1
    ]
    notes = ["read the pages' alpha channels as bands"] if alphas and is_stack else []
    alpha = alphas[-1] if alphas and not is_stack else None
    if alpha is not None:
        bands = header.bands[:alpha] + header.bands[alpha + 1 :]
        header = replace(header, bands=bands, alpha=_ALPHAS.get(kinds[alpha], "straight"))
    masks = (
        Page(page, np.dtype(np.uint8))
        for page in (tiff.pages if _is_alone(tiff, first) and not is_stack else ())
        if page.keyframe.is_mask and page.keyframe.shaped[2:4] == first.shaped[2:4]
    )
    mask = next(masks, None)

    def read(window: Window) -> Pixels:
        with decoding(path, "TIFF"):
            blocks = [stack.read(window)] if stack else [page.read(window) for page in sources]
            block = blocks[0] if len(blocks) == 1 else _stacked(blocks)
            block = block.astype(dtype, copy=False)
            known = None if mask is None else mask.read(window) != 0
        if alpha is None:
            return Pixels(block, None, known)
        return Pixels(np.delete(block, alpha, axis=2), block[..., alpha : alpha + 1], known)

    header = replace(header, has_mask=mask is not None)
    files = list(dict.fromkeys([path, *(source.path for source in sources)]))
    raster = Raster(header, read, files, notes, sources[0].block_shape)
    # In a stack or a microscope's file, the colour table only says how to display the values.
    if first.photometric == _PALETTE and not (is_stack or tiff.is_imagej or tiff.is_ome):
        return with_palette(raster, _palette(first.colormap))
    if header.photometric == "lab" and dtype in ("uint8", "uint16", "int8", "int16"):
        return _with_signed_colours(raster)
    return raster


def _is_alone(tiff: Any, page: Any) -> bool:
    """Whether every other page is an overview or a mask, so that a mask belongs to this one."""
    others = (other for other in tiff.pages if other.offset != page.offset)
    return all(other.keyframe.is_mask or other.keyframe.is_reduced for other in others)


def _stacked(blocks: list[Array]) -> Array:
    """Join along the bands. Going through planes is several times quicker than interleaving."""
    return np.ascontiguousarray(
        np.vstack([b.transpose(2, 0, 1) for b in blocks]).transpose(1, 2, 0)
    )


def _palette(colormap: Array) -> Array:
    # Writers scale their 8-bit colours by 257, by 256, or not at all.
    divisor = 1 if colormap.max() < 256 else 257 if (colormap % 256).any() else 256
    return (colormap // divisor).T.astype(np.uint8)


def _with_signed_colours(raster: Raster) -> Raster:
    """A Lab image in a type that holds both its unsigned lightness and its signed a* and b*."""
    width = np.dtype(raster.header.dtype).itemsize
    header = replace(raster.header, dtype=f"int{16 * width}", maximum=256**width - 1)

    def read(window: Window) -> Pixels:
        pixels = raster.read(window)
        samples = pixels.samples.view(f"u{width}").astype(header.dtype)
        samples[..., 1:3] = pixels.samples[..., 1:3].view(f"i{width}")
        alpha = None if pixels.alpha is None else pixels.alpha.astype(header.dtype)
        return pixels._replace(samples=samples, alpha=alpha)

    return replace(raster, header=header, read=read)


def _with_stack(raster: Raster, tiff: Any, page: Any) -> Raster:
    header = raster.header
    stack = stacks.stack_of(tiff, page, header.channels)
    if stack is None:
        return raster
    names = stacks.channel_names(stack)
    bands = (replace(b, name=name or b.name) for b, name in zip(header.bands, names, strict=False))
    return replace(raster, header=replace(header, stack=stack, bands=tuple(bands)))
