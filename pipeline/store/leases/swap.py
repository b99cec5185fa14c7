"""Putting a new store in the place of an old one, so that a kill at any moment loses neither.

Both pass through the folder `NAME.zarr.swap-TOKEN` beside the store: the new one is built as `new`,
and the old one is set aside as `old` between two renames. That folder is no part of the lease, so
deleting a lease deletes no store. The next holder of the lease removes the folder, after which the
file system refuses the renames of a driver that was only paused.
"""

import logging
import os
import re
import secrets
import stat
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import is_present
from popdesign.pipeline.store.leases.files import delete, rename, sync_folders
from popdesign.pipeline.store.leases.holder import Holder, beside

logger = logging.getLogger(__name__)

NEW = "new"
OLD = "old"
ATTEMPTS = 10  # how many races with other drivers may be lost in a row
_SWAP_SECONDS = 1.0  # far more than two renames take
_SWAP = re.compile(r"(.+)\.swap-[0-9a-f]{8}", re.DOTALL)


def name_swap_folder(store: Path) -> Path:
    """A name that no other driver has."""
    return store.with_name(f"{store.name}.swap-{secrets.token_hex(4)}")


def swap_folders(parent: Path) -> dict[Path, Path]:
    """Each swap folder in a folder, with the path of its store."""
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        found = filter(None, map(_SWAP.fullmatch, os.listdir(parent)))
        return {parent / match[0]: parent / match[1] for match in found}
    return {}


def set_aside(store: Path) -> Path | None:
    """Where the store is, if a swap was cut short."""
    places = [folder / OLD for folder, its in swap_folders(store.parent).items() if its == store]
    # Formats 2 and 3 were swapped within the lease, and format 1 beside the store.
    places += holder.folder.glob(f"*/{OLD}") if (holder := Holder.of(store)) else []
    return next((place for place in [*places, beside(store, OLD)] if place.exists()), None)


def await_swap(store: Path) -> None:
    """Let a swap that is under way end, so that a reader does not take the store for missing."""
    deadline = time.monotonic() + _SWAP_SECONDS
    while not os.path.exists(store) and set_aside(store) and time.monotonic() < deadline:
        time.sleep(0.02)


def put_in_place(folder: Path, store: Path, check: Callable[[Path], None]) -> None:
    """Put the folder's new store in place. Both paths must be absolute.

    `check` sees the old store once nobody can write to it by its name. If it raises, that stays.
    """
    inside = _working_folder_in(store)
    try:
        if is_present(store):
            rename(store, folder / OLD)
            check(folder / OLD)
        rename(folder / NEW, store)
        sync_folders([store.parent])
        if inside:
            os.chdir(inside if inside.is_dir() else store)
            logger.warning(f"{store} is a new folder now. In a shell that is inside it, run: cd .")
    finally:
        clear_up(folder, store)


def clear_up(folder: Path, store: Path) -> None:
    """Undo a swap that is half done, and remove its folder. What is not needed goes to the trash.

    On NFS a paused driver can reach the folder until it is gone. So its entries are moved out of
    reach, and none is deleted where it is: a half-deleted store must never be put in place.
    """
    old = folder / OLD
    for attempts_left in reversed(range(ATTEMPTS)):
        try:
            if not is_present(folder):
                return
            if all(map(is_present, (old, store, folder / NEW, old))):
                raise InputError(
                    f"a run that was killed had set {store} aside as {old}, and another store has "
                    "been put in its place since. Move one of the two away, and run again."
                )
            for entry in list(folder.iterdir()):
                if entry.name != OLD:
                    # Only a writable folder can be moved, and a protected store's copy is not.
                    if not (mode := entry.lstat().st_mode) & stat.S_IWUSR:
                        entry.chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
                    rename(entry, _trash(store))
            if is_present(old):
                sync_folders([store.parent])
                rename(old, _trash(store) if is_present(store) else store)
            folder.rmdir()
            return
        except OSError as error:
            if not attempts_left or isinstance(error, PermissionError):
                raise


def empty_trash(store: Path) -> None:
    """Delete what `clear_up` has thrown away. This needs no lease."""
    with suppress(OSError):
        for path in store.parent.glob(scratch_name(store, "trash", "*")):
            delete(path)


def scratch_name(store: Path, role: str, token: str) -> str:
    """Name something beside the store. The store's name may be too long to be part of it."""
    return f".popdesign-{role}-{zlib.crc32(os.fsencode(store.name)):08x}-{token}"


def _trash(store: Path) -> Path:
    return store.with_name(scratch_name(store, "trash", secrets.token_hex(4)))


def _working_folder_in(store: Path) -> Path | None:
    """It would otherwise move with the old store, and be deleted."""
    with suppress(FileNotFoundError):
        if (here := Path.cwd()).is_relative_to(store):
            return here
    return None
