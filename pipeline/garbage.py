"""Fewer pauses for Python's garbage collector, in the processes that popdesign owns."""

import atexit
import functools
import gc
import sys

# Python's own threshold is 700 or 2,000 new objects. The libraries' imports make about a million,
# so they spent a fifth of their time in collections that found nothing.
_THRESHOLD = 20_000


@functools.cache
def collect_rarely() -> None:
    """Raise the collector's threshold, and spare it what imports make and what is left at the exit.

    What is spared may include garbage, but only as often as new modules are imported.
    """
    modules = 0

    def spare_imports(phase: str, _details: object) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.set_threshold(_THRESHOLD)
    gc.callbacks.append(spare_imports)
    atexit.register(gc.freeze)
