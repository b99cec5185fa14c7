"""How much of the disk a store takes, and whether that is free."""

import math
import shutil
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.pipeline.store.layout import Layout, cell_shape
from popdesign.pipeline.store.partitions import Region, chunks_in, relative
from popdesign.pipeline.wording import counted, size
from popdesign.sweeps.kinds.base import Variable
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.revisions import ENGINE_REVISION

_BYTES_PER_NUMBER = 6  # doubles hardly compress
_BLOCK_BYTES = 4096  # of most file systems
# A smaller need is not checked. Some file systems report no free space at all, and a run that does
# fill the disk stops with its results saved.
_NEGLIGIBLE_BYTES = 10e6

# Some of the cells of each partition, in the order of the partitions.
Cells = Iterable[tuple[Region, Mask]]


def results_bytes(layout: Layout, cells: Cells) -> tuple[int, int]:
    """How many these cells are, and what their results take.

    Every file and folder takes whole blocks. In a sparse grid that is nearly all of it, since each
    chunk with a cell in it is a file of every array, often under folders of its own.
    """
    chunks, entries, last = Counter[int](), 0, (-1,) * len(layout.shape)
    for region, mask in cells:
        for index, part in chunks_in(region, layout.chunks):
            if count := int(np.count_nonzero(mask[relative(part, region)])):
                chunks[count] += 1
                shared = next(i for i, at in enumerate(index) if at != last[i])
                entries, last = entries + len(index) - shared, index
    arrays = [
        (np.uint32().nbytes, 0),
        *((_bytes_of(v), len(v.dimensions)) for v in layout.variables),
    ]
    blocks = len(arrays) * entries + sum(
        number * (depth + each * count // _BLOCK_BYTES)
        for each, depth in arrays
        for count, number in chunks.items()
    )
    return sum(count * number for count, number in chunks.items()), _BLOCK_BYTES * blocks


def frame_bytes(layout: Layout) -> int:
    """What a store takes besides its results: metadata, coordinates, and all of `status`."""
    counts = [math.ceil(n / size) for n, size in zip(layout.shape, layout.chunks, strict=True)]
    inner = {d.name for variable in layout.variables for d in variable.dimensions}
    coordinates = 2 * len(layout.axes) + len(inner)
    blocks = int(np.cumprod(counts).sum()) + 4 * (len(layout.variables) + 2 + coordinates)
    return _BLOCK_BYTES * blocks + 2 * _BYTES_PER_NUMBER * sum(layout.shape)


def free_bytes(path: Path) -> int | None:
    """The free space where a store is or will be, if the file system tells."""
    for folder in path.absolute().parents:
        with suppress(OSError):
            usage = shutil.disk_usage(folder)
            return usage.free if usage.total else None
    return None


def check_free_space(
    path: Path, layout: Layout, cells: Cells, is_new: bool = True, is_copy: bool = False
) -> None:
    """Refuse to begin on cells that the disk cannot hold."""
    count, needed = results_bytes(layout, cells)
    needed += frame_bytes(layout) * is_new
    if needed > _NEGLIGIBLE_BYTES and (free := free_bytes(path)) is not None and needed > free:
        copy = ", since the store is copied to change it" * is_copy
        raise InputError(
            f"{path} needs about {size(needed)} for {counted(count, 'cell')}{copy}, and its disk "
            f"has {size(free)} free. Free some space, use another --out, or make the grid smaller."
        )


def _bytes_of(variable: Variable) -> int:
    """For one cell. Codes take next to nothing."""
    is_code = variable.flags or variable.masks or variable == ENGINE_REVISION
    return 0 if is_code else _BYTES_PER_NUMBER * math.prod(cell_shape(variable))
