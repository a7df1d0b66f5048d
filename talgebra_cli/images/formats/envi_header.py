"""The text of an ENVI header: `key = value` lines, with lists in braces."""

import locale
import re
from collections.abc import Mapping, Sequence
from typing import Any

from talgebra_cli.arrays import spans
from talgebra_cli.text import decode_text

# How much of a file `is_header` needs: room for a byte-order mark and blank lines before "ENVI".
SIGNATURE_BYTES = 64
# GDAL stops reading a header at a line of 10,000 characters, so long lists are wrapped.
_ENTRIES_PER_LINE = 16

WKT_FIELD = "coordinate system string"
# The fields that hold georeferencing.
PLACE_FIELDS = ("map info", "projection info", WKT_FIELD, "geo points", "rpc info")
# The integer fields that say how the data file is laid out.
LAYOUT_FIELDS = ("samples", "lines", "bands", "header offset", "data type", "byte order")
# The fields with one entry a band, each with the attribute of `Band` that it fills.
BAND_FIELDS = {
    "band names": "name",
    "wavelength": "wavelength",
    "fwhm": "fwhm",
    "data gain values": "scale",
    "data offset values": "offset",
}
# Fields that are not copied to an output as text. They either describe the input's file or its
# pixels as they were, or have an attribute of their own in `Header`.
NOT_CARRIED = (
    *LAYOUT_FIELDS,
    *BAND_FIELDS,
    "file type",
    "file compression",
    "data ignore value",
    "wavelength units",
    "default stretch",
)

_FIELD = re.compile(
    r"^[ \t]*(?P<key>[^;={}\n][^={}\n]*)=[ \t]*(?:\s*\{(?P<braced>[^}]*)\}|(?P<plain>.*))",
    re.MULTILINE,
)
_COMMENT_LINE = re.compile(r"^[ \t]*;.*$", re.MULTILINE)
# ENVI has no escapes, so the characters that would end a list's entry are replaced.
_SAFE_IN_LIST = str.maketrans(",{}\n", ";() ")

# Each code page, with what nearly all of its non-ASCII text looks like, as bytes.
_CODE_PAGES = {
    "gb18030": rb"(?:[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]|[\0-\x7f])*",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc]|[\0-\x7f])*",
    "cp1251": rb"(?:[\xc0-\xff\xa8\xb8\xb9\xb0\xb5\xab\xbb\x96\x97]|[\0-\x7f])*",
    "big5": rb"(?:[\xa1-\xc6][\x40-\x7e\xa1-\xfe]|[\0-\x7f])*",
}
_NON_ASCII_RUN = re.compile(rb"[\x80-\xff]+")
# Western accents come one or two at a time, inside words of plain letters.
_ACCENT_IN_WORD = re.compile(rb"(?<=[A-Za-z])[\xc0-\xff]{1,2}|[\xc0-\xff]{1,2}(?=[A-Za-z])")
# A double-byte character of cp932, or four non-ASCII bytes in a row.
_NOT_WESTERN = re.compile(rb"[\x81-\x83\x88-\x90][\x40-\xfc]|[\x80-\xff]{4}")


def is_header(start: bytes) -> bool:
    """Whether a file's first bytes are those of an ENVI header."""
    return decode_text(start, "cp1252").lstrip().upper().startswith("ENVI")


def _is_unicode(data: bytes) -> bool:
    try:
        decode_text(data)
    except UnicodeDecodeError:
        return False
    return True


def _looks_western(data: bytes) -> bool:
    """Whether the non-ASCII bytes are mostly accents and lone symbols, such as a micro sign."""
    if _NOT_WESTERN.search(data):
        return False
    runs = _NON_ASCII_RUN.findall(data)
    accent_count = len(_ACCENT_IN_WORD.findall(data))
    lone_byte_count = sum(len(run) == 1 for run in runs)
    return accent_count + lone_byte_count > len(runs) / 2


def code_page(data: bytes) -> str | None:
    """Guess the code page of a header; None if it is Unicode.

    Even a wrong guess decodes the header to text that encodes back to the same bytes.
    """
    if _is_unicode(data):
        return None
    candidates = [locale.getencoding()]
    if not _looks_western(data):
        candidates += [name for name, pattern in _CODE_PAGES.items() if re.fullmatch(pattern, data)]
    candidates.append("cp1252")
    for name in candidates:
        if data.decode(name, "replace").encode(name, "replace") == data:
            return name
    return "latin-1"  # It has a character for every byte.


def parse(text: str) -> dict[str, Any]:
    """A header's fields, by their lower-case names.

    A value in braces becomes a list of strings, except for the description. Others are strings.
    """
    text = _COMMENT_LINE.sub("", text.replace("\N{NO-BREAK SPACE}", " "))
    fields: dict[str, Any] = {}
    for match in _FIELD.finditer(text):
        key = " ".join(match["key"].lower().split())
        if match["braced"] is None:
            if match["plain"].startswith("{"):
                raise ValueError(f"the list of '{key}' has no closing brace")
            fields[key] = match["plain"].strip()
        elif key == "description":
            fields[key] = match["braced"].strip()
        else:
            fields[key] = [entry.strip() for entry in match["braced"].split(",")]
    return fields


def _list_text(values: Sequence[Any]) -> str:
    entries = [str(value).translate(_SAFE_IN_LIST) for value in values]
    lines = [", ".join(entries[span]) for span in spans(len(entries), _ENTRIES_PER_LINE)]
    return "{" + ",\n ".join(lines) + "}"


def value_text(key: str, value: Any) -> str:
    """A field's value as it is written after the equals sign."""
    if key in (WKT_FIELD, "description"):
        # Free text, whose commas separate no entries.
        text = value if isinstance(value, str) else ",".join(value)
        return "{" + text.replace("}", ")") + "}"
    if isinstance(value, list):
        return _list_text(value)
    return " ".join(str(value).splitlines())


def compose(fields: Mapping[str, Any]) -> str:
    """The text of a header with these fields. Those that are None are left out."""
    lines = [
        f"{key} = {value_text(key, value)}\n" for key, value in fields.items() if value is not None
    ]
    return "ENVI\n" + "".join(lines)
