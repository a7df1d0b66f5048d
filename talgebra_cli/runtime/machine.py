"""The cores and memory that this process may use, container limits included."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Where Linux describes processes.
_PROC = Path("/proc")
# Where Linux mounts its control groups, through which containers set their limits.
_CGROUP = Path("/sys/fs/cgroup")
# Bytes of address space to leave, under a ulimit, for decoders that are yet to be loaded. They
# take no memory. Empirical.
_LIBRARY_RESERVE = 60 * 10**6
# The same for each thread's stack, allocator arena and BLAS buffer. OpenBLAS ends the process if
# it finds no room for that buffer. Empirical.
_THREAD_RESERVE = 110 * 10**6


def _text_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _read_counters(path: Path) -> dict[str, int]:
    """The numbers in a file whose lines are a name and a number, as memory.stat's are."""
    rows = (line.split() for line in _text_or_empty(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and their ancestors, in either version of cgroups."""
    for line in _text_or_empty(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root = _CGROUP  # Version 2 has one tree for all controllers.
        elif controller in controllers.split(","):
            root = _CGROUP / controller
        else:
            continue
        relative = Path(group.lstrip("/"))
        for level in (relative, *relative.parents):
            yield root / level


def usable_cores() -> int:
    """The cores that this process may run on, or its container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu"):
        # Version 2 has the quota and its period in one file, and version 1 in two.
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_text_or_empty(group / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():
            quota, period = map(int, words)
            limits.append(math.ceil(quota / period))
    return min(limits)


def _room_in_control_groups() -> Iterator[int]:
    """The bytes left in each control group that limits this process's memory."""
    for group in _control_groups("memory"):
        limit = _text_or_empty(group / "memory.max")
        limit = limit or _text_or_empty(group / "memory.limit_in_bytes")  # Version 1's name.
        if limit.strip().isdigit():
            # The file cache is left out of what is used: it gives way when memory is asked for.
            usage = _read_counters(group / "memory.stat")
            yield int(limit) - usage.get("anon", usage.get("total_rss", 0))


def available_memory(threads: int = 1) -> int:
    """Bytes that work on this many threads can still allocate.

    That is the least of what the machine, the control groups and the ulimits leave.
    """
    import psutil

    limits = [psutil.virtual_memory().available, *_room_in_control_groups()]
    with contextlib.suppress(ImportError):  # Windows has no ulimits.
        import resource

        for kind, usage_field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                used = getattr(psutil.Process().memory_info(), usage_field, 0)
                limits.append(soft_limit - used - _LIBRARY_RESERVE - threads * _THREAD_RESERVE)
    return int(max(min(limits), 0))
