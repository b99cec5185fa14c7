"""A grid: the union of blocks, each of which is a product of axes."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers
from engine.errors import InputError, UnreliableError
from sweeps.axes import AxisReader, check_length
from sweeps.document import Entry
from sweeps.kinds.base import VARIABLE_SETTINGS, Axes, Cell, Kind, describe
from sweeps.labels import BlockLabels
from sweeps.rounding import positions

# A limit of policy. Memory does not bound it, but a mistyped step should not fill a disk.
MOST_CELLS = 200_000_000
# Cells whose cost is estimated. Set by trial, so that reading a sweep stays under a second or so.
_MOST_SAMPLES = 600
_LEAST_SECONDS = 1e-5  # a cost of 0 means that a cell is outside the grid


@dataclass(frozen=True)
class Block:
    """Every combination of the axes' values, and the rough cost of some that span them."""

    axes: Axes
    sampled: dict[str, Integers]
    seconds: Floats

    def overlap(self, axes: Axes) -> tuple[tuple[Integers, ...], Floats]:
        """An index that selects this block's cells from an array over `axes`, and their costs."""
        where, nearest = [], []
        for name, picks in self.sampled.items():
            at = positions(self.axes[name], axes[name])
            where.append(np.flatnonzero(at >= 0))
            nearest.append(np.interp(at[where[-1]], picks, range(len(picks))).round().astype(int))
        return np.ix_(*where), self.seconds[np.ix_(*nearest)]


@dataclass(frozen=True)
class Grid:
    """The cells of a sweep. `axes` holds every value that any block uses."""

    axes: Axes
    blocks: tuple[Block, ...]

    @property
    def most_cells(self) -> int:
        """The number of cells, or more if blocks overlap."""
        return min(sum(size_of(block.axes) for block in self.blocks), size_of(self.axes))

    def costs(self, axes: Axes) -> NDArray[np.float32]:
        """The rough cost of each cell of any axes with our names. It is 0 outside the grid."""
        costs = np.zeros([len(values) for values in axes.values()], np.float32)
        for block in self.blocks:
            where, seconds = block.overlap(axes)
            costs[where] = seconds
        return costs


def blocks_of(grid: Entry) -> list[Entry]:
    """A grid is one block, or a list of them."""
    return grid.value if isinstance(grid.value, list) and grid.value else [grid]


def read_grid(entry: Entry, kind: Kind, labels: BlockLabels) -> Grid:
    """Refuses a grid that is too large, or has a cell that is invalid or too costly."""
    entries = blocks_of(entry)
    readers = [_readers(item, kind) for item in entries]
    names = [dict.fromkeys([*some, *own]) for some, own in zip(labels, readers, strict=True)]
    for item, given in zip(entries, names, strict=True):
        if given != names[0]:
            raise item.error(
                f"this block has the axes {', '.join(given)}, but the first has "
                f"{', '.join(names[0])}. Give every block the same ones."
            )
    least = {name: len({x for some in labels for x in some[name]}) for name in labels[0]}
    for name in readers[0]:
        least[name], most = AxisReader.lengths(own[name] for own in readers)
        check_length(entry, most, f"values of {name} in all the blocks")
    with entry.blamed():
        _check_lengths(least)
    products: list[Axes] = []
    axes: Axes = {}
    for own_labels, own in zip(labels, readers, strict=True):
        products.append(own_labels | {name: reader.values() for name, reader in own.items()})
        axes = merged(axes, products[-1])
        for name in own:  # parts with the same ends and length may still differ
            check_length(entry, len(axes[name]), f"values of {name} in all the blocks")
        with entry.blamed():
            check_size(axes)
    blocks = []
    for item, product in zip(entries, products, strict=True):
        with item.blamed():
            blocks.append(_costed(product, kind, max(_MOST_SAMPLES // len(products), 64)))
    return Grid(axes, tuple(blocks))


def merged(old: Axes, new: Axes) -> Axes:
    """`new`'s axes, with `old`'s values too. Of two that differ by rounding, the old one stays."""
    axes = dict(new)
    for name in old.keys() & new.keys():
        at = positions(new[name], old[name])
        axes[name] = np.union1d(old[name], np.delete(new[name], at[at >= 0]))
    return axes


def size_of(axes: Axes) -> int:
    """The number of combinations of the axes' values."""
    return math.prod(len(values) for values in axes.values())


def columns_of(axes: Axes, cells: Integers) -> Axes:
    """The value on each axis of the cells at these flat positions."""
    index = np.unravel_index(cells, [len(values) for values in axes.values()])
    return {name: values[i] for (name, values), i in zip(axes.items(), index, strict=True)}


def to_cells(columns: Axes) -> list[Cell]:
    """Turn one array for each axis into one mapping for each cell."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def check_size(axes: Axes) -> None:
    """Refuse axes whose product is over the limit."""
    _check_lengths({name: len(values) for name, values in axes.items()})


def _check_lengths(lengths: Mapping[str, int]) -> None:
    if (size := math.prod(lengths.values())) > MOST_CELLS:
        factors = " × ".join(f"{length:,} {name}" for name, length in lengths.items())
        raise InputError(
            f"the axes span {factors} = {size:,} cells, and the limit is {MOST_CELLS:,}. "
            "Use fewer values, or split the sweep into several files."
        )


def _readers(entry: Entry, kind: Kind) -> dict[str, AxisReader]:
    possible = kind.axes()
    settings = (name for name in VARIABLE_SETTINGS if name in type(kind).model_fields)
    given = entry.mapping(dict.fromkeys([*(axis.quantity.name for axis in possible), *settings]))
    axes = {}
    for quantity, default, required in possible:
        if quantity.name in given:
            axes[quantity.name] = AxisReader(given[quantity.name], quantity)
        elif default is not None:
            axes[quantity.name] = AxisReader(entry.holding(str(default)), quantity)
        elif required:
            raise entry.error(
                f"{quantity.name} ({quantity.meaning}) is missing. Add it to the grid."
            )
    return axes


def _costed(axes: Axes, kind: Kind, most: int) -> Block:
    sizes = {name: len(values) for name, values in axes.items()}
    numeric = [name for name in axes if name not in kind.varied]  # every label is checked
    while (
        math.prod(sizes.values()) > most
        and sizes[longest := max(numeric, key=sizes.__getitem__)] > 2
    ):
        sizes[longest] = max(2 * sizes[longest] // 3, 2)
    sampled = {name: _spanning(len(axes[name]), size) for name, size in sizes.items()}
    seconds = []
    for values in itertools.product(*(axes[name][sampled[name]].tolist() for name in axes)):
        cell = dict(zip(axes, values, strict=True))
        try:
            seconds.append(max(kind.at(cell).cost(cell), _LEAST_SECONDS))
        except UnreliableError:  # only this cell fails, once it is run
            seconds.append(_LEAST_SECONDS)
        except InputError as error:
            raise InputError(f"at {describe(cell)}: {error}") from None
    return Block(axes, sampled, np.reshape(seconds, [len(picks) for picks in sampled.values()]))


def _spanning(length: int, size: int) -> Integers:
    """Evenly spread positions, and the last but one: p = 1 costs far less than its neighbour."""
    spread = np.linspace(0, length - 1, size).round().astype(np.int64)
    return np.union1d(spread, [max(length - 2, 0)])
