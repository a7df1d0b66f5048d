"""One team of threads, each with a single-threaded BLAS.

Dense eigensolvers scale badly, so separate problems run side by side instead. Work is cut by
shape alone, never by the number of threads, which makes results the same on any number of cores.
"""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from talgebra_cli.runtime import blas
from talgebra_cli.runtime.machine import usable_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_REUSED_BYTES = 2**25 - 2**16  # Just under the most that glibc allows.
_here = threading.local()


def _promote_as_numpy_2() -> None:
    """NumPy 2.1.0 and 2.1.1 start each new thread on NumPy 1's rules for the types of results."""
    import numpy

    if numpy.__version__ in ("2.1.0", "2.1.1"):
        vars(numpy)["_set_promotion_state"]("weak")


@functools.cache
def _reuse_large_blocks() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones and does not map each anew.

    Once is enough, and a second block would have to be cleared.
    """
    with suppress(MemoryError):
        bytes(_REUSED_BYTES)


class _Team:
    def __init__(self, size: int) -> None:
        self.size = size
        self.stopped = False
        self.pool = ThreadPoolExecutor(size, initializer=self._enlist)

    def _enlist(self) -> None:
        _here.team, _here.is_worker = self, True
        blas.limit_worker()
        _promote_as_numpy_2()


@contextmanager
def threads(count: int | None = None) -> Iterator[None]:
    """Let `run` use this many threads (default: every core). An enclosing limit stays in force."""
    if getattr(_here, "team", None):
        yield
        return
    _reuse_large_blocks()
    _promote_as_numpy_2()
    team = _here.team = _Team(count or usable_cores())
    try:
        with blas.serial(), team.pool:
            try:
                yield
            finally:
                team.stopped = True
    finally:
        _here.team = None


def team_size() -> int:
    """How many threads `run` may use here."""
    team = getattr(_here, "team", None)
    return team.size if team else 1


def run(
    work: Callable[[Item], Outcome], items: Iterable[Item], at_once: int | None = None
) -> list[Outcome]:
    """Map `work` over `items`. Calls may nest: threads that fall idle join the inner loops."""
    pending = deque(enumerate(items))
    team: _Team | None = getattr(_here, "team", None)
    width = min(len(pending), at_once or len(pending), team.size if team else 1)
    if team is None or width < 2:
        return [work(item) for _, item in pending]
    outcomes: dict[int, Outcome] = {}

    def drain() -> None:
        while pending:
            if team.stopped:
                raise CancelledError
            try:
                index, item = pending.popleft()
            except IndexError:
                return
            outcomes[index] = work(item)

    # A cancelled helper waits in the pool's queue, and must not keep the arrays alive there.
    job = [drain]
    is_worker = getattr(_here, "is_worker", False)
    helpers = [team.pool.submit(lambda: job[0]()) for _ in range(width - is_worker)]
    try:
        if is_worker:
            drain()
        for helper in helpers:
            if not (is_worker and helper.cancel()):
                helper.result()
    finally:
        pending.clear()
        job[0] = lambda: None
    return [outcomes[index] for index in range(len(outcomes))]
