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
from sweeps.kinds.base import Kind, Variable
from sweeps.kinds.replicated import Replicated

FORMAT_VERSION = 2
JOURNAL = "journal"
CHECKSUMS = f"{JOURNAL}/cell-checksums"  # no axis, whose spare copy lies there too, has a hyphen
SECONDS = Variable("seconds", "computing time in seconds")

_CHUNK_CELLS, _CHUNK_REPLICATED_NUMBERS = 1000, 250_000
_MOST_NUMBERS = 60_000_000

Chunk = tuple[int, ...]


class Status(IntEnum):
    """The state of a cell. Only this says whether its values can be used."""

    PENDING = 0
    DONE = 1
    FAILED = 2
    OUTSIDE_GRID = 3


@dataclass(frozen=True)
class Layout:
    """A kind's variables over some axes."""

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
        """The kind's own, and the time taken."""
        return [*self.kind.variables(self.axes), SECONDS]

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def numbers(self) -> int:
        """How many the variables hold in all."""
        return sum(math.prod(self.shape + cell_shape(variable)) for variable in self.variables)

    @functools.cached_property
    def chunks(self) -> tuple[int, ...]:
        """About a thousand cells that follow each other; fewer if they hold replicates."""
        room, sizes = _CHUNK_CELLS, []
        if isinstance(self.kind, Replicated):
            largest = max(math.prod(cell_shape(variable)) for variable in self.variables)
            room = min(room, max(_CHUNK_REPLICATED_NUMBERS // largest, 1))
        for length in reversed(self.shape):
            sizes.append(math.ceil(length / max(round(length / room), 1)))
            room = max(room // sizes[-1], 1)
        return tuple(reversed(sizes))

    def chunks_of(self, cells: Integers) -> set[Chunk]:
        """The chunks that hold these flat positions."""
        counts = [math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True)]
        index = [
            i // size
            for i, size in zip(np.unravel_index(cells, self.shape), self.chunks, strict=True)
        ]
        flat = np.unique(np.ravel_multi_index(index, counts))
        return set(zip(*(i.tolist() for i in np.unravel_index(flat, counts)), strict=True))

    def columns(self, cells: Integers) -> Axes:
        """The parameter values at these flat positions."""
        index = np.unravel_index(cells, self.shape)
        return {name: values[i] for (name, values), i in zip(self.axes.items(), index, strict=True)}


def cell_shape(variable: Variable) -> tuple[int, ...]:
    """The shape of one cell's value."""
    return tuple(len(dimension.labels) for dimension in variable.dimensions)


def region(chunk: Chunk, sizes: Iterable[int]) -> tuple[slice, ...]:
    """The slices that a chunk covers."""
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(chunk, sizes, strict=False))
