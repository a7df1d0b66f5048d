"""One tag, in the form that tifffile's `extratags` option takes."""

from typing import Any, NamedTuple


class ExtraTag(NamedTuple):
    """A tag to write."""

    code: int
    # The TIFF type as a struct code: B, H, I and Q are unsigned integers of 1, 2, 4 and 8 bytes,
    # 2I is a fraction, d a double, and s text. TIFF's own number for the type serves too.
    dtype: str | int
    value_count: int
    value: Any
    first_page_only: bool = True

    @classmethod
    def text(cls, code: int, text: bytes) -> "ExtraTag":
        # tifffile counts the characters itself.
        return cls(code, "s", 0, text)
