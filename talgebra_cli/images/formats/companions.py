"""The small arrays beside an image in a .mat or .npz: its wavelengths, and the rest to keep."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.formats.axes import long_axes
from talgebra_cli.images.header import Header

WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wvl", "wl", "wavelen", "lambda", "bands", "band")
_MOST_VALUES = 4096


def as_wavelengths(name: str, values: Array) -> list[float] | None:
    """A list's values, if its name says wavelengths and they are not just band numbers."""
    word = name.replace("/", ".").rpartition(".")[2].lower()
    if word not in WAVELENGTH_NAMES or values.dtype.kind not in "iuf":
        return None
    are_numbers = word.startswith("band") and values.min() < 100 and not (values % 1).any()
    # By way of text, so that float32's 450.1 stays 450.1.
    return None if are_numbers else [float(str(value)) for value in values.ravel()]


def with_companions(
    header: Header, shapes: Mapping[str, Shape], load: Callable[[str], Array]
) -> Header:
    """A header with the file's other arrays. Those too large to carry are only named."""
    bands, companions, left = header.bands, {}, []
    for name, shape in shapes.items():
        is_small = math.prod(shape) <= max(_MOST_VALUES, len(bands))
        if (
            not is_small
            or long_axes(shape)[:2] == header.shape[:2]
            or (array := load(name)).dtype.hasobject
        ):
            left.append(name)
            continue
        np.save(stored := io.BytesIO(), array)
        companions[name] = stored.getvalue()
        if long_axes(shape) == long_axes((len(bands),)) and (values := as_wavelengths(name, array)):
            bands = tuple(replace(b, wavelength=v) for b, v in zip(bands, values, strict=True))
    unkept = [f"the file's other arrays ({', '.join(left)})"] if left else []
    return replace(header, bands=bands, companions=companions, unkept=[*header.unkept, *unkept])


def companions_of(header: Header) -> dict[str, Array]:
    """The arrays to write beside an image."""
    arrays = {name: np.load(io.BytesIO(stored)) for name, stored in header.companions.items()}
    wavelengths = [band.wavelength for band in header.bands]
    has_them = any(a.size == len(wavelengths) and as_wavelengths(n, a) for n, a in arrays.items())
    return (
        arrays
        if has_them or None in wavelengths
        else arrays | {"wavelengths": np.array(wavelengths)}
    )
