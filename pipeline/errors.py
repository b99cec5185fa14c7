"""What the pipeline raises, and the disk's failures as such messages."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from engine import InputError


class RunError(RuntimeError):
    """The input was fine, but the run could not go on. What was saved is kept."""


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn a full or failing disk into a message."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot save to {path}: {error.strerror or error}. What was saved is kept; "
            "free some space or mend the cause, and run again."
        ) from error


def is_present(path: Path) -> bool:
    """Unlike `exists`, this never takes a failing disk for a missing file."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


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
