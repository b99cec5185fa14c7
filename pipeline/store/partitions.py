"""Cutting a grid into chunks, and into partitions: runs of chunks that are in memory together.

Nothing but `open_results` holds a whole store, so memory does not grow with the grid.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.sweeps.kinds.base import Axes

PARTITION_CELLS = 100_000  # more take more memory, but costly cells go first only within one
_PARTITION_NUMBERS = 2_000_000  # about 20 MB, where a cell holds many

# A slice of each axis, with its start and its stop given.
Region = tuple[slice, ...]


class Partition(NamedTuple):
    """A region whose cells follow each other in flat order, from the position `offset`."""

    region: Region
    offset: int


def tile(shape: Sequence[int], room: int) -> tuple[int, ...]:
    """The shape of about `room` cells that follow each other in flat order."""
    sizes: list[int] = []
    for length in reversed(shape):
        sizes.append(math.ceil(length / max(round(length / max(room, 1)), 1)))
        room = room // sizes[-1] if sizes[-1] == length else 1
    return tuple(reversed(sizes))


def partitions_of(shape: Sequence[int], chunks: Sequence[int], numbers: int) -> list[Partition]:
    """Group whole chunks, where each cell holds so many numbers."""
    first = next((i for i, size in enumerate(chunks) if size > 1), len(chunks))
    if (np.less(chunks, shape)[first + 1 :]).any():  # as in a copy that another program has made
        chunks = [1] * len(shape)
    room = min(PARTITION_CELLS, _PARTITION_NUMBERS // numbers) // math.prod(chunks)
    counts = [math.ceil(length / size) for length, size in zip(shape, chunks, strict=True)]
    sizes = np.multiply(tile(counts, room), chunks).tolist()
    return [
        Partition(region, int(np.ravel_multi_index([part.start for part in region], shape)))
        for _, region in chunks_in(whole(shape), sizes)
    ]


def chunks_in(region: Region, sizes: Iterable[int]) -> Iterator[tuple[tuple[int, ...], Region]]:
    """The index of each chunk that a region touches, and the part of the region that it holds."""
    pieces = [
        {
            i: slice(max(i * size, part.start), min((i + 1) * size, part.stop))
            for i in range(part.start // size, -(-part.stop // size))
        }
        for part, size in zip(region, sizes, strict=False)
    ]
    return zip(product(*pieces), product(*(piece.values() for piece in pieces)), strict=True)


def whole(shape: Iterable[int]) -> Region:
    """The region that covers everything."""
    return tuple(slice(0, length) for length in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    """The length of each slice."""
    return tuple(part.stop - part.start for part in region)


def relative(region: Region, to: Region) -> Region:
    """The same cells, as slices of an array that covers only the region `to`."""
    pairs = zip(region, to, strict=False)
    return tuple(slice(part.start - outer.start, part.stop - outer.start) for part, outer in pairs)


def positions_of(region: Region, shape: Sequence[int]) -> Integers:
    """The flat position of each of a region's cells, in the shape of the region."""
    return np.asarray(np.ravel_multi_index(tuple(np.ogrid[region]), shape))


def axes_in(axes: Axes, region: Region) -> Axes:
    """The part of each axis that a region covers."""
    return {name: values[part] for (name, values), part in zip(axes.items(), region, strict=True)}
