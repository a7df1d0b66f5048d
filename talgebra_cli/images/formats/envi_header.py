"""The text of an ENVI header: `key = value` lines, with lists in braces."""

import locale
import re
from collections.abc import Mapping, Sequence
from typing import Any

from talgebra_cli.arrays import spans
from talgebra_cli.text import decode_text

WKT_FIELD = "coordinate system string"
PLACE_FIELDS = ("map info", "projection info", WKT_FIELD, "geo points", "rpc info")
LAYOUT_FIELDS = ("samples", "lines", "bands", "header offset", "data type", "byte order")
BAND_FIELDS = {
    "band names": "name",
    "wavelength": "wavelength",
    "fwhm": "fwhm",
    "data gain values": "scale",
    "data offset values": "offset",
}
# These describe the file or the pixels as they were, or are fields of our own header.
NOT_CARRIED = (
    *(*LAYOUT_FIELDS, *BAND_FIELDS, "file type", "file compression", "data ignore value"),
    *("wavelength units", "default stretch"),
)

_FIELD = re.compile(r"^[ \t]*([^;={}\n][^={}\n]*)=[ \t]*(?:\s*\{([^}]*)\}|(.*))", re.MULTILINE)
# Each code page, with what nearly all of its non-ASCII text looks like, as bytes.
_CODE_PAGES = {
    "gb18030": rb"(?:[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]|[\0-\x7f])*",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc]|[\0-\x7f])*",
    "cp1251": rb"(?:[\xc0-\xff\xa8\xb8\xb9\xb0\xb5\xab\xbb\x96\x97]|[\0-\x7f])*",
    "big5": rb"(?:[\xa1-\xc6][\x40-\x7e\xa1-\xfe]|[\0-\x7f])*",
}


def is_header(start: bytes) -> bool:
    return decode_text(start, "cp1252").lstrip().upper().startswith("ENVI")


def code_page(data: bytes) -> str | None:
    """A guess at the code page of a header that is not Unicode. Encoding gives its bytes back."""
    try:
        decode_text(data)
    except UnicodeDecodeError:
        runs = re.findall(rb"[\x80-\xff]+", data)
    else:
        return None
    # Western accents come one or two at a time, inside words of plain letters.
    accents = re.findall(rb"(?<=[A-Za-z])[\xc0-\xff]{1,2}|[\xc0-\xff]{1,2}(?=[A-Za-z])", data)
    is_western = 2 * (len(accents) + sum(len(run) == 1 for run in runs)) > len(runs)
    is_western &= not re.search(rb"[\x81-\x83\x88-\x90][\x40-\xfc]|[\x80-\xff]{4}", data)
    others = [name for name, look in _CODE_PAGES.items() if re.fullmatch(look, data)]
    for name in (locale.getencoding(), *([] if is_western else others), "cp1252"):
        if data.decode(name, "replace").encode(name, "replace") == data:
            return name
    return "latin-1"


def parse(text: str) -> dict[str, Any]:
    """The fields by their lower-case names. A value in braces is a list, but for a description."""
    text = re.sub(r"(?m)^[ \t]*;.*$", "", text.replace("\N{NO-BREAK SPACE}", " "))
    fields: dict[str, Any] = {}
    for match in _FIELD.finditer(text):
        key, listed, plain = " ".join(match[1].lower().split()), match[2], match[3]
        if listed is None and plain.startswith("{"):
            raise ValueError(f"the list of '{key}' has no closing brace")
        if listed is None or key == "description":
            fields[key] = (plain if listed is None else listed).strip()
        else:
            fields[key] = [word.strip() for word in listed.split(",")]
    return fields


def _listed(words: Sequence[Any]) -> str:
    """A list in braces. ENVI has no escapes, so what would end an entry is replaced."""
    safe = str.maketrans(",{}\n", ";() ")
    entries = [str(word).translate(safe) for word in words]
    # GDAL stops reading a header at a line of 10,000 characters.
    return "{" + ",\n ".join(", ".join(entries[span]) for span in spans(len(entries), 16)) + "}"


def value_text(key: str, value: Any) -> str:
    """A field's value as a header spells it."""
    if key in (WKT_FIELD, "description"):
        text = value if isinstance(value, str) else ",".join(value)
        return "{" + text.replace("}", ")") + "}"
    return _listed(value) if isinstance(value, list) else " ".join(str(value).splitlines())


def compose(fields: Mapping[str, Any]) -> str:
    lines = (f"{key} = {value_text(key, v)}\n" for key, v in fields.items() if v is not None)
    return "ENVI\n" + "".join(lines)
