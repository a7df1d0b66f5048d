"""A window of an image at a reduced size, with its place and scale to match."""

from dataclasses import replace

from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header, Place, Stack, Window, size_of

# ENVI's fields for where the image lies in a larger one, and for its pixels' size.
_GRID_FIELDS = ("x start", "y start", "pixel size")


def checked_window(asked: tuple[tuple[int, int | None], ...] | None, header: Header) -> Window:
    """The window that --window means. A range with no end goes to the image's."""
    if asked is None:
        return header.whole
    spans = []
    for (start, stop), size, name in zip(asked, header.shape, ("rows", "columns"), strict=False):
        if max(start + 1, stop or 0) > size:
            raise UsageError(
                f"the window goes beyond the image's {size} {name}; keep within 0:{size}"
            )
        spans.append(slice(start, stop or size))
    return spans[0], spans[1]


def reduced_window(window: Window, factor: int) -> Window:
    """The pixels of the image at 1/`factor` of its size that cover a window."""
    rows, columns = (slice(span.start // factor, -(-span.stop // factor)) for span in window)
    return rows, columns


def _moved(place: Place, top: int, left: int, factor: int) -> Place:
    transform, rpcs = place.transform, dict(place.rpcs)
    if transform:
        x, across, skew_x, y, skew_y, down = transform
        corner = x + across * left + skew_x * top, y + skew_y * left + down * top
        transform = [
            corner[0],
            across * factor,
            skew_x * factor,
            corner[1],
            skew_y * factor,
            down * factor,
        ]
    for axis, start in {"LINE": top, "SAMP": left}.items() if rpcs else ():
        offset, scale = (float(rpcs[f"{axis}_{part}"].split()[0]) for part in ("OFF", "SCALE"))
        # RPCs count from the first pixel's centre.
        rpcs |= {
            f"{axis}_OFF": repr((offset + 0.5 - start) / factor - 0.5),
            f"{axis}_SCALE": repr(scale / factor),
        }
    points = [
        ((row - top) / factor, (column - left) / factor, *rest)
        for row, column, *rest in place.points
    ]
    return Place(place.crs, transform, points, rpcs)


def part_of(header: Header, window: Window, factor: int) -> Header:
    """The header of a window of the image at 1/`factor` of its size."""
    if window == header.whole and factor == 1:
        return header

    def scaled(stack: Stack | None) -> Stack | None:
        return stack and replace(stack, reduction=stack.reduction * factor)

    (rows, columns), per_unit = size_of(window), header.resolution
    bands = (
        replace(b, own=b.own | {"stack": scaled(b.own["stack"])}) if "stack" in b.own else b
        for b in header.bands
    )
    return replace(
        header,
        rows=rows,
        columns=columns,
        bands=tuple(bands),
        place=header.place
        and _moved(header.place, window[0].start * factor, window[1].start * factor, factor),
        envi={key: value for key, value in header.envi.items() if key not in _GRID_FIELDS},
        resolution=per_unit and (per_unit[0] / factor, per_unit[1] / factor, per_unit[2]),
        stack=scaled(header.stack),
    )
