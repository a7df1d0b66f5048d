"""A Dask distributed scheduler as an executor. Its workers share our file system."""

import concurrent.futures as futures
import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from talgebra_cli.errors import ThosvdError
from talgebra_cli.version import __version__

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

CONNECT_SECONDS = 5
WORKER_SECONDS = 60
_RECHECK_SECONDS = 1.0


def _inspect_worker(paths: Sequence[Path]) -> tuple[str, list[Path]]:
    """A worker's version of this package, and the paths that it cannot see."""
    return __version__, [path for path in paths if not path.exists()]


class _Cluster:
    def __init__(self, client: Any, address: str, shared: Sequence[Path]) -> None:
        self._client, self._address, self._shared = client, address, shared
        self._executor = client.get_executor(pure=False)
        self._slots: dict[str, int] = {}
        self._checked = 0.0
        self._last_seen = time.monotonic()

    def _inspect(self, workers: list[str]) -> None:
        answers = self._client.run(
            _inspect_worker, self._shared, workers=workers, on_error="return"
        )
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue  # It has just died, and Dask deals with that.
            if isinstance(answer, BaseException) or answer[0] != __version__:
                raise ThosvdError(
                    f"worker {worker} lacks talgebra-cli {__version__}; install it there"
                )
            if answer[1]:
                raise ThosvdError(
                    f"worker {worker} cannot see {answer[1][0]}; workers need the files at the "
                    "same paths, on a shared file system"
                )

    def capacity(self) -> int:
        now = time.monotonic()
        if now - self._checked > _RECHECK_SECONDS:
            try:
                if self._client.status != "running":
                    raise ConnectionError(self._client.status)
                slots = self._client.nthreads()
                if joined := list(slots.keys() - self._slots.keys()):
                    self._inspect(joined)
            except OSError as error:
                raise ThosvdError(
                    f"lost the scheduler at {self._address}; start it and run this again"
                ) from error
            self._slots, self._checked = slots, now
            self._last_seen = now if slots else self._last_seen
        if now - self._last_seen > WORKER_SECONDS:
            raise ThosvdError(
                f"the scheduler at {self._address} has had no worker for {WORKER_SECONDS} s; "
                f"start one with 'dask worker {self._address}'"
            )
        # One waiting behind each that runs hides the round trip.
        return 2 * max(sum(self._slots.values()), 1)

    def submit(self, work: Callable[[Task], Outcome], task: Task) -> "futures.Future[Outcome]":
        future: futures.Future[Outcome] = self._executor.submit(work, task)
        return future


@contextlib.contextmanager
def connect(address: str, shared: Sequence[Path]) -> Iterator[_Cluster]:
    try:
        import distributed
    except ImportError:
        raise ThosvdError(
            "--scheduler needs Dask; install the extra [cluster], as in pip install '.[cluster]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    new_client: Any = distributed.Client
    try:
        client = new_client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ThosvdError(
            f"cannot reach a Dask scheduler at {address}; check the address, as in "
            "tcp://host:8786, and that 'dask scheduler' runs there"
        ) from error
    try:
        yield _Cluster(client, address, [path.absolute() for path in shared])
    finally:
        client.close(timeout=CONNECT_SECONDS)
