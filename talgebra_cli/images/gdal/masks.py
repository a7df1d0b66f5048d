"""The masks that GDAL finds: in a sidecar, inside the file, or from NODATA_VALUES."""

from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Window


def as_gdal(window: Window) -> tuple[tuple[int, int], ...]:
    """A window as rasterio takes it: the start and stop of the rows, and of the columns."""
    return tuple((span.start, span.stop) for span in window)


def _is_explicit_mask(flags: list[Any]) -> bool:
    """Whether a band's mask says more than its nodata value and alpha, which are read as such."""
    names = {flag.name for flag in flags}
    return not names & {"all_valid", "alpha"} and names != {"nodata"}


def has_mask(dataset: Any) -> bool:
    """Whether any band has a mask beyond its nodata value and alpha."""
    return any(map(_is_explicit_mask, dataset.mask_flag_enums))


def read_mask(dataset: Any, window: Window, bands: int) -> Array:
    """True where there is data: (rows, columns, bands), or one plane if the bands share a mask."""
    is_shared = "per_dataset" in (flag.name for flag in dataset.mask_flag_enums[0])
    indexes = [1] if is_shared or dataset.count < bands else list(range(1, bands + 1))
    planes = dataset.read_masks(indexes, window=as_gdal(window))
    return np.asarray(planes != 0).transpose(1, 2, 0)
