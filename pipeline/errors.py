"""What the pipeline raises, beside the engine's InputError."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
