"""The soak's popdesign command: `python -m benchmarks.soak.driver HOST CHUNK_CELLS ...`.

Chunks are small, cells slow and leases short. The soak can set a trap, by a file in the driver's
folder, that stops the driver or fails a write at one of the store's next file operations.
"""

import errno
import inspect
import io
import json
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any

from benchmarks.soak.kinds import FOLDER, SLOW_KINDS

READY = "ready"
TRAP = "trap"
SPRUNG = "sprung"
_CHANGES = ("os.rename", "os.mkdir", "os.remove", "os.rmdir", "os.link")
# A trap does not wait longer than this for its operation, but takes the next.
_PATIENCE_SECONDS = 2.5


class Traps:
    """A trap has an `action`, and lets `skip` operations pass; with `swap`, of a store's swap."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._deadline = folder, 0.0
        self._trap: dict[str, Any] | None = None

    def install(self) -> None:
        """Python has no audit event for a write or a sync."""
        sync, open_path = os.fsync, Path.open

        def fsync(descriptor: int) -> None:
            self._meet("fsync")
            sync(descriptor)

        def opened(path: Path, mode: str = "r", *args: Any, **options: Any) -> Any:
            if mode in ("wb", "ab") and self._springs(("tear",), f"write {path}"):
                return _Torn(path, mode)
            return open_path(path, mode, *args, **options)

        os.fsync, Path.open = fsync, opened
        sys.addaudithook(self._audit)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _CHANGES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            swaps = event == "os.rename" and any(str(a).endswith(".zarr") for a in arguments[:2])
            self._meet(f"{event} {arguments[0]}", swaps)

    def _meet(self, operation: str, swaps: bool = False) -> None:
        action = self._springs(("stop", "fail"), operation, swaps)
        if action == "stop":
            signal.raise_signal(signal.SIGSTOP)
        elif action == "fail":
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _springs(self, actions: tuple[str, ...], operation: str, swaps: bool = False) -> str | None:
        if not _is_for_the_store():
            return None
        if not self._trap and (self._folder / TRAP).exists():
            self._trap = json.loads((self._folder / TRAP).read_bytes())
            self._deadline = time.monotonic() + _PATIENCE_SECONDS
        if not (trap := self._trap) or trap["action"] not in actions:
            return None
        trap["swap"] &= not swaps
        trap["skip"] -= not trap["swap"]
        if trap["skip"] >= 0 and time.monotonic() < self._deadline:
            return None
        self._trap = None
        (self._folder / SPRUNG).write_text(operation)
        (self._folder / TRAP).unlink()
        return trap["action"]


class _Torn(io.FileIO):
    def write(self, data: Any) -> int:
        super().write(data[: len(data) // 2])
        raise OSError(errno.EIO, os.strerror(errno.EIO))


def _is_for_the_store() -> bool:
    """Whether pipeline.store is the caller, and not a trap's own bookkeeping."""
    if threading.current_thread() is not threading.main_thread():
        return False
    frame = inspect.currentframe().f_back
    while frame := frame.f_back:
        if frame.f_code.co_name == "_springs":
            return False
        if frame.f_globals.get("__name__", "").startswith("popdesign.pipeline.store."):
            return True
    return False


def main() -> None:
    """Patch, and run the command."""
    folder, host, chunk_cells = Path(os.environ[FOLDER]), sys.argv.pop(1), int(sys.argv.pop(1))
    from popdesign.pipeline import cli, processes
    from popdesign.pipeline.store import layout, partitions
    from popdesign.pipeline.store.leases import holder, lease
    from popdesign.sweeps.kinds import KINDS

    # For these modules alone: Dask must not try to look the name up.
    elsewhere = type(socket)("socket")
    vars(elsewhere).update(vars(socket), gethostname=lambda: host)
    processes.socket = holder.socket = elsewhere
    holder.LEASE_SECONDS, holder.WATCH_SECONDS, lease.HEARTBEAT_SECONDS = 4.0, 1.5, 0.2
    layout.CHUNK_CELLS, partitions.PARTITION_CELLS = chunk_cells, 2 * chunk_cells
    KINDS.update(SLOW_KINDS)
    Traps(folder).install()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    (folder / READY).touch()
    try:
        cli.main()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the rest is the interpreter's own exit


if __name__ == "__main__":
    main()
