"""Which samples are data, and how an approximation becomes pixels again."""

import math
from dataclasses import replace

import numpy as np

from talgebra_cli.arrays import Array, copy_bands, row_spans
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels
from talgebra_cli.runtime import parallel

_GDAL_MARGIN = 2 * float(np.finfo(np.float32).eps)
# A valid float that would match the nodata value moves this far from it.
_FLOAT_MARGIN = 2e-6


def as_sample(value: float | int | str | None, dtype: str) -> float | int | None:
    """A declared nodata value as this type holds it, or None if no sample could equal it."""
    if value is None:
        return None
    number = float(value)
    if np.dtype(dtype).kind == "f":
        with np.errstate(over="ignore"):
            held = float(np.dtype(dtype).type(number))
        largest = float(np.finfo(dtype).max)
        # Headers round the lowest float, sometimes to beyond it.
        if math.isinf(held) and math.isclose(abs(number), largest, rel_tol=1e-5):
            return math.copysign(largest, number)
        return None if math.isinf(held) and math.isfinite(number) else held
    if not math.isfinite(number):
        return None
    # GDAL cuts a fraction off.
    whole = int(value) if str(value).strip().lstrip("+-").isdigit() else int(number)
    limits = np.iinfo(dtype)
    return whole if limits.min <= min(whole, number) and whole <= limits.max else None


def _matches(samples: Array, nodata: Array | float | int) -> Array:
    """Where samples count as a nodata value, by GDAL's comparison.

    Floats match within two roundings of float32. The sum is left to overflow as it does in GDAL,
    so that -3.4e38 matches the lowest float.
    """
    if samples.dtype.kind != "f":
        return np.asarray(samples == nodata)
    with np.errstate(over="ignore", invalid="ignore"):
        near = np.abs(samples - nodata) < _GDAL_MARGIN * np.abs(samples + nodata)
    return np.asarray(near | (samples == nodata))


def with_nodata(header: Header, value: float) -> Header:
    """The user's nodata value, in place of any that the file declares."""
    nodata = as_sample(value, header.dtype)
    if nodata is None or (isinstance(nodata, int) and not value.is_integer()):
        raise UsageError(f"no {header.dtype} sample can equal the nodata value {value:g}; check it")
    return replace(header, bands=tuple(replace(band, nodata=nodata) for band in header.bands))


def _declared(samples: Array, header: Header) -> Array | None:
    values = [band.nodata for band in header.bands]
    if header.nodata is None:
        return None
    marks = np.array([value or 0 for value in values], samples.dtype)
    return np.asarray(_matches(samples, marks) & [value is not None for value in values])


def taken_for_holes(samples: Array, header: Header) -> Array:
    """True where samples match their bands' nodata values."""
    declared = _declared(samples, header)
    return np.zeros(samples.shape, bool) if declared is None else declared


def valid_samples(pixels: Pixels, header: Header) -> Array | None:
    """True where a sample is data; None if all are."""
    valid = np.isfinite(pixels.samples) if pixels.samples.dtype.kind == "f" else None
    declared = _declared(pixels.samples, header)
    is_seen = (
        pixels.alpha != 0 if header.transparent_is_nodata and pixels.alpha is not None else None
    )
    for known in (None if declared is None else ~declared, pixels.mask, is_seen):
        if known is not None:
            valid = np.broadcast_to(known, pixels.samples.shape) if valid is None else valid & known
    return None if valid is None or valid.all() else valid


def converted(header: Header, dtype: str | None, *, one_nodata: bool = True) -> Header:
    """The header of the same image in another sample type."""
    dtype = dtype or header.dtype
    if header.alpha and not np.can_cast(header.dtype, dtype):
        raise UsageError(f"the {header.dtype} alpha channel does not fit {dtype}; drop --dtype")
    bands = []
    for band in header.bands:
        nodata = header.nodata if one_nodata else band.nodata
        held = as_sample(nodata, dtype)
        if nodata is not None and (held is None or (isinstance(held, int) and nodata % 1)):
            raise UsageError(
                f"{dtype} cannot hold the nodata value {nodata:g}; use another --dtype"
            )
        bands.append(replace(band, nodata=held, dtype=None))
    # A quality layer keeps its own type, and in a file of its own its nodata value.
    untouched = (
        band if band.dtype and not one_nodata else replace(band, nodata=bands[0].nodata)
        for band in header.untouched
    )
    header = replace(header, bands=tuple(bands), untouched=tuple(untouched))
    return (
        header
        if dtype == header.dtype
        else replace(header, dtype=dtype, maximum=None, matlab_class=None)
    )


def _quantized(values: Array, header: Header) -> Array:
    if np.dtype(header.dtype).kind == "f":
        largest = np.finfo(header.dtype).max
        return np.clip(values, -largest, largest).astype(header.dtype)
    limits = np.iinfo(header.dtype)
    top = header.maximum or limits.max
    # The nearest float to the top of a 64-bit range lies above it.
    safe_top = top if float(top) <= top else np.nextafter(float(top), 0)
    rounded = np.rint(values, dtype=np.float64)
    if header.photometric == "lab" and header.maximum and limits.min and rounded.ndim == 3:
        # a* and b* are signed, in as many bits as the unsigned lightness.
        half = (header.maximum + 1) // 2
        rounded[..., 0] = rounded[..., 0].clip(0)
        rounded[..., 1:3] = rounded[..., 1:3].clip(-half, half - 1)
    return np.asarray(np.clip(rounded, limits.min, safe_top, out=rounded).astype(header.dtype))


def _beside(nodata: float | int, wanted: Array, header: Header) -> Array:
    """The nearest values that do not read as nodata."""
    step: float
    if np.dtype(header.dtype).kind == "f":
        floats = np.finfo(header.dtype)
        low, high = float(floats.min), float(floats.max)
        step = max(abs(nodata) * max(_FLOAT_MARGIN, 2 * float(floats.eps)), float(floats.tiny))
    else:
        low, high, step = (
            np.iinfo(header.dtype).min,
            header.maximum or np.iinfo(header.dtype).max,
            1,
        )
    above = nodata + step if nodata + step <= high else nodata - step
    below = nodata - step if nodata - step >= low else above
    return np.take(np.array([below, above], header.dtype), (wanted >= nodata).astype(int))


def hole_values(source: Pixels, valid: Array, before: Header, after: Header) -> Array:
    """What the output holds where the input had no data, in C order."""
    values = source.samples[~valid]
    is_marked = np.zeros(len(values), bool)
    marks = [[repr(band.nodata) for band in header.bands] for header in (before, after)]
    if before.dtype != after.dtype or marks[0] != marks[1]:
        is_marked = taken_for_holes(source.samples, before)[~valid]
    finite = np.isfinite(values)
    if np.dtype(after.dtype).kind != "f" and not finite.all():
        if after.nodata is None:
            raise UsageError(
                f"{after.dtype} cannot hold the image's NaN samples; use a float --dtype"
            )
        is_marked |= ~finite
    if values.dtype != after.dtype:
        held = _quantized(np.where(finite, values, 0), after)
        values = (
            np.where(finite, held, values).astype(held.dtype) if held.dtype.kind == "f" else held
        )
    if not is_marked.any():
        return values
    nodata = np.array([band.nodata or 0 for band in after.bands], after.dtype)
    return np.where(is_marked, np.broadcast_to(nodata, valid.shape)[~valid], values)


def to_samples(picture: Array, header: Header) -> Array:
    """Round and clip to the header's type, so that no sample comes out as the nodata value."""
    samples = np.empty(picture.shape, header.dtype)

    def convert(span: slice) -> None:
        values = picture[span]
        block = samples[span]
        copy_bands(block, values if values.dtype == header.dtype else _quantized(values, header))
        for nodata in {band.nodata for band in header.bands if band.nodata is not None}:
            if math.isfinite(nodata):
                hit = _matches(block, nodata)
                hit &= [band.nodata == nodata for band in header.bands]
                block[hit] = _beside(nodata, values[hit], header)

    parallel.run(convert, row_spans(picture.shape))
    return samples


def render(
    picture: Array, source: Pixels, valid: Array | None, before: Header, after: Header
) -> Pixels:
    """The pixels to write: the picture, with the source's holes and all that passes through."""
    samples = to_samples(picture.reshape(source.samples.shape), after)
    return with_the_rest(samples, source, valid, before, after)


def with_the_rest(
    samples: Array, source: Pixels, valid: Array | None, before: Header, after: Header
) -> Pixels:
    """New samples, with the source's holes put into them and all that passes through."""
    if valid is not None:
        samples[~valid] = hole_values(source, valid, before, after)
    alpha = None if source.alpha is None else source.alpha.astype(after.dtype, copy=False)
    untouched = source.untouched
    if untouched is not None and untouched.dtype != after.untouched_dtype:
        old, new = (replace(h, bands=h.untouched, untouched=()) for h in (before, after))
        known = valid_samples(Pixels(untouched), old)
        values = untouched if known is None else np.where(known, untouched, 0)
        untouched = render(values, Pixels(untouched), known, old, new).samples
    return Pixels(samples, alpha, source.mask, untouched)
