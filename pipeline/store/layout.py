"""Which arrays a store holds, what their dimensions are called, and how they are cut into chunks.

No dimension may be named as an argument of xarray's `sel`: `sel(method="exact")` selects nothing,
and returns everything without a word. Sweep files, cells and journals use the names of the axes.
"""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.pipeline.store.partitions import Partition, partitions_of, tile
from popdesign.sweeps.grid import check_size
from popdesign.sweeps.kinds.base import Axes, Kind, Variable
from popdesign.sweeps.revisions import ENGINE_REVISION

JOURNAL = "journal"
SECONDS = Variable("seconds", "computing time in seconds")

# A synced write of a chunk takes about 8 ms, so chunks should be few. But each save rewrites whole
# chunks, and a damaged chunk loses all its cells.
_USUAL_CHUNKS = 100
CHUNK_CELLS = 1000  # at least: 8 kB of one variable
_MOST_CHUNK_CELLS = 20_000
_CHUNK_NUMBERS = 250_000  # at most, where a cell holds many: 2 MB
MOST_NUMBERS = 60_000_000  # that are held in memory without being asked for: 480 MB
_ARGUMENTS = ("indexers", "method", "tolerance", "drop")
_SUFFIX = "_asked"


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
        if self.cell_numbers > MOST_NUMBERS:
            raise InputError(
                f"the results of one cell would be {self.cell_numbers:,} numbers, and the limit is "
                f"{MOST_NUMBERS:,}. Ask for fewer replicates, designs or counts."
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


def dimension_of(axis: str) -> str:
    """The dimension of the results that an axis of the grid has."""
    return axis + _SUFFIX * (axis in _ARGUMENTS)


def axis_of(dimension: str) -> str:
    """The name of a dimension in sweep files and in cells."""
    axis = dimension.removesuffix(_SUFFIX)
    return axis if axis in _ARGUMENTS else dimension


def new_names(axes: Collection[str], kind: str) -> dict[str, str]:
    """Those dimensions of a store of formats 1 to 3 that have another name in format 4."""
    names = {"drop": "drop_number"} if kind == "drops" else {}
    return names | {axis: dimension_of(axis) for axis in axes if axis in _ARGUMENTS}
