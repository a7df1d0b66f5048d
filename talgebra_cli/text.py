"""Text as other programs save it, and as it is safe to show."""

import codecs
import logging
import re
import warnings
from collections.abc import Iterable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def decode_text(data: bytes, legacy: str | None = None) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as `legacy`; line ends become \\n."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if legacy is None:
            raise
        text = data.decode(legacy if encoding == "utf-8" else encoding, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def silence_libraries() -> None:
    """Mute decoders' logs and warnings. What matters reaches the user as our own line."""
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")


def dimensions(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, which a terminal would act on."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def as_ranges(places: Iterable[int]) -> str:
    """Ascending indices as --bands spells them, counted from 1: 1-3,7."""
    runs: list[list[int]] = []
    for number in (place + 1 for place in places):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)
