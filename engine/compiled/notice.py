"""Notices that a run is slow. A driver can give them for its workers, without numba."""

import functools
import logging
import os

logger = logging.getLogger(__name__)


@functools.cache
def announce_compiling() -> None:
    """Say so, once in a process."""
    logger.info("Compiling numerical routines on first use, which takes some seconds.")


@functools.cache
def announce_unsaved() -> None:
    """Say that the cache takes no more, once in a process."""
    logger.warning(
        "the compiled routines cannot be saved, so every run compiles them again. Free some space "
        "in %s, or set NUMBA_CACHE_DIR to a folder that has room.",
        os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache",
    )
