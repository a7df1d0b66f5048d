"""Palette pictures as the colours that they show."""

from dataclasses import replace

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Band, Window
from talgebra_cli.images.model import Pixels, Raster


def with_palette(raster: Raster, colours: Array) -> Raster:
    """An image of indices as RGB. `colours` has one row of three bytes an index."""
    indexed = raster.header

    def read(window: Window) -> Pixels:
        indices, alpha, mask, _ = raster.read(window)
        if indexed.nodata is not None:
            mask = (indices != indexed.nodata) & (True if mask is None else mask)
        return Pixels(colours.take(indices[..., 0], axis=0, mode="clip"), alpha, mask)

    header = replace(
        indexed,
        dtype="uint8",
        bands=(Band(),) * 3,
        maximum=None,
        photometric="rgb",
        has_mask=indexed.has_mask or indexed.nodata is not None,
    )
    return replace(raster, header=header, read=read)
