"""One writer for a store, without file locks: a lease, with fencing by rename.

Beside the store, `.NAME.zarr.lease/TOKEN/TOKEN/` is the staging folder of the one driver that
holds the lease. Every file is made there and renamed into place. To take over is to rename the
outer folder and delete the inner one. The file system then refuses the old driver's renames, at
whatever moment that driver was paused.

So nothing may ever create the staging folder again: no `mkdir(parents=True)`, which rules out
zarr's own store on disk, and `shutil.copytree`.
"""

import errno
import json
import os
import secrets
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Unpack

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError, disk_errors, is_present, make_folder
from popdesign.pipeline.processes import process_tag
from popdesign.pipeline.signals import sleep
from popdesign.pipeline.store.leases import holder, swap
from popdesign.pipeline.store.leases.files import copy_permissions, delete, rename
from popdesign.pipeline.store.leases.holder import TOKEN, DriverInfo, Holder, beside

HEARTBEAT_SECONDS = 1.0  # far below LEASE_SECONDS, so that many beats may be missed
# A folder or a file that replaces none takes the permissions of these, which every store has.
_TEMPLATE_FOLDER = "status"
_TEMPLATE_FILE = "status/zarr.json"


class Lease:
    """The right to change a store, and the only means of doing so.

    A `root` is the store, or the new one that is being built. A `key` is a path below it.
    """

    def __init__(self, store: Path, folder: Path) -> None:
        self.store, self.staging = store, folder / folder.name
        self._absolute = store.parent.resolve() / store.name
        self._swap_folder = swap.name_swap_folder(self._absolute)

    def check(self) -> None:
        """Raise RunError if the store has been taken over."""
        try:
            os.utime(self.staging)  # unlike a read, this cannot be answered from a cache
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            other = Holder.of(self.store)
            fate = f"by {other}" if other else "by another run, or its lease was deleted or moved"
            raise RunError(
                f"{self.store} has been taken over {fate}. This run has stopped without writing "
                "more, and what was saved is kept. See: popdesign status"
            ) from None

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Name the cause of a failure. A store that another driver is swapping looks damaged."""
        with disk_errors(self.store):
            try:
                yield
            except (OSError, InputError):
                self.check()
                raise

    def write(self, root: Path, key: str, data: bytes | Iterable[bytes]) -> None:
        """Replace a file in one step. Its folders are still to be synced."""
        draft = self.staging / "draft"
        with draft.open("wb") as file:
            self._inherit(draft, key, _TEMPLATE_FILE)
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            os.fsync(file.fileno())
        try:
            rename(draft, root / key)
        except FileNotFoundError:
            self.make_folders(root, Path(key).parent)
            rename(draft, root / key)

    def append(self, root: Path, key: str, data: bytes) -> None:
        """Add to a file."""
        self.check()
        with (root / key).open("ab") as file:
            self.check()  # so the file is ours, even if we are paused now and the store replaced
            if not file.tell():
                self._inherit(root / key, key, _TEMPLATE_FILE)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def make_folders(self, root: Path, key: Path) -> None:
        """Create a folder, and those above it as far as `root`."""
        self.check()
        for folder in reversed([key, *key.parents][:-1]):
            with suppress(FileExistsError):
                (root / folder).mkdir()
                self._inherit(root / folder, folder, _TEMPLATE_FOLDER)

    def remove(self, path: Path) -> None:
        """Delete a file or a folder of the store, if it is there."""
        if is_present(path):
            rename(path, removed := self.staging / f"removed-{secrets.token_hex(4)}")
            delete(removed)

    def begin_store(self) -> Path:
        """An empty folder for a new store, with the permissions of the old."""
        self.check()
        self._swap_folder.mkdir()
        (new := self._swap_folder / swap.NEW).mkdir()
        self._inherit(new, ".")
        return new

    def swap_in(self, check: Callable[[Path], None]) -> None:
        """Put the new store in the store's place, and the old one, if it passes, in the trash."""
        self.check()  # so whoever takes over from now on will find the swap folder
        swap.put_in_place(self._swap_folder, self._absolute, check)

    def write_info(self, **progress: Unpack[DriverInfo]) -> None:
        """Say who is writing, and how it is going. A full disk is reported elsewhere."""
        with suppress(OSError):
            draft = self.staging / "card"
            draft.write_text(json.dumps(holder.own_info() | progress))
            draft.replace(self.staging / holder.INFO_FILE)

    def recover(self) -> None:
        """Fence off earlier drivers, undo a swap that one left half done, and clear up."""
        store = self.store
        for staging in list(self.staging.parent.iterdir()):
            if staging != self.staging and TOKEN.fullmatch(staging.name):
                swap.clear_up(staging, store)
        folders = [
            folder for folder, its in swap.swap_folders(store.parent).items() if its == store
        ]
        self.check()  # so none of them is a later driver's
        for folder in folders:
            swap.clear_up(folder, store)
        if not is_present(store) and is_present(old := beside(store, swap.OLD)):  # of format 1
            rename(old, store)
        for draft in store.parent.glob(swap.scratch_name(store, "lease", "*")):
            delete(draft)
        swap.empty_trash(store)
        with suppress(FileNotFoundError, PermissionError):  # drafts are as private as the store
            allowed = store.stat().st_mode | ~(stat.S_IRWXG | stat.S_IRWXO)
            self.staging.chmod(stat.S_IMODE(self.staging.stat().st_mode & allowed))

    def release(self) -> None:
        """Leave nothing beside the store. What cannot be cleared is left for the next driver."""
        with suppress(OSError, InputError):
            swap.clear_up(self._swap_folder, self._absolute)
        with suppress(OSError):
            delete(self.staging)
            self.staging.parent.rmdir()
            self.staging.parent.parent.rmdir()
        swap.empty_trash(self.store)

    def _inherit(self, target: Path, *keys: str | Path) -> None:
        """Give the permissions of the first of these that the store has."""
        for source in (self.store / key for key in keys):
            with suppress(FileNotFoundError, NotADirectoryError):
                if source != target:
                    copy_permissions(source, target)
                    return


@contextmanager
def hold(store: Path, take_over: bool = False) -> Iterator[Lease]:
    """Hold the store's lease, or raise InputError naming the driver that does."""
    make_folder(store.parent)
    with disk_errors(store):
        if not take_over:
            holder.await_submission(store)
        lease = Lease(store, folder := _acquire(store, take_over))
    released = threading.Event()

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
        holder.OWN_TOKENS.discard(folder.name)


def _acquire(store: Path, take_over: bool) -> Path:
    """Take the lease by a single rename, which succeeds for only one of several drivers."""
    token = f"{process_tag()}.{secrets.token_hex(4)}.{store.parent.stat().st_ino}"
    folder = beside(store, "lease") / token
    draft = store.with_name(swap.scratch_name(store, "lease", token))
    holder.OWN_TOKENS.add(token)
    for _ in range(swap.ATTEMPTS):
        other = Holder.of(store)
        try:
            if other:
                if not take_over:
                    other.await_end()
                rename(other.folder, folder)
                (folder / token).mkdir()
            else:
                for stray in folder.parent.glob("*"):  # such as a file manager's
                    if not TOKEN.fullmatch(stray.name):
                        rename(stray, store.with_name(f"{stray.name}.{secrets.token_hex(4)}"))
                (draft / token / token).mkdir(parents=True)
                rename(draft, folder.parent)  # fails unless that is absent or empty
            return folder
        except OSError as error:
            delete(draft)
            if other and isinstance(error, PermissionError):
                raise RunError(
                    f"{folder.parent} is another user's, and was left by {other}. Ask them to run "
                    "the sweep again, or use another --out."
                ) from None
            if error.errno not in (errno.ENOENT, errno.ESTALE, errno.ENOTEMPTY, errno.EEXIST):
                raise
            sleep(0.2)
    raise RunError(f"other runs keep taking {store}. Wait for them to end, or use another --out.")
