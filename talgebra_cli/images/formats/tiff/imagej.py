"""ImageJ stacks: read their layout and metadata, and write the same for an output.

The description has `key=value` lines. A pair of private tags holds the labels, display ranges,
colour tables and the like, which `Stack.extras` keeps in types that JSON can store.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from talgebra_cli.images.formats.tiff.extra_tag import ExtraTag
from talgebra_cli.images.formats.tiff.stack_selection import Selection
from talgebra_cli.images.formats.tiff.tags import resolution_fractions
from talgebra_cli.images.header import Stack

# The sample types that an ImageJ stack can hold.
DTYPES = ("uint8", "uint16", "int16", "float32")
# The description's keys for the size of each axis, and for the spacing along it.
_SIZE_KEYS = {"T": "frames", "Z": "slices", "C": "channels"}
_SPACING_KEYS = {"Z": "spacing", "T": "finterval"}
_SIZE_LINE = re.compile("(images|channels|slices|frames)=")
# The entries of the private tags that are kept: those that tifffile parses, and those that it
# leaves as bytes.
_PARSED_ENTRIES = ("Info", "Labels", "Ranges", "LUTs", "Properties")
_BINARY_ENTRIES = ("ROI", "Overlays", "Plot")
_LUT_SHAPE = (3, 256)  # Fixed by ImageJ: red, green and blue, for each of 256 levels.


def _as_list(value: Any) -> list[Any]:
    """tifffile gives a list of one entry as that entry."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _read_extras(metadata: dict[str, Any], page: Any) -> dict[str, Any]:
    """Convert tifffile's `imagej_metadata` and the page's resolution for `Stack.extras`."""
    extras = {key: metadata[key] for key in _PARSED_ENTRIES if key in metadata}
    for key in _BINARY_ENTRIES:
        if key in metadata:
            extras[key] = [data.hex() for data in _as_list(metadata[key])]
    for key in ("Labels", "Ranges"):
        if key in extras:
            extras[key] = _as_list(extras[key])
    if "LUTs" in extras:
        extras["LUTs"] = np.reshape(extras["LUTs"], (-1, *_LUT_SHAPE)).tolist()
    # In pixels per the description's unit. `Header.resolution` has been converted from that unit.
    fractions = resolution_fractions(page)
    if all(fractions):
        extras["resolution"] = [list(fraction) for fraction in fractions]
    return extras


def read_stack(tiff: Any, page: Any, channels: int) -> Stack:
    """The stack that an ImageJ file describes. `channels` counts the samples of all its pages."""
    metadata = tiff.imagej_metadata
    samples = page.samplesperpixel
    # ImageJ lists the axes fastest first.
    axes = str(metadata.get("order", "czt"))[::-1].upper()[: len(_SIZE_KEYS)]
    sizes = [metadata.get(_SIZE_KEYS.get(axis, ""), 1) for axis in axes]
    has_sizes = math.prod(sizes) > 1
    if not has_sizes:  # The pages of a plain stack are slices.
        sizes = [channels // samples if axis == "Z" else 1 for axis in axes]
    return Stack(
        kind="imagej",
        description=page.imagej_description,
        axes=axes,
        sizes=sizes,
        samples=samples,
        extras=_read_extras(metadata, page),
    )


def page_names(stack: Stack) -> Sequence[str | None]:
    """The first line of each page's label, if there is one label a page."""
    page_count = math.prod(stack.sizes)
    labels = stack.extras.get("Labels", ())
    if len(labels) != page_count:
        return [None] * page_count
    return [str(label).partition("\n")[0] or None for label in labels]


def _with_scaled_spacing(lines: list[str], key: str, stride: int | None) -> list[str]:
    """Multiply a spacing by the stride between planes, or drop it if there is no one stride."""
    prefix = f"{key}="
    spacings = [line.removeprefix(prefix) for line in lines if line.startswith(prefix)]
    new_lines = [line for line in lines if not line.startswith(prefix)]
    if stride:
        new_lines += [f"{prefix}{float(spacing) * stride!r}" for spacing in spacings]
    return new_lines


def output_description(selection: Selection) -> str:
    """The input's description, with the output's sizes and spacing."""
    stack = selection.stack
    sizes = {_SIZE_KEYS[axis]: size for axis, size in zip(stack.axes, stack.sizes, strict=True)}
    version_line, *lines = stack.description.strip("\0\n").splitlines()
    size_lines = [f"images={math.prod(stack.sizes)}"]
    size_lines += [f"{key}={size}" for key, size in reversed(sizes.items()) if size > 1]
    other_lines = [line for line in lines if not _SIZE_LINE.match(line)]
    for axis, stride in selection.strides().items():
        if stride != 1:
            other_lines = _with_scaled_spacing(other_lines, _SPACING_KEYS[axis], stride)
    return "\n".join([version_line, *size_lines, *other_lines, ""])


def _remaining_entries(original: Stack, selection: Selection) -> dict[str, list[int]]:
    """The indices that --bands leaves of each list with entries for every page or channel."""
    assert original.chosen is not None
    pages = [band // original.samples for band in original.chosen]
    if selection.indices is None:
        channels = np.unravel_index(pages, original.sizes)[original.axes.index("C")].tolist()
    else:
        pages = list(dict.fromkeys(pages))
        channels = selection.indices["C"]
    # Ranges has the minimum and then the maximum of each channel.
    range_ends = [2 * channel + end for channel in channels for end in (0, 1)]
    return {"Labels": pages, "LUTs": channels, "Ranges": range_ends}


def output_tags(original: Stack, selection: Selection) -> list[ExtraTag]:
    """ImageJ's private tags for a little-endian output, from the input's stack."""
    import tifffile

    entries: dict[str, Any] = {}
    for key, value in original.extras.items():
        if key in _BINARY_ENTRIES:
            entries[key] = [bytes.fromhex(text) for text in value]
        elif key == "LUTs":
            entries[key] = list(np.array(value, np.uint8))
        elif key in _PARSED_ENTRIES:
            entries[key] = value
    if not entries:
        return []
    if original.chosen is not None:
        for key, indices in _remaining_entries(original, selection).items():
            if key in entries and max(indices) < len(entries[key]):
                entries[key] = [entries[key][index] for index in indices]
    if "Ranges" in entries:
        # Older versions of tifffile take a list for several entries.
        entries["Ranges"] = tuple(entries["Ranges"])
    return [ExtraTag._make(tag) for tag in tifffile.imagej_metadata_tag(entries, "<")]
