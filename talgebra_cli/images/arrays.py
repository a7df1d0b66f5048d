"""A caller's array as an image, and back."""

import math

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.arrays import Array
from talgebra_cli.errors import UsageError
from talgebra_cli.images.formats.npy import stored_dtype, stored_shape
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import Pixels, Raster


def checked_array(array: ArrayLike) -> Array:
    samples = np.asarray(array)
    if samples.dtype.kind not in "biuf":
        raise UsageError(f"the array holds {samples.dtype} values; give real numbers")
    if samples.ndim < 2 or not samples.size:
        raise UsageError(f"the array has shape {samples.shape}; give two or more non-empty modes")
    return samples


def raster_of(array: ArrayLike) -> Raster:
    """An array as an image. The modes after the second are its bands."""
    samples = checked_array(array)
    if samples.itemsize > 8:
        raise UsageError(f"the array holds {samples.dtype} values; give float64 or a shorter type")
    is_bool, (rows, columns, *later) = samples.dtype.kind == "b", samples.shape
    dtype, shape = "uint8" if is_bool else samples.dtype.name, (rows, columns, math.prod(later))
    mask = ~np.ma.getmaskarray(array).reshape(shape) if np.ma.isMaskedArray(array) else None
    header = Header(
        "npy",
        rows,
        columns,
        dtype,
        (Band(),) * shape[2],
        tuple(later),
        1 if is_bool else None,
        has_mask=mask is not None,
    )
    return Raster.of(header, Pixels(samples.astype(dtype, copy=False).reshape(shape), None, mask))


def array_of(image: Raster) -> Array:
    """An image's bands, and then its alpha, as an array; a masked one if it has a mask."""
    header, pixels = image.header, image.read_all()
    array = np.ascontiguousarray(pixels.channels(), stored_dtype(header)).reshape(
        stored_shape(header)
    )
    if pixels.mask is None:
        return array
    hidden = np.zeros((header.rows, header.columns, header.channels), bool)
    hidden[..., : len(header.bands)] = ~pixels.mask
    return np.ma.MaskedArray(array, hidden.reshape(array.shape))
