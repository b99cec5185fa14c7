"""The numbers of a store, or of one region of it, in memory."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats
from popdesign.pipeline.store.layout import Layout, Status, cell_shape
from popdesign.pipeline.store.partitions import Region, axes_in, shape_of
from popdesign.sweeps.grid import columns_of
from popdesign.sweeps.kinds.base import Axes, Kind
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.revisions import ENGINE_REVISION, REVISION, are_outdated


@dataclass
class Contents:
    """The status and the variables of some cells. The axes are their leading dimensions.

    A cell that is to be computed again stays done, with its values, until it is replaced. The state
    of that work is in `replacement`, which is DONE wherever there is none. Once that has failed,
    outdated values are `withdrawn`: they stay in the store, but are results no longer.
    """

    axes: Axes
    status: NDArray[np.int8]
    values: dict[str, Floats]
    lost: int = 0  # cells that were marked done, but whose values are missing or fail a checksum
    unsaved: int = 0  # cells that had values on the disk, but were not marked done
    damaged: bool = False  # whether a chunk of the results is unreadable, missing or misplaced
    whole: bool = True  # whether there is nothing to repair, even among the spare copies
    replacement: NDArray[np.int8] = field(init=False)
    withdrawn: Mask = field(init=False)

    def __post_init__(self) -> None:
        self.replacement = np.full(self.status.shape, Status.DONE, np.int8)
        self.withdrawn = np.zeros(self.status.shape, bool)

    @property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """The status and the variables, by name."""
        return {"status": self.status, **self.values}

    @property
    def kept(self) -> Mask:
        """The cells whose values await a replacement."""
        return np.asarray(self.replacement != Status.DONE)

    @property
    def progress(self) -> NDArray[np.int8]:
        """The state of the work on each cell. A replacement outside the grid is no work."""
        is_replaced = (self.status == Status.DONE) & (self.replacement != Status.OUTSIDE_GRID)
        return np.where(is_replaced | self.withdrawn, self.replacement, self.status)

    @property
    def saved_status(self) -> NDArray[np.int8]:
        """The array `status`. No withdrawn cell is pending in it, as those of a lost chunk are."""
        status = self.status.copy()
        status[self.withdrawn] = np.maximum(self.replacement[self.withdrawn], Status.FAILED)
        return status

    def shown(self) -> Self:
        """These cells as a user gets them. A withdrawn one is like any other that is not done."""
        if not (gone := self.withdrawn).any():
            return self
        values = {name: array.copy() for name, array in self.values.items()}
        for array in values.values():
            array[gone] = np.nan
        shown = replace(self, status=np.where(gone, self.replacement, self.status), values=values)
        shown.replacement[~gone] = self.replacement[~gone]
        return shown

    @classmethod
    def empty(cls, layout: Layout, region: Region) -> Self:
        """Contents in which no cell is computed or wanted yet."""
        shape = shape_of(region)
        values = {v.name: np.full(shape + cell_shape(v), np.nan) for v in layout.variables}
        status = np.full(shape, Status.OUTSIDE_GRID, np.int8)
        return cls(axes_in(layout.axes, region), status, values)

    def take(self, old: "Contents") -> None:
        """Copy in the cells of smaller axes, by coordinate value."""
        where = np.ix_(*(np.searchsorted(self.axes[name], old.axes[name]) for name in self.axes))
        self.status[where], self.replacement[where] = old.status, old.replacement
        self.withdrawn[where] = old.withdrawn
        for name in self.values.keys() & old.values.keys():
            inner = tuple(slice(size) for size in old.values[name].shape[len(self.axes) :])
            self.values[name][where + inner] = old.values[name]
        if ENGINE_REVISION.name not in old.values:  # formats 1 and 2
            self.values[ENGINE_REVISION.name][self.status == Status.DONE] = 0

    def outdated(self, kind: Kind, among: Mask | bool = True) -> Mask:
        """The done cells that this release would correct."""
        found = np.zeros(self.status.shape, bool)
        revisions = self.values.get(ENGINE_REVISION.name, np.zeros(found.shape))
        if (earlier := (self.status == Status.DONE) & (revisions < REVISION) & among).any():
            found[earlier] = are_outdated(kind, revisions[earlier], *self.rows(earlier))
        return found

    def derive(self, kind: Kind) -> None:
        """Fill in the variables that follow from the others, which earlier releases left out."""
        if (done := self.status == Status.DONE).any():
            for name, rows in kind.derived(*self.rows(done)).items():
                self.values[name][done] = rows

    def rows(self, cells: Mask) -> tuple[Axes, dict[str, Floats]]:
        """The axes' values and the variables, with a row for each of these cells."""
        values = {name: array[cells] for name, array in self.values.items()}
        return columns_of(self.axes, np.flatnonzero(cells)), values
