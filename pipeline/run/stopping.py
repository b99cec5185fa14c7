"""Stopping at a moment of our choosing, so that results are saved and workers ended first."""

import math
import signal
import threading
import time
from typing import Any, Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Unless they are ignored or handled, as by nohup. Grid Engine and LSF send SIGUSR2 before a kill.
_SIGNALS_IF_FATAL = (signal.SIGHUP, signal.SIGUSR2)


class Stop:
    """Turns Ctrl-C and other requests to end into a flag, and into KeyboardInterrupt on exit."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + seconds
        self._signalled = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS + _SIGNALS_IF_FATAL:
                if number in _SIGNALS or signal.getsignal(number) == signal.SIG_DFL:
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._signalled and kind is None:
            raise KeyboardInterrupt

    @property
    def due(self) -> bool:
        """Whether a signal has come, or the time is up."""
        return self._signalled or time.monotonic() > self._deadline

    def sleep(self, seconds: float) -> None:
        """For waits in which there is nothing to save: a signal ends them."""
        deadline = time.monotonic() + seconds
        while not self._signalled and time.monotonic() < deadline:
            time.sleep(0.05)
        if self._signalled:
            raise KeyboardInterrupt

    def _note(self, *_: object) -> None:
        self._signalled = True
