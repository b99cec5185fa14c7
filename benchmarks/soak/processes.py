"""A driver process as the soak sees it: signals, traps, and how it may end."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from benchmarks.soak.checks import ViolationError
from benchmarks.soak.driver import READY, SPRUNG, TRAP
from benchmarks.soak.kinds import CALLS, FOLDER
from popdesign.pipeline.store.leases.holder import Holder

HANG_SECONDS = 120
_CHECKOUT = Path(__file__).parents[2]


def wait_until(condition: Callable[[], object], what: str) -> None:
    """Wait for the condition. To wait too long is a violation."""
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise ViolationError(f"a hang: waited {HANG_SECONDS} s for {what}")
        time.sleep(0.02)


def is_running(process: psutil.Process) -> bool:
    """Whether the process runs or is paused. psutil notices if its id has been reused."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Driver:
    """`endings` has each exit status that its faults so far allow, with words it must print."""

    def __init__(self, folder: Path, store: Path, host: str, arguments: list[object]) -> None:
        self.folder, self.store, self.host, self.name = folder, store, host, folder.name
        self.endings = {(0, "")}
        self.workers_killed = 0
        self._workers: set[psutil.Process] = set()
        self._calls_read = 0
        folder.mkdir()
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with (folder / "output").open("wb") as output:
            self._child = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.soak.driver", host, *map(str, arguments)],
                env=os.environ | threads | {FOLDER: str(folder), "TMPDIR": str(folder)},
                cwd=_CHECKOUT,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._process = psutil.Process(self._child.pid)

    @property
    def status(self) -> int | None:
        """The exit status, once there is one."""
        return self._child.poll()

    @property
    def output(self) -> str:
        """What it has written to standard output and standard error."""
        return (self.folder / "output").read_text(errors="replace")

    def is_ready(self) -> bool:
        """Whether the wrapper has handed over to popdesign."""
        return (self.folder / READY).exists()

    def has_computed(self) -> bool:
        """Whether a worker has begun on a cell."""
        return (self.folder / CALLS).exists()

    def holds_lease(self) -> bool:
        """Whether it is the store's writer."""
        holder = Holder.of(self.store)
        if not holder or f"-{self._child.pid}-" not in holder.folder.name:
            return False
        return (holder.folder / holder.folder.name).is_dir()

    def workers(self) -> list[psutil.Process]:
        """Its living worker processes."""
        found = []
        with suppress(psutil.NoSuchProcess):
            for child in self._process.children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    found += [child] * any(word.endswith(".worker") for word in child.cmdline())
        self._workers.update(found)
        return found

    def new_calls(self) -> Iterator[list[Any]]:
        """What its workers have begun since the last look."""
        if self.has_computed():
            lines = (self.folder / CALLS).read_text().split("\n")[self._calls_read : -1]
            self._calls_read += len(lines)
            yield from map(json.loads, lines)

    def wait_for(self, condition: Callable[[], object], what: str) -> bool:
        """Wait for the condition. Returns False if the driver ends first."""
        wait_until(lambda: self.status is not None or condition(), f"{self.name} {what}")
        return self.status is None

    def send(self, number: signal.Signals) -> bool:
        """Send a signal, and return whether the driver was alive to get it."""
        self.workers()
        self._child.send_signal(number)
        return self._child.returncode in (None, -number)

    def pause(self) -> bool:
        """Pause the driver, and return whether it now stands still."""
        return self.send(signal.SIGSTOP) and self.wait_for(self.is_paused, "to pause")

    def is_paused(self) -> bool:
        """Whether the soak or a trap has paused it."""
        return self.status is None and self._process.status() == psutil.STATUS_STOPPED

    def resume(self) -> None:
        """Let it go on, if it is paused."""
        self._child.send_signal(signal.SIGCONT)

    def trap(self, action: str, skip: int, swap: bool) -> str | None:
        """Set a trap, and wait. Returns the operation that sprang it, unless the run ends first."""
        draft, trap = self.folder / "draft", self.folder / TRAP
        draft.write_text(json.dumps({"action": action, "skip": skip, "swap": swap}))
        draft.replace(trap)
        self.wait_for(lambda: not trap.exists(), "to write")
        if trap.exists():
            return None
        if action == "stop":
            self.wait_for(self.is_paused, "to pause")
        return (self.folder / SPRUNG).read_text()

    def finish(self) -> None:
        """Wait for the end, and check the manner of it."""
        self.wait_for(lambda: False, "to end")
        output = self.output
        if "Traceback" in output:
            raise ViolationError(f"{self.name} printed a traceback:\n{output}")
        if not any(self.status == status and words in output for status, words in self.endings):
            raise ViolationError(
                f"{self.name} ended with {self.status}, and not as one of {sorted(self.endings)}:\n"
                f"{output}"
            )
        wait_until(lambda: not any(map(is_running, self._workers)), f"{self.name}'s workers to end")

    def close(self) -> None:
        """Leave no process behind."""
        self.send(signal.SIGKILL)
        self._child.wait()
        for worker in self._workers:
            with suppress(psutil.NoSuchProcess):
                worker.kill()
