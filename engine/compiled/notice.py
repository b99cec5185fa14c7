"""The notice that a first run is slow. A driver can give it for its workers, without numba."""

import functools
import logging

logger = logging.getLogger(__name__)


@functools.cache
def announce_compiling() -> None:
    """Say so, once in a process."""
    logger.info("Compiling numerical routines on first use, which takes some seconds.")
