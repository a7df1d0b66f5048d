"""Sizes in bytes as people write them, and the refusal of work that would not fit."""

import re
from collections.abc import Callable
from typing import Any

from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.machine import available_memory

_PREFIXES = " kmgt"


def parse_size(value: Any) -> int:
    match = re.fullmatch(
        r"([0-9]{0,18}\.?[0-9]{1,18})\s*([kmgt]?)(i?)b?", str(value).strip().lower()
    )
    if not match or not float(match[1]):
        raise UsageError(f"'{value}' is not a size; write it as in 500MB, 8G or 2GiB")
    base = 1024 if match[3] else 1000
    return max(int(float(match[1]) * base ** _PREFIXES.index(match[2] or " ")), 1)


def format_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def memory_limit(max_memory: int | None) -> float:
    return max_memory or available_memory(parallel.team_size())


def require_memory(
    need: float, max_memory: int | None, work: str, remedy: str | Callable[[], str]
) -> None:
    limit = memory_limit(max_memory)
    if need > limit == 0:
        raise ThosvdError(
            f"no memory is left for {work} beside what the libraries need; "
            "allow more, as with ulimit -v, or use fewer --threads"
        )
    if need > limit:
        remedy = remedy if isinstance(remedy, str) else remedy()
        source = "is allowed by --max-memory" if max_memory else "is available (see --max-memory)"
        raise ThosvdError(
            f"{work} needs about {format_size(need)} of memory, "
            f"but only {format_size(limit)} {source}; {remedy}"
        )
