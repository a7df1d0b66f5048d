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
_SETTLING_SECONDS = 0.2


class Timed(NamedTuple):
    seconds: float
    outcome: Any


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def in_turn(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timed]:
    """The best time of each, taking turns so that a busy spell of the machine hits all alike."""
    best: dict[str, Timed] = {}
    for _ in range(rounds):
        for name, work in works.items():
            # BLAS threads spin for a while after a peer's call, and would slow whoever is next.
            time.sleep(_SETTLING_SECONDS)
            started = time.perf_counter()
            outcome = work()
            seconds = time.perf_counter() - started
            if name not in best or seconds < best[name].seconds:
                best[name] = Timed(seconds, outcome)
    return best


def python_process(*arguments: object, folder: Path | None = None) -> Usage:
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    seconds, peak = map(float, output.stdout.split())
    return Usage(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def command(*arguments: object, folder: Path | None = None) -> Usage:
    return python_process("-m", "talgebra_cli", *arguments, "--overwrite", "--quiet", folder=folder)


def dgemm_rate() -> float:
    """Floating-point operations a second."""
    matrix = np.ones((2000, 2000))
    return 2 * len(matrix) ** 3 / in_turn({"dgemm": lambda: matrix @ matrix}, 5)["dgemm"].seconds


def row(work: str, measured: str) -> None:
    print(f"{work:<50} {measured}", flush=True)


def require_agreement(what: str, levels: Sequence[float], decibels: float) -> None:
    if not max(levels) - min(levels) <= decibels:
        raise SystemExit(f"{what}: the PSNRs disagree by more than {decibels} dB: {list(levels)}")
