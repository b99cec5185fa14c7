"""One sweep file that covers every cell of a store, whatever sweeps have been run on it."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from engine.arrays import Integers
from pipeline.store.partitions import whole
from pipeline.store.start import Start
from sweeps.dictionaries import read_dictionary
from sweeps.kinds.base import MODEL_FILE_SETTINGS, Kind
from sweeps.kinds.codes import Mask

# Limits of policy: the blocks that a person can read, and those that are held to be joined.
_MOST_BLOCKS, _MOST_PIECES = 100, 20_000
_HEADING = "# popdesign wrote this, to cover the cells of all the sweeps run on this store.\n"
_SCATTERED = "# They are too scattered to list, so see 'status' for which of these they are.\n"

# The positions along each axis.
Block = tuple[Integers, ...]


def describe_store(start: Start) -> str:
    """The sweep's own text if that says it all. The pass over the store must have ended."""
    layout, settings = start.layout, _settings(start.layout.kind)
    if not start.has_other_cells and settings == _settings(start.sweep.kind):
        return start.sweep.text
    pieces = (
        tuple(at + part.start for at, part in zip(block, region, strict=True))
        for region, cells in start.cells_in_store()
        for block in _blocks_of(cells)
    )
    blocks, heading = list(islice(pieces, _MOST_PIECES)), _HEADING
    if len(blocks) == _MOST_PIECES or len(blocks := _joined(blocks)) > _MOST_BLOCKS:
        blocks = [tuple(np.r_[part] for part in whole(layout.shape))]
        heading += _SCATTERED
    grid = [
        {
            name: _written(layout.kind, name, values[at])
            for (name, values), at in zip(layout.axes.items(), block, strict=True)
        }
        for block in blocks
    ]
    sweep = {"kind": layout.kind.name, **settings, "grid": grid if len(grid) > 1 else grid[0]}
    return heading + read_dictionary(sweep, start.sweep.name)[1]


def _settings(kind: Kind) -> dict[str, Any]:
    exclude = {"varied", *MODEL_FILE_SETTINGS}
    return kind.model_dump(mode="json", exclude=exclude, exclude_defaults=True)


def _blocks_of(cells: Mask) -> Iterator[Block]:
    """Products of positions that together are exactly these cells."""
    if cells.all():
        yield tuple(map(np.arange, cells.shape))
    elif cells.any():
        rows = np.ascontiguousarray(cells).reshape(len(cells), -1)
        _, firsts, alike = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), True, True)
        for first in np.sort(firsts):
            for rest in _blocks_of(cells[first]):
                yield np.flatnonzero(alike == alike[first]), *rest


def _joined(blocks: list[Block]) -> list[Block]:
    """Make one block of those that differ along a single axis."""
    for axis in reversed(range(len(blocks[0]))):
        groups = defaultdict[tuple[bytes, ...], list[Block]](list)
        for block in blocks:
            groups[tuple(at.tobytes() for i, at in enumerate(block) if i != axis)].append(block)
        blocks = [
            (
                *group[0][:axis],
                np.unique(np.hstack([b[axis] for b in group])),
                *group[0][axis + 1 :],
            )
            for group in groups.values()
        ]
    return blocks


def _written(kind: Kind, axis: str, values: Any) -> Any:
    """Numbers as they are typed, and labels with what they stand for."""
    if axis not in kind.varied:
        is_whole = not (values % 1).any() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if is_whole else values
    meanings = ((label, kind.varied[axis][label]) for label in values.tolist())
    return [label if meaning in (label, {}) else {label: meaning} for label, meaning in meanings]
