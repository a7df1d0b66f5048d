"""OME and ImageJ stacks: what their descriptions say, and the same for an output."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.dom import minidom

import numpy as np

from talgebra_cli.images.formats.tiff.geotiff import Tag
from talgebra_cli.images.header import Header, Stack

_TYPES = {
    "ome": {"float32": "float", "float64": "double"}
    | {f"{kind}{bits}": f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32)},
    "imagej": dict.fromkeys(("uint8", "uint16", "int16", "float32"), ""),
}
_STEPS = {
    "ome": {"Z": "PhysicalSizeZ", "T": "TimeIncrement"},
    "imagej": {"Z": "spacing", "T": "finterval"},
}
_IMAGEJ_AXES = {"T": "frames", "Z": "slices", "C": "channels"}
_IMAGEJ_EXTRAS = ("Info", "Labels", "Ranges", "LUTs", "Properties")
_IMAGEJ_BYTES = ("ROI", "Overlays", "Plot")


def _children(element: Any, name: str) -> list[Any]:
    return [child for child in element.childNodes if child.localName == name]


def _pixels_of(document: Any) -> Any:
    return _children(_children(document.documentElement, "Image")[0], "Pixels")[0]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _imagej_extras(tiff: Any, page: Any) -> dict[str, Any]:
    known = tiff.imagej_metadata
    extras = {key: known[key] for key in _IMAGEJ_EXTRAS if key in known}
    extras |= {
        key: [part.hex() for part in _listed(known[key])] for key in _IMAGEJ_BYTES if key in known
    }
    extras |= {key: _listed(extras[key]) for key in ("Labels", "Ranges") if key in extras}
    if "LUTs" in extras:
        extras["LUTs"] = np.reshape(extras["LUTs"], (-1, 3, 256)).tolist()
    # In pixels per the description's unit, which the header's resolution has converted.
    fractions = [page.tags.valueof(code) for code in (282, 283)]
    return extras | ({"resolution": [list(pair) for pair in fractions]} if all(fractions) else {})


def stack_of(tiff: Any, page: Any, channels: int) -> Stack | None:
    """How a file lays out its channels, if it is an OME or ImageJ file that says so."""
    samples = page.samplesperpixel
    if tiff.is_ome and tiff.series[0].kind == "ome":
        pixels = _pixels_of(minidom.parseString(tiff.ome_metadata))
        axes = pixels.getAttribute("DimensionOrder")[:1:-1]
        sizes = [int(pixels.getAttribute(f"Size{a}")) // (samples if a == "C" else 1) for a in axes]
        stack = Stack("ome", tiff.ome_metadata, axes, sizes, samples)
    elif tiff.is_imagej:
        known = tiff.imagej_metadata
        axes = str(known.get("order", "czt"))[::-1].upper()[:3]
        sizes = [known.get(_IMAGEJ_AXES.get(axis, ""), 1) for axis in axes]
        sizes = (
            sizes
            if math.prod(sizes) > 1
            else [channels // samples if a == "Z" else 1 for a in axes]
        )
        stack = Stack(
            "imagej", page.imagej_description, axes, sizes, samples, _imagej_extras(tiff, page)
        )
    else:
        return None
    own: dict[str, Any] = {
        "is_rgb": page.photometric in (2, 6),
        "is_planar": samples > 1 and page.planarconfig == 2,
    }
    if page.photometric == 3:
        own["colormap"] = page.colormap.tolist()
    is_whole = math.prod(stack.sizes) * samples == channels and sorted(axes) == list("CTZ")
    return replace(stack, extras=stack.extras | own) if is_whole else None


def channel_names(stack: Stack) -> Sequence[str | None]:
    """Each band's name: an OME channel's, or the first line of an ImageJ label."""
    count = math.prod(stack.sizes)
    if stack.samples > 1:
        return [None] * count * stack.samples
    if stack.kind == "imagej":
        labels = stack.extras.get("Labels", ())
        return (
            [str(label).partition("\n")[0] or None for label in labels]
            if len(labels) == count
            else [None] * count
        )
    channels = _children(_pixels_of(minidom.parseString(stack.description)), "Channel")
    names = {index: channel.getAttribute("Name") or None for index, channel in enumerate(channels)}
    return [names.get(index) for index in np.indices(stack.sizes)[stack.axes.index("C")].ravel()]


def fits(header: Header) -> bool:
    """Whether an image can be written as the kind of stack that it came from."""
    stack = header.stack
    if stack is None or header.dtype not in _TYPES[stack.kind]:
        return False
    is_colour = stack.samples > 1 and stack.chosen is None
    if stack.kind == "imagej" and is_colour and header.dtype != "uint8":
        return False
    return header.channels == (
        math.prod(stack.sizes) * stack.samples if stack.chosen is None else len(stack.chosen)
    )


def _kept(stack: Stack) -> tuple[Stack, dict[str, list[int]] | None]:
    """The stack that the chosen bands make, and what is left of each axis if they keep axes."""
    chosen = range(math.prod(stack.sizes) * stack.samples) if stack.chosen is None else stack.chosen
    full = (*stack.sizes, stack.samples)
    places = [list(dict.fromkeys(axis.tolist())) for axis in np.unravel_index(chosen, full)]
    crossed = [int(np.ravel_multi_index(at, full)) for at in itertools.product(*places)]
    if crossed == list(chosen) and places[-1] == list(range(stack.samples)):
        return replace(stack, sizes=list(map(len, places[:-1]))), dict(
            zip(stack.axes, places, strict=False)
        )
    sizes = [len(chosen) if axis == "C" else 1 for axis in stack.axes]
    return replace(stack, sizes=sizes, samples=1), None


def _strides(kept: dict[str, list[int]] | None) -> dict[str, int | None]:
    """The step between the kept planes in depth and in time; None where it is uneven."""
    steps = (
        {axis: set(np.abs(np.diff(kept[axis])).tolist()) or {1} for axis in "ZT"} if kept else {}
    )
    return {axis: min(each) if len(each) == 1 else None for axis, each in steps.items()}


def is_calibrated(header: Header) -> bool:
    """Whether a stack is written with its axes and spacing."""
    kept = _kept(header.stack)[1] if header.stack and fits(header) else None
    return kept is not None and all(_strides(kept).values())


def _ome_xml(header: Header, stack: Stack, kept: dict[str, list[int]] | None) -> str:
    document: Any = minidom.parseString(stack.description)
    root, pixels = document.documentElement, _pixels_of(document)
    prefix = pixels.tagName.removesuffix("Pixels")

    def new(name: str, **attributes: object) -> Any:
        element = document.createElementNS(pixels.namespaceURI, prefix + name)
        for key, value in attributes.items():
            element.setAttribute(key, str(value))
        return element

    # The output is another file, with one image, whose planes lie in order.
    for image in _children(root, "Image")[1:]:
        root.removeChild(image)
    for element, name in ((root, "UUID"), (pixels, "SignificantBits"), (pixels, "BigEndian")):
        if element.hasAttribute(name) and not (
            name == "SignificantBits" and pixels.getAttribute("Type") == header.dtype
        ):
            element.removeAttribute(name)
    channels, planes = _children(pixels, "Channel"), _children(pixels, "Plane")
    for child in list(pixels.childNodes):
        pixels.removeChild(child)
    if kept is None:
        planes = []
        channels = [
            new(
                "Channel",
                ID=f"Channel:0:{index}",
                SamplesPerPixel=1,
                **{"Name": band.name} if band.name else {},
            )
            for index, band in enumerate(header.bands)
        ]
    else:
        channels = [channels[index] for index in kept["C"] if index < len(channels)]
        planes = [
            p for p in planes if all(int(p.getAttribute(f"The{a}") or 0) in kept[a] for a in kept)
        ]
        for plane, axis in itertools.product(planes, kept):
            plane.setAttribute(
                f"The{axis}", str(kept[axis].index(int(plane.getAttribute(f"The{axis}") or 0)))
            )
    for child in (*channels, new("TiffData", IFD=0, PlaneCount=math.prod(stack.sizes)), *planes):
        pixels.appendChild(child)
    for axis, stride in _strides(kept).items():
        name = _STEPS["ome"][axis]
        if stride != 1 and (step := pixels.getAttribute(name)):
            pixels.setAttribute(
                name, repr(float(step) * stride)
            ) if stride else pixels.removeAttribute(name)
    for axis, size in zip("YX", header.shape, strict=False):
        pixels.setAttribute(f"Size{axis}", str(size))
        if stack.reduction > 1 and (step := pixels.getAttribute(f"PhysicalSize{axis}")):
            pixels.setAttribute(f"PhysicalSize{axis}", repr(float(step) * stack.reduction))
    pixels.setAttribute("Type", _TYPES["ome"][header.dtype])
    for axis, size in zip(stack.axes, stack.sizes, strict=True):
        pixels.setAttribute(f"Size{axis}", str(size * (stack.samples if axis == "C" else 1)))
    return str(document.toxml("UTF-8").decode())


def _imagej_description(stack: Stack, kept: dict[str, list[int]] | None) -> str:
    sizes = {_IMAGEJ_AXES[axis]: size for axis, size in zip(stack.axes, stack.sizes, strict=True)}
    first, *lines = stack.description.strip("\0\n").splitlines()
    counts = [
        f"images={math.prod(stack.sizes)}",
        *(f"{k}={n}" for k, n in reversed(sizes.items()) if n > 1),
    ]
    others = [line for line in lines if not re.match("(images|channels|slices|frames)=", line)]
    for axis, stride in _strides(kept).items():
        start = f"{_STEPS['imagej'][axis]}="
        for line in [line for line in others if line.startswith(start) and stride != 1]:
            others.remove(line)
            others += [f"{start}{float(line.removeprefix(start)) * stride!r}"] if stride else []
    return "\n".join([first, *counts, *others, ""])


def _imagej_tags(original: Stack, kept: dict[str, list[int]] | None) -> Sequence[Any]:
    import tifffile

    extras = {
        key: v for key, v in original.extras.items() if key in (*_IMAGEJ_EXTRAS, *_IMAGEJ_BYTES)
    }
    extras |= {key: list(map(bytes.fromhex, extras[key])) for key in _IMAGEJ_BYTES if key in extras}
    if "LUTs" in extras:
        extras["LUTs"] = list(np.array(extras["LUTs"], np.uint8))
    if original.chosen is not None:
        planes = [band // original.samples for band in original.chosen]
        planes = list(dict.fromkeys(planes)) if kept else planes
        channels = (
            kept["C"]
            if kept
            else np.unravel_index(planes, original.sizes)[original.axes.index("C")]
        )
        for key, places in {
            "Labels": planes,
            "LUTs": channels,
            "Ranges": [2 * c + end for c in channels for end in (0, 1)],
        }.items():
            if key in extras and max(places) < len(extras[key]):
                extras[key] = [extras[key][place] for place in places]
    if "Ranges" in extras:
        # Older tifffiles take a list for several entries.
        extras["Ranges"] = tuple(extras["Ranges"])
    return list(tifffile.imagej_metadata_tag(extras, "<")) if extras else []


def described(header: Header) -> tuple[Stack, str, Sequence[Tag]]:
    """The stack to write, its description and its further tags."""
    assert header.stack is not None
    stack, kept = _kept(header.stack)
    if stack.kind == "ome":
        return stack, _ome_xml(header, stack, kept), ()
    return stack, _imagej_description(stack, kept), _imagej_tags(header.stack, kept)
