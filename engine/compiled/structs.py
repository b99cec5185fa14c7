"""Mutable structs that compiled code passes by address, declared as annotated classes."""

import functools
import mmap
import threading
import typing
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np

Struct = TypeVar("Struct")

_CACHE_LINE = 64  # bytes, on x86-64 and most Arm processors
_thread_memory = threading.local()


def reused(kind: type[Struct], size: int) -> Sequence[Struct]:
    """Return this thread's structs. Fresh memory costs more in page faults than a small task."""
    kept: Sequence[Struct] = getattr(_thread_memory, kind.__name__, ())
    if len(kept) < size:
        setattr(_thread_memory, kind.__name__, kept := _allocate(kind, size))
    return kept if len(kept) == size else kept[:size]


def _allocate(kind: type[Struct], size: int) -> Sequence[Struct]:
    """Return an array of zeroed structs. Memory that is never touched costs nothing.

    A field is an int, a float, another such class, or `Annotated[Floats, length]`.
    """
    dtype = np.dtype((np.record, _dtype(cast("type", kind))))
    memory = mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY)
    # With huge pages, each of the many short stretches in use would hold 2 MB.
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return cast("Sequence[Struct]", np.ndarray(size, dtype, memory))


@functools.cache
def _dtype(kind: type) -> np.dtype[np.void]:
    """Lay out a class's fields, so that each array or nested struct starts on a cache line."""
    hints, formats, offsets, end = typing.get_type_hints(kind, include_extras=True), [], [], 0
    for hint in hints.values():
        if hint in (int, float):
            formats.append(np.dtype(hint))
        else:
            lengths = getattr(hint, "__metadata__", None)
            formats.append(np.dtype((float, lengths)) if lengths else _dtype(hint))
            end += -end % _CACHE_LINE
        offsets.append(end)
        end += formats[-1].itemsize
    size = end + -end % _CACHE_LINE
    fields = {"names": list(hints), "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype(fields, align=True)  # type: ignore[call-overload, no-any-return]
