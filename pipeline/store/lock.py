"""One writer for a store: a lock that dies with its process, and a card that says whose it is."""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from engine import InputError

# Long enough for `status`, which holds the lock for an instant to see whether it is free.
_WAIT_SECONDS = 1.0


def beside(store: Path, role: str) -> Path:
    """A hidden neighbour of the store, which stays in place while the store is swapped."""
    return store.with_name(f".{store.name}.{role}")


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """Hold the store, or say who does."""
    lock = FileLock(beside(store, "lock"), timeout=_WAIT_SECONDS)
    try:
        lock.acquire()
    except Timeout:
        raise _in_use(store, _read_card(store)) from None
    try:
        write_card(store)
        yield
    finally:
        beside(store, "driver").unlink(missing_ok=True)
        lock.release()


def refuse_if_held(store: Path) -> None:
    """Raise what `locked` would, without taking the store."""
    if (card := holder(store)) is not None:
        raise _in_use(store, card)


def write_card(store: Path, **progress: float | None) -> None:
    """Say who is writing, and how it is going. A full disk is reported elsewhere."""
    process = psutil.Process()
    card = {
        "user": process.username(),
        "host": socket.gethostname(),
        "pid": process.pid,
        "since": time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(process.create_time())),
    }
    with suppress(OSError):
        draft = beside(store, "driver.partial")
        draft.write_text(json.dumps(card | progress))
        draft.replace(beside(store, "driver"))


def holder(store: Path) -> dict[str, Any] | None:
    """The card of the driver that holds the store, if one is alive."""
    if not os.path.exists(beside(store, "driver")):
        return None
    try:
        with FileLock(beside(store, "lock"), timeout=0.1):
            return None
    except Timeout:
        return _read_card(store)
    except OSError:  # someone else's folder: a live driver rewrites its card every few seconds
        fresh = time.time() - beside(store, "driver").stat().st_mtime < 60
        return _read_card(store) if fresh else None


def describe_holder(card: dict[str, Any]) -> str:
    """For people."""
    if not card:
        return "another run"
    return f"process {card['pid']} of {card['user']} on {card['host']}, started {card['since']}"


def _in_use(store: Path, card: dict[str, Any]) -> InputError:
    return InputError(
        f"{store} is in use by {describe_holder(card)}. Wait for it to end, stop it, or use "
        "another --out."
    )


def _read_card(store: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(beside(store, "driver").read_text()))
    except (OSError, ValueError):
        return {}
