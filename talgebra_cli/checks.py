"""Checks of single values that a user gives, as a flag, a config key or a keyword.

Each returns the value in its proper type, or raises a `UsageError` that names it.
"""

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

from talgebra_cli.errors import UsageError, suggestion

# Up to 18 digits, so that the number fits in 64 bits.
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """The choice that a value spells, in any letter case."""
    word = str(value).strip().lower()
    if word not in choices:
        raise UsageError(f"unknown {name} '{value}'; {suggestion(word, choices)}")
    return word


def whole_number(name: str, value: Any, least: int = 1) -> int:
    is_whole = not isinstance(value, bool) and _WHOLE_NUMBER.fullmatch(str(value).strip(" "))
    if not is_whole or int(value) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not '{value}'")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A finite number above zero, or with `or_zero` from zero on."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        least = "zero or more" if or_zero else "above zero"
        raise UsageError(f"{name} must be a finite number, {least}, not '{value}'")
    return number


def parse_peak(value: Any) -> float | str:
    """The PSNR's peak: a number, or "max" for the largest sample."""
    if isinstance(value, str) and value.strip().lower() == "max":
        return "max"
    if isinstance(value, str | numbers.Real):
        return positive_number("peak, unless it is 'max',", value)
    raise UsageError(f"peak must be a number or 'max', not '{value}'")
