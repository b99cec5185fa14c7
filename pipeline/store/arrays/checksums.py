"""Checksums that tie each cell's values to its place in one generation of one store.

A chunk's own checksum shows only that it is whole, and holds just as well for a chunk of another
grid, or from an old backup. A generation ends whenever the store is built anew.
"""

import json
import zlib
from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers

_BLOCK_NUMBERS, _BLOCK_LABELS = 250_000, 50_000  # these bound temporary copies at a few MB


def coordinate_checksum(labels: NDArray[Any]) -> int:
    """The CRC32 of an axis, or of another dimension's labels, as a JSON list."""
    checksum = zlib.crc32(b"[")
    for start in range(0, len(labels), _BLOCK_LABELS):
        items = json.dumps(labels[start : start + _BLOCK_LABELS].tolist())[1:-1]
        checksum = zlib.crc32(f"{', ' * bool(start)}{items}".encode(), checksum)
    return zlib.crc32(b"]", checksum)


def cell_checksums(
    generation: str, values: Mapping[str, Floats], positions: Integers, cells: Integers
) -> NDArray[np.uint32]:
    """The CRC32 of the generation, the flat position in the store and the values, for some cells.

    `values` and `positions` cover one region, and `cells` are flat positions within that.
    """
    tables = [positions, *(values[name] for name in sorted(values))]
    tables = [table.reshape(positions.size, -1) for table in tables]
    step = max(_BLOCK_NUMBERS // sum(table.shape[1] for table in tables), 1)
    seed, checksums = zlib.crc32(generation.encode()), np.empty(len(cells), np.uint32)
    for start in range(0, len(cells), step):
        rows = np.hstack([table[cells[start : start + step]] for table in tables], dtype="<f8")
        each = rows.view(f"V{rows[0].nbytes}").ravel().tolist()
        checksums[start : start + step] = list(map(zlib.crc32, each, repeat(seed)))
    return checksums
