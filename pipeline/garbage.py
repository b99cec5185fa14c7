"""Fewer pauses for Python's garbage collector, in the processes that popdesign owns."""

import atexit
import gc

# Python's own threshold is 700 or 2,000 new objects. The libraries' imports make about a million,
# so they spent a fifth of their time in collections that found nothing.
_THRESHOLD = 20_000


def collect_rarely() -> None:
    """Raise the collector's threshold, and spare it the objects that are left at the exit."""
    gc.set_threshold(_THRESHOLD)
    atexit.register(gc.freeze)
