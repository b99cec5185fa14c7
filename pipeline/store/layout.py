"""Which arrays a store holds, and how they are cut into chunks."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from engine import InputError
from engine.arrays import Integers
from sweeps.grid import Axes, check_size
from sweeps.kinds.base import Cell, Kind, Variable
from sweeps.kinds.replicated import Replicated
from sweeps.revisions import ENGINE_REVISION

JOURNAL = "journal"
SECONDS = Variable("seconds", "computing time in seconds")

# A synced write of a chunk was measured at about 8 ms, so chunks should be few. But each save
# rewrites whole chunks, and a damaged chunk loses all its cells. These sizes were chosen as a
# compromise: about 8 kB of one variable, and at most 2 MB where a cell holds many replicates.
CHUNK_CELLS, _CHUNK_REPLICATED_NUMBERS = 1000, 250_000
# The driver holds every number in memory. This limit is 480 MB of doubles.
_MOST_NUMBERS = 60_000_000

Region = tuple[slice, ...]


class Status(IntEnum):
    """The state of a cell. Only this says whether its values can be used."""

    PENDING = 0
    DONE = 1
    FAILED = 2
    OUTSIDE_GRID = 3


@dataclass(frozen=True)
class Layout:
    """The arrays that hold a kind's variables over some axes."""

    kind: Kind
    axes: Axes

    def __post_init__(self) -> None:
        check_size(self.axes)
        inner = {dimension.name for variable in self.variables for dimension in variable.dimensions}
        if taken := self.axes.keys() & (inner | {variable.name for variable in self.variables}):
            raise InputError(
                f"the results of kind {self.kind.name} use the name {min(taken)!r}. Give the "
                "model's parameter another."
            )
        if self.numbers > _MOST_NUMBERS:
            fix = "Split the sweep into several files"
            fix += ", or ask for fewer replicates" * isinstance(self.kind, Replicated)
            raise InputError(
                f"the results would be {self.numbers:,} numbers, and the limit is "
                f"{_MOST_NUMBERS:,}. {fix}."
            )

    @functools.cached_property
    def variables(self) -> list[Variable]:
        """The kind's own variables, then the engine's revision and the computing time."""
        return [*self.kind.variables(self.axes), ENGINE_REVISION, SECONDS]

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def numbers(self) -> int:
        """How many numbers the variables hold in all."""
        return sum(math.prod(self.shape + cell_shape(variable)) for variable in self.variables)

    @functools.cached_property
    def chunks(self) -> tuple[int, ...]:
        """The shape of a chunk, which covers cells that follow each other in flat order."""
        room, sizes = CHUNK_CELLS, []
        if isinstance(self.kind, Replicated):
            largest = max(math.prod(cell_shape(variable)) for variable in self.variables)
            room = min(room, max(_CHUNK_REPLICATED_NUMBERS // largest, 1))
        for length in reversed(self.shape):
            sizes.append(math.ceil(length / max(round(length / room), 1)))
            room = max(room // sizes[-1], 1)
        return tuple(reversed(sizes))

    def regions(self, cells: Integers) -> list[Region]:
        """The slices of each chunk that holds one of these flat positions."""
        index = np.transpose(np.unravel_index(cells, self.shape)) // self.chunks
        distinct = np.unique(np.ravel_multi_index(tuple(index.T), self.shape))
        return [region(np.unravel_index(chunk, self.shape), self.chunks) for chunk in distinct]

    def columns(self, cells: Integers) -> Axes:
        """The parameter values at these flat positions."""
        index = np.unravel_index(cells, self.shape)
        return {name: values[i] for (name, values), i in zip(self.axes.items(), index, strict=True)}


def to_cells(columns: Axes) -> list[Cell]:
    """Turn one array for each parameter into one mapping for each cell."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def cell_shape(variable: Variable) -> tuple[int, ...]:
    """The shape of one cell's value."""
    return tuple(len(dimension.labels) for dimension in variable.dimensions)


def region(chunk: Iterable[int | np.intp], sizes: Iterable[int]) -> Region:
    """The slices that a chunk covers."""
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(chunk, sizes, strict=False))
