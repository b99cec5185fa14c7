"""Which arrays a store holds, and how they are cut into chunks."""

import functools
import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from engine import InputError
from pipeline.store.dimensions import axis_of, dimension_of
from pipeline.store.partitions import Partition, partitions_of, tile
from sweeps.grid import check_size
from sweeps.kinds.base import Axes, Kind, Variable
from sweeps.revisions import ENGINE_REVISION

JOURNAL = "journal"
SECONDS = Variable("seconds", "computing time in seconds")

# A synced write of a chunk was measured at about 8 ms, so chunks should be few. But each save
# rewrites whole chunks, and a damaged chunk loses all its cells. These sizes were chosen as a
# compromise: a hundredth of the store, but from 8 to 160 kB of one variable, and at most 2 MB where
# a cell holds many numbers.
CHUNK_CELLS, _USUAL_CHUNKS, _MOST_CHUNK_CELLS, _CHUNK_NUMBERS = 1000, 100, 20_000, 250_000
# A cell must fit in memory. This limit is 480 MB of doubles.
_MOST_CELL_NUMBERS = 60_000_000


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
        taken = set(self.dimensions) & (inner | {variable.name for variable in self.variables})
        if taken := taken | {name for name in self.axes if axis_of(name) != name}:
            raise InputError(
                f"the results of kind {self.kind.name} use the name {min(taken)!r}. Give the "
                "model's parameter another."
            )
        if self.cell_numbers > _MOST_CELL_NUMBERS:
            raise InputError(
                f"the results of one cell would be {self.cell_numbers:,} numbers, and the limit is "
                f"{_MOST_CELL_NUMBERS:,}. Ask for fewer replicates, designs or counts."
            )

    @functools.cached_property
    def variables(self) -> list[Variable]:
        """The kind's own variables, then the engine's revision and the computing time."""
        return [*self.kind.variables(self.axes), ENGINE_REVISION, SECONDS]

    @property
    def dimensions(self) -> list[str]:
        """What the results call the axes."""
        return list(map(dimension_of, self.axes))

    @property
    def labels(self) -> Axes:
        """The labels of each dimension of the results, whether it is an axis or not."""
        inner = {d.name: np.array(d.labels) for v in self.variables for d in v.dimensions}
        return dict(zip(self.dimensions, self.axes.values(), strict=True)) | inner

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def cell_numbers(self) -> int:
        """How many numbers the variables hold for each cell."""
        return sum(math.prod(cell_shape(variable)) for variable in self.variables)

    @functools.cached_property
    def chunks(self) -> tuple[int, ...]:
        """The shape of a chunk, which covers cells that follow each other in flat order."""
        largest = max(math.prod(cell_shape(variable)) for variable in self.variables)
        cells = max(CHUNK_CELLS, min(math.prod(self.shape) // _USUAL_CHUNKS, _MOST_CHUNK_CELLS))
        return tile(self.shape, min(cells, _CHUNK_NUMBERS // largest))

    @functools.cached_property
    def partitions(self) -> list[Partition]:
        """The parts of the store that are held in memory at a time, in flat order."""
        return partitions_of(self.shape, self.chunks, self.cell_numbers)


def cell_shape(variable: Variable) -> tuple[int, ...]:
    """The shape of one cell's value."""
    return tuple(len(dimension.labels) for dimension in variable.dimensions)
