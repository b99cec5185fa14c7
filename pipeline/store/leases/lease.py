"""One writer for a store, without file locks: a lease, with fencing by rename.

Beside the store, `.NAME.zarr.lease/TOKEN/TOKEN/` is the staging folder of the one driver that
holds the lease. Every file, and every whole new store, is made there and renamed into place. To
take over is to rename the outer folder and delete the inner one. The file system then refuses the
old driver's renames, at whatever moment that driver was paused.

So nothing may ever create the staging folder again: no `mkdir(parents=True)`, which rules out
zarr's own store on disk, and `shutil.copytree`.
"""

import errno
import json
import os
import secrets
import shutil
import stat
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Unpack

from pipeline.errors import RunError, disk_errors, is_present
from pipeline.processes import process_tag
from pipeline.signals import sleep
from pipeline.store.leases.holder import (
    INFO_FILE,
    OWN_TOKENS,
    DriverInfo,
    Holder,
    beside,
    own_info,
    refuse_if_format_1_driver,
)

HEARTBEAT_SECONDS = 1.0  # far below LEASE_SECONDS, so that many beats may be missed
_ATTEMPTS = 10  # chosen by judgement: how many races with other drivers may be lost in a row


class Lease:
    """The right to change a store, and the only means of doing so."""

    def __init__(self, store: Path, folder: Path) -> None:
        self.store, self.staging = store, folder / folder.name

    def check(self) -> None:
        """Raise RunError if the store has been taken over."""
        try:
            os.utime(self.staging)  # unlike a read, this cannot be answered from a cache
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            holder = Holder.of(self.store)
            fate = f"by {holder}" if holder else "by another run, or moved"
            raise RunError(
                f"{self.store} has been taken over {fate}. This run has stopped without writing "
                "more. See: popdesign status"
            ) from None

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Turn a write that fails into a message that names the cause."""
        with disk_errors(self.store):
            try:
                yield
            except OSError:
                self.check()
                raise

    def write(self, root: Path, key: str, data: bytes | Iterable[bytes]) -> None:
        """Replace a file below `root` in one step. Its folders are still to be synced."""
        draft = self.staging / "draft"
        with draft.open("wb") as file:
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(root / key)
        except FileNotFoundError:
            self.check()
            for folder in reversed(Path(key).parents[:-1]):
                (root / folder).mkdir(exist_ok=True)
            draft.replace(root / key)

    def append(self, path: Path, data: bytes) -> None:
        """Add to a file of the store."""
        self.check()
        with path.open("ab") as file:
            self.check()  # so the file is ours, even if we are paused now and the store replaced
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def remove(self, path: Path) -> None:
        """Delete a file of the store, if it is there."""
        if is_present(path):
            path.replace(self.staging / "draft")

    def swap_in(self, new: Path) -> None:
        """Put a staged store in the store's place."""
        try:
            if is_present(self.store):
                self.store.rename(self.staging / "old")
            new.rename(self.store)
        finally:
            self._restore_or_delete(self.staging / "old")

    def write_info(self, **progress: Unpack[DriverInfo]) -> None:
        """Say who is writing, and how it is going. A full disk is reported elsewhere."""
        with suppress(OSError):
            draft = self.staging / "card"
            draft.write_text(json.dumps(own_info() | progress))
            draft.replace(self.staging / INFO_FILE)

    def recover(self) -> None:
        """Undo a swap that an earlier driver left half done, and delete what it left."""
        for staging in list(self.staging.parent.iterdir()):
            if staging != self.staging and stat.S_ISDIR(staging.stat().st_mode):
                self._revoke(staging)
        # Releases that wrote format 1 kept these files beside the store.
        self._restore_or_delete(beside(self.store, "old"))
        for role in ("new", "trash", "lock", "driver", "driver.partial"):
            _delete(beside(self.store, role))
        drafts = self.store.parent.glob(_draft(self.store, "*"))
        for path in [*self.staging.glob("trash-*"), *drafts]:
            _delete(path)

    def release(self) -> None:
        """Leave nothing beside the store. What cannot be cleared is left for the next driver."""
        with suppress(OSError):
            self._restore_or_delete(self.staging / "old")
            shutil.rmtree(self.staging.parent)
            self.staging.parent.parent.rmdir()

    def _revoke(self, staging: Path) -> None:
        """Remove an earlier driver's staging folder.

        On NFS that driver can reach the folder by its old name until the folder is gone. So the
        files are first moved out of its reach, and none is deleted where it is.
        """
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                for entry in list(staging.iterdir()):
                    if entry.name != "old":
                        entry.rename(self._trash())
                self._restore_or_delete(staging / "old")
                staging.rmdir()
                return
            except OSError:
                if not attempts_left:
                    raise

    def _restore_or_delete(self, old: Path) -> None:
        """Put a store that was set aside back, unless another has taken its place."""
        if not is_present(old):
            return
        if not is_present(self.store):
            old.rename(self.store)
            return
        sync_paths([self.store.parent])
        # It is renamed first, because a half-deleted store must never be put back.
        _delete(old.rename(self._trash()))

    def _trash(self) -> Path:
        return self.staging / f"trash-{secrets.token_hex(4)}"


@contextmanager
def hold(store: Path, take_over: bool = False) -> Iterator[Lease]:
    """Hold the store's lease, or raise InputError naming the driver that does."""
    with disk_errors(store):
        refuse_if_format_1_driver(store)
        folder = _acquire(store, take_over)
    lease, released = Lease(store, folder), threading.Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(folder)

    threading.Thread(target=beat, name="lease heartbeat", daemon=True).start()
    try:
        with lease.errors():
            lease.write_info()
            lease.recover()
        yield lease
    finally:
        released.set()
        lease.release()
        OWN_TOKENS.discard(folder.name)


def set_aside(store: Path) -> Path | None:
    """Where the store is, if a swap was cut short."""
    holder = Holder.of(store)
    places = [beside(store, "old"), *(holder.folder.glob("*/old") if holder else [])]
    return next((place for place in places if place.exists()), None)


def sync_paths(paths: list[Path]) -> None:
    """Flush files or folders to the disk."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _acquire(store: Path, take_over: bool) -> Path:
    """Take the lease by a single rename, which succeeds for only one of several drivers."""
    token = f"{process_tag()}.{secrets.token_hex(4)}.{store.parent.stat().st_ino}"
    folder, draft = beside(store, "lease") / token, store.with_name(_draft(store, token))
    OWN_TOKENS.add(token)
    for _ in range(_ATTEMPTS):
        holder = Holder.of(store)
        try:
            if holder:
                if not take_over:
                    holder.await_end()
                holder.folder.rename(folder)
                (folder / token).mkdir()
            else:
                for stray in folder.parent.glob("*"):  # such as a file manager's
                    if stray.is_file():
                        stray.unlink()
                (draft / token / token).mkdir(parents=True)
                draft.rename(folder.parent)  # fails unless that is absent or empty
            return folder
        except OSError as error:
            _delete(draft)
            if holder and isinstance(error, PermissionError):
                raise RunError(
                    f"{folder.parent} is another user's, and was left by {holder}. Ask them to run "
                    "the sweep again, or use another --out."
                ) from None
            if error.errno not in (errno.ENOENT, errno.ESTALE, errno.ENOTEMPTY, errno.EEXIST):
                raise
            sleep(0.2)
    raise RunError(f"other runs keep taking {store}. Wait for them to end, or use another --out.")


def _draft(store: Path, token: str) -> str:
    """Name a lease that is being prepared. The store's name may be too long to be part of it."""
    return f".popdesign-lease-{zlib.crc32(os.fsencode(store.name)):08x}-{token}"


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
