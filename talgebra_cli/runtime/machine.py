"""The cores and memory that this process may use, container limits included."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")
# Address space that takes no memory: for decoders that are yet to be loaded, and for each thread's
# stack, allocator arena and BLAS buffer. OpenBLAS ends the process if it finds none.
_LIBRARY_RESERVE, _THREAD_RESERVE = 60 * 10**6, 110 * 10**6


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's groups and their ancestors, under either version of cgroups."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for level in (relative, *relative.parents):
                yield _CGROUP / (controller if controllers else "") / level


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        quota = " ".join(_text(group / name) for name in names).split()
        if len(quota) == 2 and quota[0].isdigit():
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(limits)


def available_memory(threads: int = 1) -> int:
    """Bytes that work on this many threads can still allocate."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        limit = (_text(group / "memory.max") or _text(group / "memory.limit_in_bytes")).strip()
        if limit.isdigit():
            # The file cache counts as used, but gives way when memory is asked for.
            usage = _table(group / "memory.stat")
            limits.append(int(limit) - usage.get("anon", usage.get("total_rss", 0)))
    with contextlib.suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left = cap - getattr(psutil.Process().memory_info(), used, 0)
                limits.append(left - _LIBRARY_RESERVE - threads * _THREAD_RESERVE)
    return int(max(min(limits), 0))
