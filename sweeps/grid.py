"""A grid: the union of blocks, each of which is a product of axes.

A setting that the grid varies is an axis whose values are text labels.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, UnreliableError
from popdesign.sweeps.axes import AxisReader, check_length, positions
from popdesign.sweeps.document import Entry
from popdesign.sweeps.kinds.base import VARIABLE_SETTINGS, Axes, Cell, Kind, describe
from popdesign.sweeps.schedules import NAMED_SCHEDULES
from popdesign.sweeps.schema import LONGEST_LABEL, is_label

MOST_CELLS = 200_000_000  # memory does not bound it, but a mistyped step should not fill a disk
_MOST_SAMPLES = 600  # cells whose cost is estimated, so that reading a sweep takes about a second
_LEAST_SECONDS = 1e-5  # a cost of 0 means that a cell is outside the grid
_NO_PRIORS = "none"
_BUILT_IN: dict[str, dict[str, Any]] = {
    "schedule": {name: name for name in NAMED_SCHEDULES},
    "priors": {_NO_PRIORS: {}},
}
_EXAMPLES = {
    "schedule": "schedule: [equal, {early: [0.2, 0.4, 1]}]",
    "priors": 'priors: {narrow: {lam: "uniform(1, 2)"}, wide: {lam: "uniform(1, 5)"}}',
}

# For each block of a grid, the sorted labels of each setting that it varies.
BlockLabels = list[dict[str, Any]]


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
    while math.prod(sizes.values()) > most:
        if sizes[longest := max(numeric, key=sizes.__getitem__)] <= 2:
            break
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


def read_labels(
    blocks: Sequence[Entry], kind: Kind, check: Callable[[str, Entry], Any]
) -> tuple[Kind, BlockLabels]:
    """The kind with what every label stands for, and the labels of each block.

    `check` turns the name of a setting and an entry into a checked value.
    """
    own = {axis.quantity.name.lower() for axis in kind.axes()}  # as a user's model may name them
    settings = [s for s in VARIABLE_SETTINGS if s in type(kind).model_fields and s not in own]
    varied: dict[str, dict[str, Any]] = {}
    found: BlockLabels = [{} for _ in blocks]
    for setting in settings:
        for labels, block in zip(found, blocks, strict=True):
            for entry in (e for key, e in block.mapping().items() if key.lower() == setting):
                values = varied.setdefault(setting, {})
                items = _items(setting, entry)
                labels[setting] = np.unique([_define(setting, *i, values, check) for i in items])
    return kind.model_copy(update={"varied": varied}), found


def _items(setting: str, entry: Entry) -> Iterator[tuple[str | None, Entry]]:
    """Each value, with its name if it is given one."""
    if not entry.value:
        raise entry.error(f"{setting} has no values. Give one, or a list.")
    items = entry.value if isinstance(entry.value, list) else [entry]
    are_numbers = (isinstance(x.value, str) and re.match(r"[-+.\d]", x.value) for x in items)
    if setting == "schedule" and all(are_numbers):
        items = [entry]
    for item in items:
        if setting in _EXAMPLES and isinstance(item.value, dict):
            yield from item.value.items()
        else:
            yield None, item


def _define(
    setting: str,
    name: str | None,
    entry: Entry,
    values: dict[str, Any],
    check: Callable[[str, Entry], Any],
) -> str:
    """Enter what a label stands for in `values`, and return the label."""
    if name is not None and entry.value is None:
        name, entry = None, entry.holding(name)
    if name is None and isinstance(entry.value, str) and entry.value in values:
        return entry.value
    if setting == "priors" and (name is None or not isinstance(entry.value, dict)):
        if name is not None or str(entry.value).lower() != _NO_PRIORS:
            raise entry.error(
                "in a grid, each set of priors needs a name and its priors. Write it like "
                f"{_EXAMPLES[setting]}."
            )
        name, entry = _NO_PRIORS, entry.holding({})
    value = check(setting, entry)
    if name is None:
        name = value if isinstance(value, str) else ", ".join(f"{x:.12g}" for x in value)
    if not is_label(name):
        raise entry.error(
            f"{name!r} cannot be a label. Give a name of 1 to {LONGEST_LABEL} characters, as in "
            f"{_EXAMPLES[setting]}."
        )
    usual = _BUILT_IN.get(setting, {}).get(name.lower(), value)
    if values.setdefault(name, usual) != value:
        raise entry.error(f"{name!r} is already the name of other values. Rename one of them.")
    return name
