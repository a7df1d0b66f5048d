"""Independent tasks, run here, in a pool of processes or on a cluster, behind one seam."""

import concurrent.futures as futures
import contextlib
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from talgebra_cli.errors import ThosvdError, describe
from talgebra_cli.runtime.resources import Resources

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


@contextlib.contextmanager
def open_executor(resources: Resources, shared: Sequence[Path]) -> Iterator[Executor]:
    """The executor that `resources` asks for. `shared` are the paths that every worker must see."""
    if resources.scheduler:
        from talgebra_cli.runtime.cluster import connect

        with connect(resources.scheduler, shared) as cluster:
            yield cluster
    elif resources.jobs > 1:
        from talgebra_cli.runtime.processes import Processes

        with contextlib.closing(Processes(resources.jobs)) as processes:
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
