"""Choosing an image's bands, and keeping those that are no measurements out of the work."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from talgebra_cli.images.header import Header, Window
from talgebra_cli.images.model import Pixels, Raster

# ENVI fields whose lists are not one entry a band, whatever their length.
_OTHER_LISTS = re.compile(
    r"map info|geo points|.* info|coordinate .*|class .*|pixel size|z plot .*"
)
# Metadata that counts or numbers the bands as they were.
_NUMBERED = re.compile(r"default bands|NODATA_VALUES|Band_\d+")


def _cut_text(text: str, chosen: Sequence[int], count: int) -> str:
    words = text[1:-1].split(",") if text[:1] + text[-1:] == "{}" else []
    return "{" + ",".join(words[band] for band in chosen) + "}" if len(words) == count else text


def _cut_array(stored: bytes, chosen: Sequence[int], count: int) -> bytes:
    array = np.load(io.BytesIO(stored))
    if array.shape.count(count) != 1 or count == 1:
        return stored
    np.save(cut := io.BytesIO(), array.take(chosen, array.shape.index(count)))
    return cut.getvalue()


def _cut_lists(header: Header, chosen: Sequence[int]) -> dict[str, Any]:
    """The header's fields that may hold one entry a band, with the chosen bands' alone."""
    count, stack = len(header.bands), header.stack
    envi = {key: value for key, value in header.envi.items() if not _NUMBERED.fullmatch(key)}
    for key, value in envi.items():
        if isinstance(value, list) and len(value) == count and not _OTHER_LISTS.fullmatch(key):
            envi[key] = [value[band] for band in chosen]
    return {
        "envi": envi,
        "items": [
            (domain, name, _cut_text(text, chosen, count))
            for domain, name, text in header.items
            if not _NUMBERED.fullmatch(name)
        ],
        "companions": {name: _cut_array(a, chosen, count) for name, a in header.companions.items()},
        "stack": stack
        and replace(stack, chosen=[(stack.chosen or range(count))[b] for b in chosen]),
    }


def _taken(pixels: Pixels, chosen: Sequence[int]) -> Pixels:
    mask = pixels.mask
    mask = mask[..., chosen] if mask is not None and mask.shape[2] > 1 else mask
    return pixels._replace(samples=np.take(pixels.samples, chosen, axis=2), mask=mask)


def select_bands(raster: Raster, chosen: Sequence[int]) -> Raster:
    """The image with these bands alone, in this order."""
    header = raster.header
    if list(chosen) == list(range(len(header.bands))):
        return raster
    header = replace(
        header,
        bands=tuple(header.bands[band] for band in chosen),
        band_shape=None,
        # Colour metadata describes the bands as they were.
        photometric=header.photometric if header.photometric == "white-is-zero" else None,
        icc=None,
        **_cut_lists(header, chosen),
    )
    return replace(
        raster, header=header, read=lambda w: _taken(raster.read(w), chosen), read_channel=None
    )


def set_aside(raster: Raster, places: Sequence[int]) -> Raster:
    """The image with the bands at these places as its untouched ones."""
    if not places:
        return raster
    whole = raster.header
    header = replace(whole, untouched=tuple(whole.bands[at] for at in places), untouched_at=places)
    measured = sorted(set(range(len(whole.bands))) - set(places))
    bands = tuple(whole.bands[at] for at in measured)
    dtype = np.result_type(*(band.dtype or whole.dtype for band in bands)).name
    header = replace(header, dtype=dtype, bands=bands, band_shape=None)

    def read(window: Window) -> Pixels:
        pixels = raster.read(window)
        untouched = np.take(pixels.samples, places, axis=2).astype(header.untouched_dtype)
        pixels = _taken(pixels, measured)
        return pixels._replace(
            samples=pixels.samples.astype(dtype, copy=False), untouched=untouched
        )

    return replace(raster, header=header, read=read, read_channel=None)


def joined(raster: Raster) -> Raster:
    """The image with its untouched bands back in place, as a file holds it."""
    split, header = raster.header, raster.header.joined()
    if not split.untouched:
        return raster
    order = np.argsort([*split.measured_at, *split.untouched_at])

    def read(window: Window) -> Pixels:
        samples, alpha, mask, untouched = raster.read(window)
        assert untouched is not None
        if mask is not None and mask.shape[2] > 1:
            seen = np.broadcast_to(mask.any(axis=2, keepdims=True), untouched.shape)
            mask = np.dstack([mask, seen])[..., order]
        return Pixels(np.take(np.dstack([samples, untouched]), order, axis=2), alpha, mask)

    def read_channel(window: Window, index: int) -> Pixels:
        assert raster.read_channel is not None
        # An image that is stored by plane has its bands, then alpha, then the untouched ones.
        plane = int(order[index]) if index < len(order) else len(split.bands)
        plane += bool(split.alpha) and index < len(order) and plane >= len(split.bands)
        pixels = raster.read_channel(window, plane)
        return pixels._replace(samples=pixels.samples.astype(header.dtype, copy=False))

    return replace(
        raster, header=header, read=read, read_channel=raster.read_channel and read_channel
    )
