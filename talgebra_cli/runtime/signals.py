"""Ctrl-C and SIGTERM: ending on them, and the steps that they must not cut in half."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block is over."""
    is_main = threading.current_thread() is threading.main_thread()
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in ((signal.SIGINT, signal.SIGTERM) if is_main else ())
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextlib.contextmanager
def starting_processes() -> Iterator[None]:
    """Block Ctrl-C for new children, whose start it would otherwise end in a traceback."""
    with uninterrupted(), contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


class _Resend:
    """Goes with a signal's exception, and sends the signal again if that is dropped."""

    def __init__(self, number: int, is_over: threading.Event) -> None:
        self._number, self._is_over = number, is_over

    def __del__(self) -> None:
        number, is_over = self._number, self._is_over

        def resend() -> None:
            if not is_over.wait(0.5):
                os.kill(os.getpid(), number)

        if not is_over.is_set():
            threading.Thread(target=resend, daemon=True).start()


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a hang-up into exceptions, so that unfinished files are removed.

    Finalisers and some compiled modules' imports swallow any exception, a signal's too.
    """
    is_over = threading.Event()

    def stopping(number: int) -> BaseException:
        error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        vars(error)["resend"] = _Resend(number, is_over)
        return error

    def stop(number: int, _: object) -> None:
        raise stopping(number)

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # Under nohup, a hang-up stays ignored.
        if number and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
            signal.signal(number, stop)
    try:
        yield
    finally:
        is_over.set()
