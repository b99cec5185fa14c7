"""Checksums that tie each cell's values to its place in one generation of one store.

A chunk's own checksum shows only that it is whole, and holds just as well for a chunk of another
grid, or from an old backup. A generation ends whenever the store is built anew.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers

_BLOCK_NUMBERS = 1_000_000  # bounds the temporary copy at 8 MB


def coordinate_checksum(labels: NDArray[Any]) -> int:
    """The CRC32 of an axis, or of another dimension's labels, as a JSON list."""
    return zlib.crc32(json.dumps(labels.tolist()).encode())


def cell_checksums(
    generation: str, values: Mapping[str, Floats], shape: tuple[int, ...], cells: Integers
) -> NDArray[np.uint32]:
    """For each flat position: the CRC32 of the generation, the position and the cell's values."""
    tables = [values[name].reshape(math.prod(shape), -1) for name in sorted(values)]
    step = max(_BLOCK_NUMBERS // sum(table.shape[1] for table in tables), 1)
    seed, checksums = zlib.crc32(generation.encode()), np.empty(len(cells), np.uint32)
    for start in range(0, len(cells), step):
        block = cells[start : start + step]
        rows = np.hstack([block[:, None], *(table[block] for table in tables)], dtype="<f8")
        checksums[start : start + step] = [zlib.crc32(row, seed) for row in rows]
    return checksums
