"""Checksums of records, and those that tie a cell to its place in one generation of one store.

A chunk's own checksum shows only that it is whole, and holds just as well for a chunk of another
grid, or from an old backup. A generation ends whenever the store is built anew.
"""

import json
import secrets
import zlib
from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats, Integers

_BLOCK = 100_000  # numbers or labels at a time, which bounds temporary copies at a few MB


def checked_line(record: object) -> bytes:
    """A CRC32 checksum, followed by JSON."""
    text = json.dumps(record).encode()
    return b"%08x %s" % (zlib.crc32(text), text)


def parse_line(line: bytes) -> Any:
    """The record in such a line, or None if that is damaged."""
    checksum, _, text = line.rstrip(b"\n").partition(b" ")
    return json.loads(text) if text and checksum == b"%08x" % zlib.crc32(text) else None


def new_generation() -> str:
    """A random name that ends in its own checksum."""
    return _sealed(secrets.token_hex(8))


def is_generation(name: object) -> bool:
    """Whether this is such a name, and not a damaged one."""
    return isinstance(name, str) and name == _sealed(name[:-8])


def coordinate_checksum(labels: NDArray[Any]) -> int:
    """The CRC32 of an axis, or of another dimension's labels, as a JSON list."""
    checksum = zlib.crc32(b"[")
    for first in range(0, len(labels), _BLOCK):
        items = json.dumps(labels[first : first + _BLOCK].tolist())[1:-1]
        checksum = zlib.crc32(f"{', ' * bool(first)}{items}".encode(), checksum)
    return zlib.crc32(b"]", checksum)


def cell_checksums(
    generation: str, values: Mapping[str, Floats], positions: Integers, cells: Integers
) -> NDArray[np.uint32]:
    """The CRC32 of the generation, the flat position in the store and the values, for some cells.

    `values` and `positions` cover one region, and `cells` are flat positions within that.
    """
    tables = [positions, *(values[name] for name in sorted(values))]
    tables = [table.reshape(positions.size, -1) for table in tables]
    step = max(_BLOCK // sum(table.shape[1] for table in tables), 1)
    seed, checksums = zlib.crc32(generation.encode()), np.empty(len(cells), np.uint32)
    for first in range(0, len(cells), step):
        rows = np.hstack([table[cells[first : first + step]] for table in tables], dtype="<f8")
        each = rows.view(f"V{rows[0].nbytes}").ravel().tolist()
        checksums[first : first + step] = list(map(zlib.crc32, each, repeat(seed)))
    return checksums


def _sealed(text: str) -> str:
    return f"{text}{zlib.crc32(ascii(text).encode()):08x}"
