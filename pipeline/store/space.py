"""How much of the disk a store takes, and whether that is free."""

import math
import shutil
from contextlib import suppress
from pathlib import Path

from engine import InputError
from pipeline.store.layout import Layout, cell_shape
from pipeline.wording import counted, size
from sweeps.revisions import ENGINE_REVISION

# A rough allowance for doubles, which hardly compress, and the usual block of a file system.
_BYTES_PER_NUMBER, _CHECKSUM_BYTES, _BLOCK_BYTES = 6, 4, 4096
# A smaller need is not checked. Some file systems report no free space at all, and a run that does
# fill the disk stops with its results saved.
_NEGLIGIBLE_BYTES = 10e6


def disk_bytes(layout: Layout, cells: int) -> int:
    """Count the numbers of so many cells, and one block for each file and folder."""
    arrays = len(layout.variables) + 2
    chunks = math.ceil(cells / math.prod(layout.chunks))
    entries = arrays * (2 + len(layout.shape) + 2 * chunks) + 8 * len(layout.axes)
    return _cell_bytes(layout) * cells + _BLOCK_BYTES * entries


def free_bytes(path: Path) -> int | None:
    """The free space where a store is or will be, if the file system tells."""
    for folder in path.absolute().parents:
        with suppress(OSError):
            usage = shutil.disk_usage(folder)
            return usage.free if usage.total else None
    return None


def check_free_space(path: Path, layout: Layout, cells: int, is_copy: bool = False) -> None:
    """Refuse to begin on cells that the disk cannot hold."""
    needed = disk_bytes(layout, cells)
    if needed > _NEGLIGIBLE_BYTES and (free := free_bytes(path)) is not None and needed > free:
        copy = ", since the store is copied to change it" * is_copy
        raise InputError(
            f"{path} needs about {size(needed)} for {counted(cells, 'cell')}{copy}, and its disk "
            f"has {size(free)} free. Free some space, use another --out, or make the grid smaller."
        )


def _cell_bytes(layout: Layout) -> int:
    """Codes take next to nothing."""
    varied = (v for v in layout.variables if not v.flags and v != ENGINE_REVISION)
    return _CHECKSUM_BYTES + _BYTES_PER_NUMBER * sum(math.prod(cell_shape(v)) for v in varied)
