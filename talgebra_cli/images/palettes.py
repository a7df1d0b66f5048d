"""Palette pictures as the colours that they show."""

from dataclasses import replace

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Band, Window
from talgebra_cli.images.model import Pixels, Raster


def with_palette(raster: Raster, colours: Array) -> Raster:
    """An image of palette indices as RGB. `colours` is (indices, 3), in uint8.

    A nodata index becomes a mask, since a valid index may have the same colour.
    """
    indexed = raster.header

    def read(window: Window) -> Pixels:
        indices, alpha, mask, _ = raster.read(window)
        if indexed.nodata is not None:
            is_data = indices != indexed.nodata
            mask = is_data if mask is None else is_data & mask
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
