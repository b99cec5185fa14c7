"""Who holds a store's lease, and whether that driver is alive. Nothing here writes."""

import json
import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from engine import InputError
from pipeline.processes import is_alive, process_tag
from pipeline.wording import duration

logger = logging.getLogger(__name__)

HEARTBEAT_SECONDS, LEASE_SECONDS = 1.0, 60.0
# Long enough to see a heartbeat, even if a few are late.
WATCH_SECONDS = 4.0
INFO_FILE, SINCE_FORMAT = "driver.json", "%Y-%m-%d %H:%M:%S"

# The leases that this process holds now. Any other that bears its tag is left over.
OWN_TOKENS: set[str] = set()

DriverInfo = dict[str, Any]


def beside(store: Path, role: str) -> Path:
    """A hidden neighbour of the store, which stays in place while the store is swapped."""
    return store.with_name(f".{store.name}.{role}")


@dataclass(frozen=True)
class Holder:
    """A driver's folder in the lease. Its time of modification is the driver's heartbeat."""

    store: Path
    folder: Path

    @classmethod
    def of(cls, store: Path) -> "Holder | None":
        """The holder, dead or alive."""
        with suppress(FileNotFoundError, NotADirectoryError):
            folders = (entry for entry in beside(store, "lease").iterdir() if entry.is_dir())
            return next((cls(store, folder) for folder in folders), None)
        return None

    @property
    def is_alive(self) -> bool | None:
        """None for a driver on another host, of which only the heartbeat is known."""
        if self.folder.name.startswith(f"{process_tag()}.") and self.folder.name not in OWN_TOKENS:
            return False
        alive = is_alive(self.folder.name)
        # A copy of the output folder names a driver that does not write to it.
        return alive and self.folder.name.endswith(f".{self.store.parent.stat().st_ino}")

    @property
    def info(self) -> DriverInfo:
        """What the driver says of itself."""
        return _read_info(self.folder / self.folder.name / INFO_FILE)

    @property
    def silent_seconds(self) -> float:
        """Since the last heartbeat, if the two hosts' clocks agree."""
        return max(time.time() - (self._heartbeat() or 0), 0)

    def beats_within(self, seconds: float, sleep: Callable[[float], None]) -> bool:
        """Watch for a heartbeat. That needs no agreement of clocks."""
        first, deadline = self._heartbeat(), time.monotonic() + seconds
        while (latest := self._heartbeat()) and latest == first and time.monotonic() < deadline:
            sleep(0.1)
        return latest not in (first, None)

    def await_end(self, sleep: Callable[[float], None]) -> None:
        """Returns once the holder is dead, has left, or has let its lease run out."""
        alive = self.is_alive
        if alive is None:
            alive = self.beats_within(WATCH_SECONDS, sleep)
            if not alive and (left := LEASE_SECONDS - self.silent_seconds) > 0:
                logger.warning(
                    "%s is held by %s, which has been silent for %s. Waiting %s for its lease to "
                    "run out; --take-over skips the wait.",
                    *(self.store, describe_driver(self.info)),
                    *(duration(self.silent_seconds), duration(left)),
                )
                alive = self.beats_within(left, sleep)
        if alive:
            raise _in_use(self.store, self.info)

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
    """The card of the driver that holds the store, unless it is dead or its lease has run out."""
    if (holder := Holder.of(store)) is None:
        return _format_1_driver(store)
    alive, silent = holder.is_alive, holder.silent_seconds
    if alive is None and WATCH_SECONDS < silent < LEASE_SECONDS:  # or do the clocks differ?
        silent = 0.0 if holder.beats_within(WATCH_SECONDS / 2, time.sleep) else silent
    if alive or (alive is None and silent < LEASE_SECONDS):
        return holder.info | {"silent_seconds": silent}
    return None


def refuse_if_held(store: Path, take_over: bool) -> None:
    """Raise InputError if a driver is plainly at work. One that has gone silent passes."""
    if (info := _format_1_driver(store)) is not None:
        raise InputError(
            f"{store} is in use by {describe_driver(info)}, of an earlier release, which cannot be "
            f"taken over. Stop it first. If it has died, try again in {duration(LEASE_SECONDS)}."
        )
    if not take_over and (holder := Holder.of(store)):
        alive = holder.is_alive
        if alive is None and holder.silent_seconds < WATCH_SECONDS:
            alive = holder.beats_within(WATCH_SECONDS, time.sleep)
        if alive:
            raise _in_use(store, holder.info)


def describe_driver(info: DriverInfo) -> str:
    """For people."""
    if not info.keys() >= {"pid", "user", "host", "since"}:
        return "another run"
    return f"process {info['pid']} of {info['user']} on {info['host']}, started {info['since']}"


def _format_1_driver(store: Path) -> DriverInfo | None:
    """Releases that wrote format 1 took no lease, but rewrote a card while they computed."""
    file = beside(store, "driver")
    with suppress(OSError, KeyError, ValueError, psutil.Error):
        info = _read_info(file)
        if info["host"] != socket.gethostname():
            return info if time.time() - file.stat().st_mtime < LEASE_SECONDS else None
        process, since = psutil.Process(info["pid"]), time.strptime(info["since"], SINCE_FORMAT)
        # The card has the time of its own zone.
        drift = (process.create_time() - time.mktime(since) + 2) % 1800
        return info if drift < 5 and process.status() != psutil.STATUS_ZOMBIE else None
    return None


def _in_use(store: Path, info: DriverInfo) -> InputError:
    return InputError(
        f"{store} is in use by {describe_driver(info)}. Wait for it to end, use another --out, or "
        "add --take-over, which stops it."
    )


def _read_info(file: Path) -> DriverInfo:
    try:
        return dict(json.loads(file.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
