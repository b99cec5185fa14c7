"""File operations that keep permissions, and bear with network mounts."""

import errno
import os
import shutil
import stat
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# A virus scanner or an indexer holds a new file for a moment. The pauses add up to about 3 s.
_BUSY = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 1.5)
# What CIFS, WSL and FUSE mounts say if they cannot sync a folder. A failing disk says otherwise.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF, *_BUSY)


def rename(source: Path, target: Path) -> None:
    """Rename in one step, over any file or empty folder. Try again if either is busy."""
    for seconds in RETRY_SECONDS:
        try:
            return os.replace(source, target)
        except OSError as error:
            if error.errno not in _BUSY:
                raise
        time.sleep(seconds)
    return os.replace(source, target)


def sync_folders(folders: Iterable[Path]) -> None:
    """Flush the names in these folders to the disk, where the file system can."""
    for folder in folders:
        try:
            sync(folder)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise


def sync(path: Path) -> None:
    """Flush a file or a folder to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def copy_permissions(source: Path, target: Path) -> None:
    """Copy the owner, group, mode and access lists, as far as this user and this mount allow."""
    facts = source.stat()
    for owner in (facts.st_uid, -1):
        with suppress(OSError):
            os.chown(target, owner, facts.st_gid)
            break
    with suppress(PermissionError):
        shutil.copystat(source, target)


def delete(path: Path) -> None:
    """Delete what can be deleted of a file or a tree, read-only folders included."""
    with suppress(OSError):
        if not stat.S_ISDIR(mode := path.lstat().st_mode):
            path.unlink()
            return
        if ~mode & stat.S_IRWXU:
            path.chmod(stat.S_IRWXU)
        for entry in list(path.iterdir()):
            delete(entry)
        path.rmdir()
