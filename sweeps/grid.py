"""A grid: the union of blocks, each of which is a product of axes."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers
from engine.errors import InputError
from sweeps.axes import MOST_CELLS, axis_values
from sweeps.document import Entry
from sweeps.kinds.base import Cell, Kind, describe

Axes = Mapping[str, Floats]
# Cells whose cost is estimated. Set by trial, so that reading a sweep stays under a second or so.
_MOST_SAMPLES = 600


@dataclass(frozen=True)
class Block:
    """Every combination of the axes' values, and the rough cost of some that span them."""

    axes: Axes
    sampled: dict[str, Integers]
    seconds: Floats

    def position_in(self, axes: Axes) -> tuple[NDArray[np.intp], ...]:
        """An index that selects this block from an array over larger axes."""
        return np.ix_(*(np.searchsorted(axes[name], self.axes[name]) for name in axes))


@dataclass(frozen=True)
class Grid:
    """The cells of a sweep. `axes` holds every value that any block uses."""

    axes: Axes
    blocks: tuple[Block, ...]

    def costs(self, axes: Axes) -> NDArray[np.float32]:
        """The rough cost of each cell of axes that contain ours. It is 0 outside the grid."""
        costs = np.zeros([len(values) for values in axes.values()], np.float32)
        for block in self.blocks:
            nearest = (
                np.interp(np.arange(len(block.axes[name])), picks, np.arange(len(picks)))
                .round()
                .astype(int)
                for name, picks in block.sampled.items()
            )
            costs[block.position_in(axes)] = block.seconds[np.ix_(*nearest)]
        return costs


def read_grid(entry: Entry, kind: Kind) -> Grid:
    """Refuses a grid that is too large, or has a cell that is invalid or too costly."""
    entries = entry.value if isinstance(entry.value, list) and entry.value else [entry]
    products: list[Axes] = []
    axes: Axes = {}
    for item in entries:
        products.append(_read_axes(item, kind))
        if products[-1].keys() != products[0].keys():
            raise item.error(
                f"this block has the axes {', '.join(products[-1])}, but the first has "
                f"{', '.join(products[0])}. Give every block the same ones."
            )
        axes = merged(axes, products[-1])
        with entry.blamed():
            check_size(axes)
    blocks = []
    for item, product in zip(entries, products, strict=True):
        with item.blamed():
            blocks.append(_costed(product, kind.cost, max(_MOST_SAMPLES // len(products), 64)))
    return Grid(axes, tuple(blocks))


def merged(old: Axes, new: Axes) -> dict[str, Floats]:
    """`new`'s axes, with `old`'s values too."""
    return {name: np.union1d(old.get(name, []), values) for name, values in new.items()}


def check_size(axes: Axes) -> None:
    """Refuse axes whose product is over the limit."""
    size = math.prod(len(values) for values in axes.values())
    if size > MOST_CELLS:
        factors = " × ".join(f"{len(values):,} {name}" for name, values in axes.items())
        raise InputError(
            f"the axes span {factors} = {size:,} cells, and the limit is {MOST_CELLS:,}. "
            "Use fewer values, or split the sweep into several files."
        )


def _read_axes(entry: Entry, kind: Kind) -> Axes:
    possible = kind.axes()
    given = entry.mapping(axis.quantity.name for axis in possible)
    axes = {}
    for quantity, default, required in possible:
        if quantity.name in given:
            axes[quantity.name] = axis_values(given[quantity.name], quantity)
        elif default is not None:
            axes[quantity.name] = np.array([default])
        elif required:
            raise entry.error(
                f"{quantity.name} ({quantity.meaning}) is missing. Add it to the grid."
            )
    return axes


def _costed(axes: Axes, cost: Callable[[Cell], float], most: int) -> Block:
    sizes = {name: len(values) for name, values in axes.items()}
    while math.prod(sizes.values()) > most and max(sizes.values()) > 2:
        longest = max(sizes, key=lambda name: sizes[name])
        sizes[longest] = max(2 * sizes[longest] // 3, 2)
    sampled = {name: _spanning(len(axes[name]), size) for name, size in sizes.items()}
    seconds = []
    for values in itertools.product(*(axes[name][sampled[name]].tolist() for name in axes)):
        cell = dict(zip(axes, values, strict=True))
        try:
            seconds.append(max(cost(cell), 1e-5))
        except InputError as error:
            raise InputError(f"at {describe(cell)}: {error}") from None
    return Block(axes, sampled, np.reshape(seconds, [len(picks) for picks in sampled.values()]))


def _spanning(length: int, size: int) -> Integers:
    """Evenly spread positions, and the last but one: p = 1 costs far less than its neighbour."""
    spread = np.linspace(0, length - 1, size).round().astype(np.int64)
    return np.union1d(spread, [max(length - 2, 0)])
