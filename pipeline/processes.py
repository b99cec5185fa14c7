"""Naming a process, so that another on the same host can tell later whether it still lives."""

import functools
import hashlib
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

import psutil

_TAG = re.compile(r"([0-9a-f]{12})-(\d+)-(\d+)")


def process_tag() -> str:
    """This process's host, id and start, fit for a file name."""
    return f"{_host()}-{os.getpid()}-{_start(psutil.Process())}"


def is_alive(name: str) -> bool | None:
    """Whether the process whose tag is in this name lives. None if that cannot be seen here."""
    tag = _TAG.search(name)
    if not tag or tag[1] != _host():
        return None
    try:
        process = psutil.Process(int(tag[2]))
        return process.status() != psutil.STATUS_ZOMBIE and abs(_start(process) - int(tag[3])) <= 1
    except psutil.Error:
        return False


@functools.cache
def _host() -> str:
    """A name shared by processes that can see each other. Containers may share a host name."""
    parts = [socket.gethostname(), str(os.getuid())]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _start(process: psutil.Process) -> int:
    """The start in seconds. On Linux it counts from the boot, so the clock cannot move it."""
    return round(process.create_time() - (psutil.boot_time() if psutil.LINUX else 0))
