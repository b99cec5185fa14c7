"""Deferring Ctrl-C and other signals, so that results are saved and workers ended first."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Received(threading.local):
    """Python runs signal handlers in the main thread, so other threads never see the flag set."""

    is_set = False


received = _Received()


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Turn a request to end into `received.is_set`, and into KeyboardInterrupt on exit."""
    numbers = []
    if threading.current_thread() is threading.main_thread():
        # Grid Engine and LSF send SIGUSR2 before a kill. nohup ignores SIGHUP, and that must stay.
        fatal = (signal.SIGHUP, signal.SIGUSR2)
        numbers = [signal.SIGINT, signal.SIGTERM]
        numbers += [number for number in fatal if signal.getsignal(number) == signal.SIG_DFL]
    previous = {number: signal.signal(number, _note) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        was_received, received.is_set = received.is_set, False
    if was_received:
        raise KeyboardInterrupt


def sleep(seconds: float) -> None:
    """Wait briefly where there is nothing to save, so that a deferred signal may end the run."""
    time.sleep(seconds)
    check_signals()


def check_signals() -> None:
    """End the run now if a signal has come. Call it only where there is nothing to save."""
    if received.is_set:
        raise KeyboardInterrupt


def _note(*_: object) -> None:
    received.is_set = True
