"""GDAL's XML of band names, scales, wavelengths and free items, in a TIFF tag or a sidecar."""

import contextlib
import html
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

from talgebra_cli.images.model import Header

_ROLES = {
    "description": "name",
    "scale": "scale",
    "offset": "offset",
    "unittype": "unit",
    "colorinterp": "colour",
}
_NUMBERS = ("scale", "offset", "wavelength", "fwhm")
_ENTITY = re.compile("&(amp|lt|gt|quot|apos|#x?[0-9A-Fa-f]+);")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def _is_stale(domain: str, name: str) -> bool:
    """Whether an item describes the pixels or the file as they were."""
    return name.upper().startswith(("STATISTICS_", "OVR_")) or domain == "IMAGE_STRUCTURE"


class Entry(NamedTuple):
    domain: str
    name: str
    # The band's index, or nothing for the whole image.
    sample: str
    role: str
    text: str


def tag_entries(xml: str) -> Iterator[Entry]:
    for element in ElementTree.fromstring(xml.strip("\0 \n")).iter("Item") if xml else ():
        domain, name, sample, role = (element.get(key, "") for key in Entry._fields[:4])
        # GDAL escapes a value once itself, and once more as XML.
        text = _ENTITY.sub(lambda match: html.unescape(match[0]), element.text or "")
        yield Entry(domain, name, sample, role, text)


def sidecar_entries(root: ElementTree.Element) -> Iterator[Entry]:
    """The entries of a .aux.xml file."""
    for owner in (root, *root.iter("PAMRasterBand")):
        sample = "" if owner is root else str(int(owner.get("band", 0)) - 1)
        for child in owner:
            if sample and child.tag.lower() in _ROLES:
                yield Entry("", child.tag, sample, child.tag.lower(), child.text or "")
            # The ENVI domain is GDAL's copy of the header.
            elif child.tag == "Metadata" and (domain := child.get("domain", "")) != "ENVI":
                for item in child.findall("MDI"):
                    yield Entry(domain, item.get("key", ""), sample, "", item.text or "")


def with_entries(header: Header, entries: Iterable[Entry]) -> Header:
    count = len(header.bands)
    fields: list[dict[str, Any]] = [{"items": list(band.items)} for band in header.bands]
    items, units = list(header.items), header.wavelength_units
    for domain, name, sample, role, text in entries:
        if _is_stale(domain, name):
            continue
        if name.lower() == "wavelength_units" and not domain:
            units = text
        elif not sample:
            items.append((domain, name, text))
        elif sample.isdigit() and int(sample) < count:
            band = fields[int(sample)]
            key = _ROLES.get(role)
            if not domain and name.lower() in ("wavelength", "fwhm"):
                key = name.lower()
            with contextlib.suppress(ValueError):
                if key:
                    band[key] = float(text) if key in _NUMBERS else text
                    continue
            band["items"].append((domain, name, text))
    bands = tuple(replace(band, **own) for band, own in zip(header.bands, fields, strict=True))
    return replace(header, bands=bands, items=items, wavelength_units=units)


def compose(header: Header) -> bytes | None:
    root = ElementTree.Element("GDALMetadata")

    def add(item: Sequence[Any], **attributes: str) -> None:
        domain, name, value = item
        if value is not None:
            where = {"domain": domain} if domain else {}
            element = ElementTree.SubElement(root, "Item", {"name": name, **attributes, **where})
            element.text = html.escape(_NOT_XML.sub("\ufffd", str(value)), quote=False)

    for item in header.items:
        add(item)
    for index, band in enumerate(header.bands):
        sample = str(index)
        # GDAL applies a scale or an offset only as a pair in some versions.
        is_scaled = band.scale is not None or band.offset is not None
        pair = {"scale": band.scale or 1.0, "offset": band.offset or 0.0} if is_scaled else {}
        for role, key in _ROLES.items():
            value = band.label if key == "name" else pair.get(key, getattr(band, key))
            add(("", role.upper(), value), sample=sample, role=role)
        units = None if band.wavelength is None else header.wavelength_units
        spectral = {"wavelength": band.wavelength, "wavelength_units": units, "fwhm": band.fwhm}
        for key, number in spectral.items():
            add(("", key, number), sample=sample)
        for item in band.items:
            add(item, sample=sample)
    return ElementTree.tostring(root, "unicode").encode() if len(root) else None
