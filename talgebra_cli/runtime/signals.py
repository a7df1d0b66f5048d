"""Handling Ctrl-C and SIGTERM: ending cleanly on them, and deferring them during critical steps."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

# How long a run has to end, after a signal's exception is gone, old_mask the signal is sent again.
# A chosen delay.
_RESEND_SECONDS = 0.5
# By the shells' convention, a process that a signal ends has this status plus the signal's number.
_SIGNAL_STATUS_BASE = 128


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block is over."""
    received: list[int] = []
    old_handlers = {}
    # Only the main thread may set handlers, and only it is interrupted.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            old_handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextlib.contextmanager
def starting_processes() -> Iterator[None]:
    """Block Ctrl-C for new children, whose start it would otherwise end in a traceback."""
    with uninterrupted(), contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            old_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, old_mask)
        yield


class _Resend:
    """An attribute of a signal's exception, which sends the signal again if that is swallowed.

    It learns of that by being collected while the run is not yet over.
    """

    def __init__(self, number: int, is_over: threading.Event) -> None:
        self._number = number
        self._is_over = is_over

    def __del__(self) -> None:
        # Copies, so that the thread does not keep this object alive.
        number = self._number
        is_over = self._is_over

        def resend() -> None:
            if not is_over.wait(_RESEND_SECONDS):
                os.kill(os.getpid(), number)

        if not is_over.is_set():
            threading.Thread(target=resend, daemon=True).start()


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a hang-up into exceptions, so that unfinished files are removed.

    Finalisers and some compiled modules' imports swallow any exception, a signal's too. The signal
    is then sent again.
    """
    is_over = threading.Event()

    def exception_for(number: int) -> BaseException:
        # Not part of `stop`, whose frame is in the traceback and would keep the exception alive.
        status = _SIGNAL_STATUS_BASE + number
        error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(status)
        vars(error)["resend"] = _Resend(number, is_over)
        return error

    def stop(number: int, _: object) -> None:
        raise exception_for(number)

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # Under nohup, a hang-up stays ignored.
        if number and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
            signal.signal(number, stop)
    try:
        yield
    finally:
        is_over.set()
