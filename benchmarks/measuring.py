"""Clocks, peak memory and the table that the benchmarks print."""

import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# A child inherits its parent's peak memory, so a small process of its own starts the command.
_LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - started, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""
# The pause before each timing. BLAS threads spin for a while after a peer's call, and would slow
# whoever is next. Empirical.
_SETTLING_SECONDS = 0.2
# The side of the matrices whose product measures the machine's speed. A choice.
_DGEMM_SIDE = 2000


class Timed(NamedTuple):
    """A call's wall-clock time, and what it returned."""

    seconds: float
    outcome: Any


class Usage(NamedTuple):
    """A process's wall-clock time and peak resident memory. The quickest compares as least."""

    seconds: float
    megabytes: float


def in_turn(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timed]:
    """The best time of each, taking turns so that a busy spell of the machine hits all alike."""
    best: dict[str, Timed] = {}
    for _ in range(rounds):
        for name, work in works.items():
            time.sleep(_SETTLING_SECONDS)
            started = time.perf_counter()
            outcome = work()
            seconds = time.perf_counter() - started
            if name not in best or seconds < best[name].seconds:
                best[name] = Timed(seconds, outcome)
    return best


def best_time(work: Callable[[], Any], rounds: int) -> float:
    """The least seconds that a call takes in so many rounds."""
    return in_turn({"work": work}, rounds)["work"].seconds


def python_process(*arguments: object, folder: Path | None = None) -> Usage:
    """Run and measure `python ARGUMENTS` in `folder`. A failure raises."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    seconds, peak = map(float, output.stdout.split())
    # ru_maxrss is in bytes on macOS, and in units of 1024 bytes on Linux.
    peak_bytes = peak if sys.platform == "darwin" else peak * 1024
    return Usage(seconds, peak_bytes / 1e6)


def command(*arguments: object, folder: Path | None = None) -> Usage:
    """Run and measure `thosvd ARGUMENTS` in `folder`, quietly and replacing its outputs."""
    return python_process("-m", "talgebra_cli", *arguments, "--overwrite", "--quiet", folder=folder)


def dgemm_rate() -> float:
    """The floating-point operations a second of a large float64 matrix product."""
    matrix = np.ones((_DGEMM_SIDE, _DGEMM_SIDE))
    return 2 * _DGEMM_SIDE**3 / best_time(lambda: matrix @ matrix, rounds=5)


def row(work: str, measured: str) -> None:
    """Print one row of the table."""
    print(f"{work:<50} {measured}", flush=True)


def require_agreement(what: str, levels: Sequence[float], decibels: float) -> None:
    """Stop unless the PSNRs are within `decibels` of each other."""
    if not max(levels) - min(levels) <= decibels:
        raise SystemExit(f"{what}: the PSNRs disagree by more than {decibels} dB: {list(levels)}")
