"""The masks that GDAL finds: in a sidecar, inside the file, or from NODATA_VALUES."""

from typing import Any

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Window


def as_gdal(window: Window) -> tuple[tuple[int, int], ...]:
    return tuple((span.start, span.stop) for span in window)


def _is_own(flags: list[Any]) -> bool:
    """Whether a band's mask says more than its nodata value and alpha, which are read as such."""
    names = {flag.name for flag in flags}
    return not names & {"all_valid", "alpha"} and names != {"nodata"}


def has_mask(dataset: Any) -> bool:
    return any(map(_is_own, dataset.mask_flag_enums))


def read_mask(dataset: Any, window: Window, bands: int) -> Array:
    """True where there is data: one plane if the bands share it, else one a band."""
    is_shared = "per_dataset" in (flag.name for flag in dataset.mask_flag_enums[0])
    indexes = [1] if is_shared or dataset.count < bands else list(range(1, bands + 1))
    return np.asarray(dataset.read_masks(indexes, window=as_gdal(window)) != 0).transpose(1, 2, 0)
