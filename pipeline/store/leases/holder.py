"""Who holds a store's lease, and whether that driver is alive. Nothing here writes."""

import json
import logging
import os
import re
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, cast

import psutil

from popdesign.engine.errors import InputError
from popdesign.pipeline.processes import is_alive, process_tag
from popdesign.pipeline.signals import sleep
from popdesign.pipeline.wording import duration

logger = logging.getLogger(__name__)

# A lease runs out after this much silence. A shorter one would be lost to a slow file system or a
# wrong clock, and a longer one would delay the next run.
LEASE_SECONDS = 60.0
# The heartbeat comes every second, so this is long enough to see one even if a few are late.
WATCH_SECONDS = 4.0
INFO_FILE = "driver.json"

TOKEN = re.compile(r"\w+-\d+-\d+\.\w+\.\d+")  # a process's tag, a random part and a folder's inode

# The leases that this process holds now. Any other that bears its tag is left over.
OWN_TOKENS: set[str] = set()


class DriverInfo(TypedDict, total=False):
    """Who a driver is and how fast it works. It is empty if the driver's file cannot be read."""

    user: str
    host: str
    pid: int
    since: str
    workers: int
    cells_per_second: float | None
    seconds_left: float | None
    is_submitting: bool  # it is `submit`, which leaves once its job is in the queue
    silent_seconds: float  # added by the reader


def own_info() -> DriverInfo:
    """Identify this process."""
    process = psutil.Process()
    since = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(process.create_time()))
    return DriverInfo(
        user=process.username(), host=socket.gethostname(), pid=process.pid, since=since
    )


def beside(store: Path, role: str) -> Path:
    """A hidden neighbour of the store, which stays in place while the store is swapped."""
    return store.with_name(f".{store.name}.{role}")


@dataclass(frozen=True)
class Holder:
    """A driver's folder in the lease. Its time of modification is the driver's heartbeat."""

    store: Path
    folder: Path

    def __str__(self) -> str:
        return describe_driver(self.info)

    @classmethod
    def of(cls, store: Path) -> "Holder | None":
        """The store's holder, dead or alive, if it has one."""
        with suppress(FileNotFoundError, NotADirectoryError):
            folders = (f for f in beside(store, "lease").iterdir() if TOKEN.fullmatch(f.name))
            return next((cls(store, folder) for folder in folders), None)
        return None

    @property
    def is_alive(self) -> bool | None:
        """Whether the driver lives. None if it is on another host, where it cannot be seen."""
        if self.folder.name.startswith(f"{process_tag()}.") and self.folder.name not in OWN_TOKENS:
            return False
        alive = is_alive(self.folder.name)
        # A copy of the output folder names a driver that does not write to it.
        return alive and self.folder.name.endswith(f".{self.store.parent.stat().st_ino}")

    @property
    def info(self) -> DriverInfo:
        """What the driver says of itself."""
        file = self.folder / self.folder.name / INFO_FILE
        try:
            return cast(DriverInfo, dict(json.loads(file.read_bytes())))
        except (OSError, ValueError, TypeError):
            return {}

    @property
    def silent_seconds(self) -> float:
        """The time since the last heartbeat, if the two hosts' clocks agree."""
        return max(time.time() - (self._heartbeat() or 0), 0)

    def beats_within(self, seconds: float) -> bool:
        """Watch for a heartbeat. That needs no agreement of clocks."""
        first, deadline = self._heartbeat(), time.monotonic() + seconds
        while (latest := self._heartbeat()) and latest == first and time.monotonic() < deadline:
            sleep(0.1)
        return latest not in (first, None)

    def await_end(self) -> None:
        """Wait until the holder has died, left or let its lease run out. Refuse if it is alive."""
        alive = self.is_alive
        if alive is None:
            alive = self.beats_within(WATCH_SECONDS)
            if not alive and (left := LEASE_SECONDS - self.silent_seconds) > 0:
                logger.warning(
                    "%s is held by %s, which has been silent for %s. Waiting %s for its lease to "
                    "run out; --take-over skips the wait.",
                    *(self.store, self, duration(self.silent_seconds), duration(left)),
                )
                alive = self.beats_within(left)
        if alive:
            raise _in_use(self)

    def _heartbeat(self) -> float | None:
        try:
            descriptor = os.open(self.folder, os.O_RDONLY)  # makes NFS refresh its attributes
        except OSError:
            return None
        try:
            return os.fstat(descriptor).st_mtime
        finally:
            os.close(descriptor)


def live_driver(store: Path) -> DriverInfo | None:
    """Describe the driver that holds the store, unless it is dead or its lease has run out."""
    if (holder := Holder.of(store)) is None:
        return None
    alive, silent = holder.is_alive, holder.silent_seconds
    if alive is None and WATCH_SECONDS < silent < LEASE_SECONDS:  # perhaps the clocks differ
        silent = 0.0 if holder.beats_within(WATCH_SECONDS / 2) else silent
    if alive or (alive is None and silent < LEASE_SECONDS):
        return holder.info | {"silent_seconds": silent}
    return None


def await_submission(store: Path) -> None:
    """A job can start before the command that has submitted it lets go of the store."""
    if (holder := Holder.of(store)) and holder.info.get("is_submitting"):
        while holder.silent_seconds < LEASE_SECONDS and holder.is_alive is not False:
            sleep(0.1)


def refuse_if_held(store: Path, take_over: bool) -> None:
    """Raise InputError if a driver is plainly at work. One that has gone silent passes."""
    if take_over:
        return
    await_submission(store)
    if holder := Holder.of(store):
        alive = holder.is_alive
        if alive is None and holder.silent_seconds < WATCH_SECONDS:
            alive = holder.beats_within(WATCH_SECONDS)
        if alive:
            raise _in_use(holder)


def describe_driver(info: DriverInfo) -> str:
    """Name a driver in a message."""
    if not info.keys() >= {"pid", "user", "host", "since"}:
        return "another run"
    return f"process {info['pid']} of {info['user']} on {info['host']}, started {info['since']}"


def _in_use(holder: Holder) -> InputError:
    return InputError(
        f"{holder.store} is in use by {holder}. Wait for it to end, use another --out, or add "
        "--take-over, which stops it."
    )
