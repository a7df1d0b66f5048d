"""Independent tasks, run here, in a pool of processes or on a cluster, behind one seam."""

import concurrent.futures as futures
import contextlib
import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from talgebra_cli.errors import ThosvdError, describe
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.signals import starting_processes
from talgebra_cli.text import silence_libraries

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 1.0
_MOST_DEATHS = 3


class Executor(Protocol):
    def capacity(self) -> int:
        """How many tasks should be in flight now."""

    def submit(self, work: Callable[[Task], Outcome], task: Task) -> "futures.Future[Outcome]": ...


class _Here:
    def capacity(self) -> int:
        return 1

    def submit(self, work: Callable[[Task], Outcome], task: Task) -> "futures.Future[Outcome]":
        future: futures.Future[Outcome] = futures.Future()
        try:
            future.set_result(work(task))
        except Exception as error:
            future.set_exception(error)
        return future


def _stop(*_: object) -> None:
    raise SystemExit(1)


def _start_worker() -> None:
    """Set up a worker to leave Ctrl-C to its parent, and never to outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _stop)
    silence_libraries()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_in_worker(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    try:
        return work(task)
    except SystemExit:
        os._exit(1)  # The task has cleaned up; the pool would go on to the next one.


class _Processes:
    """Worker processes, each in its own pool so that a death takes no other task with it."""

    def __init__(self, count: int) -> None:
        self._pools = [self._new_pool() for _ in range(count)]
        self._latest: dict[int, futures.Future[Any]] = {}

    @staticmethod
    def _new_pool() -> futures.ProcessPoolExecutor:
        return futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)

    def capacity(self) -> int:
        return len(self._pools)

    def submit(self, work: Callable[[Task], Outcome], task: Task) -> "futures.Future[Outcome]":
        idle = next(
            i for i in range(len(self._pools)) if i not in self._latest or self._latest[i].done()
        )
        with starting_processes():
            try:
                self._latest[idle] = self._pools[idle].submit(_run_in_worker, work, task)
            except futures.BrokenExecutor:
                self._pools[idle] = self._new_pool()
                self._latest[idle] = self._pools[idle].submit(_run_in_worker, work, task)
        return self._latest[idle]

    def close(self) -> None:
        if not all(future.done() for future in self._latest.values()):
            for process in multiprocessing.active_children():
                process.terminate()
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def open_executor(resources: Resources, shared: Sequence[Path]) -> Iterator[Executor]:
    """The executor that `resources` asks for. `shared` are the paths that every worker must see."""
    if resources.scheduler:
        from talgebra_cli.runtime.cluster import connect

        with connect(resources.scheduler, shared) as cluster:
            yield cluster
    elif resources.jobs > 1:
        with contextlib.closing(_Processes(resources.jobs)) as processes:
            yield processes
    else:
        yield _Here()


def completed(
    executor: Executor, work: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> Iterator[tuple[int, Outcome | ThosvdError]]:
    """Each task's index with its outcome or its failure, as they finish."""
    waiting = deque(range(len(tasks)))
    running: dict[futures.Future[Outcome], int] = {}
    deaths: Counter[int] = Counter()
    while waiting or running:
        for _ in range(min(executor.capacity() - len(running), len(waiting))):
            index = waiting.popleft()
            running[executor.submit(work, tasks[index])] = index
        for future in futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
            index = running.pop(future)
            error = futures.CancelledError("lost") if future.cancelled() else future.exception()
            if error is None:
                yield index, future.result()
            elif not isinstance(error, futures.BrokenExecutor):
                yield (
                    index,
                    error if isinstance(error, ThosvdError) else ThosvdError(describe(error)),
                )
            elif deaths[index] + 1 < _MOST_DEATHS:
                deaths[index] += 1
                waiting.appendleft(index)
            else:
                yield (
                    index,
                    ThosvdError(
                        f"its process was killed {_MOST_DEATHS} times, perhaps for its memory; "
                        "use fewer --jobs or a smaller --tile"
                    ),
                )
