"""Hold the BLAS to one thread while we work, and leave the host program's as it was.

Most builds have one limit for the process. In MKL, Accelerate and OpenMP builds, each thread has
its own.
"""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1

_lock = threading.Lock()
_callers: list[int] = []
_shared_limits = contextlib.ExitStack()


class _Accelerate:
    """Apple's BLAS, from macOS 15 on, with the calls of threadpoolctl's controllers."""

    internal_api = "accelerate"

    def __init__(self) -> None:
        library = ctypes.CDLL(_ACCELERATE)
        self._get, self._set = library.BLASGetThreading, library.BLASSetThreading

    def get_num_threads(self) -> int:
        return 1 if self._get() == _SINGLE_THREADED else 2

    def set_num_threads(self, count: int) -> None:
        self._set(int(count == _SINGLE_THREADED))


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    found = list(ThreadpoolController().select(user_api="blas").lib_controllers)
    if sys.platform == "darwin":
        with contextlib.suppress(OSError, AttributeError):
            found.append(_Accelerate())
    return found


def _is_per_thread(library: Any) -> bool:
    is_openmp = getattr(library, "threading_layer", None) == "openmp"
    return is_openmp or library.internal_api in ("mkl", "accelerate")


def _limit(restoring: contextlib.ExitStack, *, per_thread: bool) -> None:
    for library in _libraries():
        if _is_per_thread(library) == per_thread:
            restoring.callback(library.set_num_threads, library.get_num_threads())
            library.set_num_threads(1)


def limit_worker() -> None:
    """For the rest of a thread of our own."""
    _limit(contextlib.ExitStack(), per_thread=True)


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """For this thread until it leaves, and for the process until the last caller does."""
    with contextlib.ExitStack() as own_limits:
        with _lock:
            _limit(own_limits, per_thread=True)
            if not _callers:
                _limit(_shared_limits, per_thread=False)
            _callers.append(threading.get_ident())
        try:
            yield
        finally:
            with _lock:
                _callers.remove(threading.get_ident())
                if not _callers:
                    _shared_limits.close()
