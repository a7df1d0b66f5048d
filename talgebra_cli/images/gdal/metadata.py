"""GDAL's XML of band names, scales, wavelengths and free items, in a TIFF tag or a sidecar."""

import contextlib
import html
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

from talgebra_cli.images.formats import envi_header
from talgebra_cli.images.header import Header

_ROLES = {
    "description": "name",
    "scale": "scale",
    "offset": "offset",
    "unittype": "unit",
    "colorinterp": "colour",
}
_NUMBERS = ("scale", "offset", "wavelength", "fwhm")
# Domains in which GDAL repeats what is read elsewhere.
_GDALS_OWN = re.compile(r".*SUBDATASETS|IMAGE_STRUCTURE|RPC|ENVI|EXIF|COLOR_PROFILE|(xml|json):.*")
_REFLECTANCE = "reflectance scale factor"
_ENTITY = re.compile("&(amp|lt|gt|quot|apos|#x?[0-9A-Fa-f]+);")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def _is_stale(domain: str, name: str) -> bool:
    """Whether an item describes the pixels or the file as they were."""
    is_layout = name.upper().startswith(("STATISTICS_", "OVR_", "AREA_OR_POINT"))
    return is_layout or domain in ("IMAGE_STRUCTURE", "OVERVIEWS", "GEOLOCATION")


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


def dataset_entries(dataset: Any) -> Iterator[Entry]:
    """The entries that GDAL finds for an open dataset, in the file and its sidecars."""
    for index in (0, *dataset.indexes):
        sample = str(index - 1) if index else ""
        for domain in ("", *dataset.tag_namespaces(index)):
            if not _GDALS_OWN.fullmatch(domain):
                for name, text in dataset.tags(index, ns=domain or None).items():
                    yield Entry(domain, name, sample, "", text)
    columns = dataset.descriptions, dataset.scales, dataset.offsets, dataset.units
    for index, (name, scale, offset, unit) in enumerate(zip(*columns, strict=True)):
        roles = {"description": name, "unittype": unit}
        roles |= {"scale": repr(scale), "offset": repr(offset)} if (scale, offset) != (1, 0) else {}
        yield from (Entry("", role, str(index), role, text) for role, text in roles.items() if text)


def _band_field(entry: Entry) -> tuple[str, Any] | None:
    """The field of a band that an entry gives, if it gives one."""
    name = "" if entry.domain else entry.name.lower()
    key = name if name in ("wavelength", "fwhm") else _ROLES.get(entry.role)
    with contextlib.suppress(ValueError):
        if name == "bbl":
            return "role", None if float(entry.text) else "bad"
        if key:
            return key, float(entry.text) if key in _NUMBERS else entry.text
    return None


def with_entries(header: Header, entries: Iterable[Entry]) -> Header:
    """A header with these entries laid over it."""
    fields: list[dict[str, Any]] = [{} for _ in header.bands]
    owners: list[Any] = [header, *header.bands]
    items = [{(domain, name): text for domain, name, text in owner.items} for owner in owners]
    envi, units = dict(header.envi), header.wavelength_units
    for entry in entries:
        domain, name, sample, _, text = entry
        spelt = name.lower().replace("_", " ")
        if _is_stale(domain, name):
            continue
        if spelt == "wavelength units" and not domain:
            units = text
        elif not sample and (domain == "ENVI" or spelt == _REFLECTANCE):
            if spelt not in (*envi_header.NOT_CARRIED, *envi_header.PLACE_FIELDS):
                with contextlib.suppress(ValueError):
                    envi |= envi_header.parse(
                        f"{spelt if spelt == _REFLECTANCE else name} = {text}"
                    )
        elif not sample:
            items[0][domain, name] = text
        elif sample.isdigit() and int(sample) < len(fields):
            if found := _band_field(entry):
                fields[int(sample)][found[0]] = found[1]
            else:
                items[1 + int(sample)][domain, name] = text
    own, *of_bands = ([(*key, text) for key, text in each.items()] for each in items)
    bands = zip(header.bands, fields, of_bands, strict=True)
    return replace(
        header,
        bands=tuple(replace(band, **changes, items=listed) for band, changes, listed in bands),
        items=own,
        envi=envi,
        wavelength_units=units,
    )


def compose(header: Header) -> bytes | None:
    """The XML for a TIFF's tag, or None if there is nothing to say."""
    root = ElementTree.Element("GDALMetadata")

    def add(item: Sequence[Any], **attributes: str) -> None:
        domain, name, value = item
        if value is not None:
            where = {"domain": domain} if domain else {}
            element = ElementTree.SubElement(root, "Item", {"name": name, **attributes, **where})
            element.text = html.escape(_NOT_XML.sub("\ufffd", str(value)), quote=False)

    for item in header.items:
        add(item)
    for key, value in header.envi.items():
        if key == _REFLECTANCE:
            add(("", key.replace(" ", "_"), envi_header.value_text(key, value)))
        elif key not in ("interleave", "bbl", *envi_header.PLACE_FIELDS):
            add(("ENVI", key, envi_header.value_text(key, value)))
    marks_bands = any(band.role for band in header.bands)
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
        for key, number in (
            spectral | {"bbl": int(not band.role) if marks_bands else None}
        ).items():
            add(("", key, number), sample=sample)
        for item in band.items:
            add(item, sample=sample)
    return ElementTree.tostring(root, "unicode").encode() if len(root) else None
