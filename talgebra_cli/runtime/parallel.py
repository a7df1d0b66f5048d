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

# The size of block up to which the allocator is to reuse memory. Derived: just under the most
# that glibc allows, which is 32 MiB.
_REUSED_BYTES = 2**25 - 2**16
# Each thread's `team`, if it has one, and whether it `is_worker` in that team's pool.
_this_thread = threading.local()


def _promote_as_numpy_2() -> None:
    """NumPy 2.1.0 and 2.1.1 start each new thread on NumPy 1's rules for the types of results."""
    import numpy

    if numpy.__version__ in ("2.1.0", "2.1.1"):
        vars(numpy)["_set_promotion_state"]("weak")


@functools.cache
def _reuse_large_blocks() -> None:
    """Allocate and free one large block, to make later allocations cheaper.

    Once glibc has freed a block this large, it reuses smaller ones and does not map each anew.
    Once is enough, and a second block would have to be cleared.
    """
    with suppress(MemoryError):
        bytes(_REUSED_BYTES)


class _Team:
    """A pool of `size` threads. Once it is `stopped`, its threads take no further items."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.stopped = False
        self.pool = ThreadPoolExecutor(size, initializer=self._start_worker)

    def _start_worker(self) -> None:
        _this_thread.team = self
        _this_thread.is_worker = True
        blas.limit_worker()
        _promote_as_numpy_2()


@contextmanager
def threads(count: int | None = None) -> Iterator[None]:
    """Let `run` use this many threads (default: every core). An enclosing limit stays in force."""
    if getattr(_this_thread, "team", None):
        yield
        return
    _reuse_large_blocks()
    _promote_as_numpy_2()
    team = _Team(count or usable_cores())
    _this_thread.team = team
    try:
        with blas.serial(), team.pool:
            try:
                yield
            finally:
                team.stopped = True
    finally:
        _this_thread.team = None


def team_size() -> int:
    """How many threads `run` may use here."""
    team = getattr(_this_thread, "team", None)
    return team.size if team else 1


def run(
    work: Callable[[Item], Outcome], items: Iterable[Item], at_once: int | None = None
) -> list[Outcome]:
    """Map `work` over `items`, on at most `at_once` threads, and return the outcomes in order.

    Outside a `threads` block this is a plain loop. Calls may nest: threads that fall idle join the
    inner loops.
    """
    pending = deque(enumerate(items))
    team: _Team | None = getattr(_this_thread, "team", None)
    thread_count = min(len(pending), at_once or len(pending), team.size if team else 1)
    if team is None or thread_count < 2:
        return [work(item) for _, item in pending]
    outcomes: dict[int, Outcome] = {}

    def drain() -> None:
        """Work on pending items until there are none. Several threads do this at once."""
        while pending:
            if team.stopped:
                raise CancelledError
            try:
                index, item = pending.popleft()
            except IndexError:
                return  # Another thread took the last item.
            outcomes[index] = work(item)

    # A cancelled helper waits in the pool's queue, and must not keep the arrays alive there. So
    # it reaches `drain` through a list, which is overwritten at the end.
    job = [drain]
    # A worker of the pool takes part itself. If all of them only waited, none would be left to run
    # the helpers. For the same reason it cancels the helpers that have not started.
    is_worker = getattr(_this_thread, "is_worker", False)
    helper_count = thread_count - 1 if is_worker else thread_count
    helpers = [team.pool.submit(lambda: job[0]()) for _ in range(helper_count)]
    try:
        if is_worker:
            drain()
        for helper in helpers:
            if is_worker and helper.cancel():
                continue
            helper.result()
    finally:
        pending.clear()
        job[0] = lambda: None
    return [outcomes[index] for index in range(len(outcomes))]
