"""What the pipeline raises, and file operations that tell a failing disk from a missing file."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from popdesign.engine.errors import InputError


class RunError(RuntimeError):
    """The input was valid, but the run could not go on.

    The disk, the cluster or the batch queue has failed, or another run has taken the store over.
    The message says which, and what to do. The cells that were saved are kept, so running the
    sweep again resumes it. A cell that fails does not raise this: it gets status 2.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "fisher", "schedule": [1], "grid": {"lam": [1, 2]}}
        >>> try:
        ...     results = popdesign.run_sweep(sweep, name="rates", progress=False)
        ... except popdesign.RunError as error:
        ...     print("Run it again to resume:", error)
        ... else:
        ...     print(results.status.size, "cells")
        2 cells
    """


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn a full or failing disk into a message."""
    try:
        yield
    except OSError as error:
        fix = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "mend the cause"
        raise RunError(
            f"cannot save to {path}: {error.strerror or error}. What was saved is kept; {fix}, and "
            "run again."
        ) from error


def is_present(path: Path) -> bool:
    """Unlike `exists`, this never takes a failing disk for a missing file."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def real_paths(paths: Iterable[Path]) -> list[Path]:
    """Resolve links, so that two paths to one store compare equal. A loop of links is no error."""
    return [Path(os.path.realpath(path)) for path in paths]


def make_folder(folder: Path, option: str = "--out") -> None:
    """Create a folder for output, or say why it cannot be used."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        reason = None if os.access(folder, os.W_OK) else "Permission denied"
    except OSError as error:
        reason = error.strerror
    if reason:
        raise InputError(
            f"cannot write to the folder {folder} ({reason}). Choose another {option}."
        )
