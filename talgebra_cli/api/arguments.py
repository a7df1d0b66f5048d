"""What the public functions do alike with their arguments."""

from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.api.files import Image
from talgebra_cli.arrays import Array
from talgebra_cli.checks import whole_number
from talgebra_cli.images.arrays import checked_array
from talgebra_cli.runtime import parallel

ImageLike = ArrayLike | Image


def unwrapped(array: ImageLike) -> ArrayLike:
    """An Image's array with its mask, which numpy's conversion would drop."""
    return array.array if isinstance(array, Image) else array


def threads_for(count: int | None) -> AbstractContextManager[None]:
    """A context that limits the work to a caller's `threads`; None is every core."""
    return parallel.threads(None if count is None else whole_number("threads", count))


def samples_of(array: ImageLike) -> tuple[Array, Array | None]:
    """An array's samples, and where they are finite and not masked; None if all are."""
    array = unwrapped(array)
    samples = checked_array(array)
    valid = np.isfinite(samples) if samples.dtype.kind == "f" else None
    if (mask := getattr(array, "mask", None)) is not None and isinstance(array, np.ndarray):
        valid = np.isfinite(samples) & ~mask
    if valid is None or valid.all():
        return samples, None
    return samples, valid
