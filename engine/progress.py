"""How far long work has come. A command shows the latest word, and nothing else listens."""

import logging

logger = logging.getLogger(__name__)


def report(message: str, *values: object) -> None:
    """Say what has been done, in a phrase with %-style fields."""
    logger.debug(message, *values)
