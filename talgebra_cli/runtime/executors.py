"""One interface for running independent tasks: in this process, in others, or on a cluster."""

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

# The longest wait for a result before the executor's capacity is asked again. A chosen interval.
_POLL_SECONDS = 1.0
# A task fails once its process has been killed this many times. A chosen limit.
_MOST_DEATHS = 3


class Executor(Protocol):
    """Somewhere to run tasks. `completed` feeds it, and never exceeds its capacity."""

    def capacity(self) -> int:
        """How many tasks should be in flight now."""

    def submit(self, work: Callable[[Task], Outcome], task: Task) -> "futures.Future[Outcome]":
        """Start `work(task)`. For other processes, both must be picklable."""


class _InProcess:
    """The executor that runs each task in the calling thread, as it is submitted."""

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
        yield _InProcess()


def completed(
    executor: Executor, work: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> Iterator[tuple[int, Outcome | ThosvdError]]:
    """Run `work` on every task, and yield each task's index and outcome as it finishes.

    A failure is yielded in place of the outcome, not raised. A task whose process was killed is
    tried again.
    """
    waiting = deque(range(len(tasks)))
    running: dict[futures.Future[Outcome], int] = {}
    deaths: Counter[int] = Counter()
    while waiting or running:
        free_slots = executor.capacity() - len(running)
        for _ in range(min(free_slots, len(waiting))):
            index = waiting.popleft()
            running[executor.submit(work, tasks[index])] = index
        for future in futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
            index = running.pop(future)
            error = futures.CancelledError("lost") if future.cancelled() else future.exception()
            if error is None:
                yield index, future.result()
            elif isinstance(error, ThosvdError):
                yield index, error
            elif not isinstance(error, futures.BrokenExecutor):
                yield index, ThosvdError(describe(error))
            elif deaths[index] + 1 < _MOST_DEATHS:
                deaths[index] += 1
                waiting.appendleft(index)
            else:
                message = (
                    f"its process was killed {_MOST_DEATHS} times, perhaps for its memory; "
                    "use fewer --jobs or a smaller --tile"
                )
                yield index, ThosvdError(message)
