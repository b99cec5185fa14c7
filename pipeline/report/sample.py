"""Reading what a report shows of a store, one partition at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from pipeline.report.explorer.data import is_explored
from pipeline.report.selection import Positions, select, thinned
from pipeline.store.accuracy import stored_kind
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.reader import Reader
from pipeline.store.layout import SECONDS, Status
from pipeline.store.lazy import skeleton
from pipeline.store.partitions import Region
from pipeline.store.state import State, state_of
from pipeline.store.summary import Summary, total_of

# Limits of policy. The page's cells and numbers keep it quick and small enough to mail. Its figures
# also draw on a study's replicates, which are held in memory.
MOST_CELLS, _MOST_PAGE_NUMBERS, _MOST_HELD_NUMBERS = 250_000, 6_000_000, 60_000_000
# Tables of more cells than this would take gigabytes.
MOST_TABLE_CELLS = 5_000_000


@dataclass(frozen=True)
class Sample:
    """The cells that a report shows, and the state of the whole store from the same reading.

    Attributes:
        selected: The values that the user has asked for, or else all.
        shown: Those of them that `results` holds.
        cells: How many cells of the grid are selected.
    """

    reader: Reader
    selected: Positions
    shown: Positions
    cells: int
    results: xr.Dataset
    state: State
    seconds: float

    @classmethod
    def of(cls, reader: Reader, asked: Mapping[str, str]) -> Self:
        """Check every cell, and keep those to show."""
        selected, empty = select(reader.axes, asked), skeleton(reader)
        explored = sum(v.size for v in empty.values() if is_explored(v)) // empty["status"].size
        most = min(_MOST_PAGE_NUMBERS // explored, _MOST_HELD_NUMBERS // reader.cell_numbers)
        by_value = _cells_by_value(reader, selected)
        shown, rank = thinned(selected, by_value, min(MOST_CELLS, most)), len(reader.shape)
        shape, kind = tuple(map(len, shown.values())), stored_kind(reader.attributes)
        arrays = {n: np.empty(shape + a.shape[rank:], a.dtype) for n, a in reader.arrays.items()}
        summaries = []
        for partition in reader.partitions:
            contents = reader.read_undamaged(partition.region)
            summaries.append(Summary.of(partition, contents, kind, [SECONDS.name]))
            where, inside = _overlap(shown, partition.region)
            for name, values in _arrays(contents, inside).items():
                arrays[name][where] = values
        results = _filled(empty, shown, arrays)
        state = state_of(reader.path, reader.axes, summaries)
        cells = int(next(iter(by_value.values())).sum())
        return cls(
            reader, selected, shown, cells, results, state, total_of(summaries, SECONDS.name)
        )

    @property
    def cells_shown(self) -> int:
        """How many cells of the grid `results` holds."""
        return int((self.results["status"] != Status.OUTSIDE_GRID).sum())

    @property
    def is_thinned(self) -> bool:
        """Whether some selected cells are left out."""
        return self.cells_shown < self.cells

    @property
    def has_whole_tables(self) -> bool:
        """Whether the tables hold every selected cell, and not only those shown."""
        return self.cells <= MOST_TABLE_CELLS

    def pieces(self) -> Iterator[xr.Dataset]:
        """The cells of the tables, in their order."""
        if not (self.is_thinned and self.has_whole_tables):
            yield self.results
            return
        empty = skeleton(self.reader)
        for region, _ in self.reader.partitions:
            where, inside = _overlap(self.selected, region)
            if all(map(len, inside)):
                kept = {n: self.selected[n][at] for n, at in zip(self.selected, where, strict=True)}
                yield _filled(empty, kept, _arrays(self.reader.read_undamaged(region), inside))


def _cells_by_value(reader: Reader, selected: Positions) -> Positions:
    """For each selected value of each axis, how many selected cells of the grid have it."""
    counts = {name: np.zeros(len(positions), np.int64) for name, positions in selected.items()}
    for region, _ in reader.partitions:
        where, inside = _overlap(selected, region)
        in_grid = reader.unchecked_status(region)[np.ix_(*inside)] != Status.OUTSIDE_GRID
        for i, (own, at) in enumerate(zip(counts.values(), where, strict=True)):
            own[at] += in_grid.sum(axis=tuple(j for j in range(in_grid.ndim) if j != i))
    return counts


def _overlap(kept: Positions, region: Region) -> tuple[Region, list[np.ndarray]]:
    """Where a region's kept cells lie among all the kept ones, and within the region."""
    pairs = list(zip(kept.values(), region, strict=True))
    where = tuple(slice(*at.searchsorted([part.start, part.stop])) for at, part in pairs)
    return where, [at[own] - part.start for (at, part), own in zip(pairs, where, strict=True)]


def _arrays(contents: Contents, inside: list[np.ndarray]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {"status": contents.status, **contents.values}
    return {name: array[np.ix_(*inside)] for name, array in arrays.items()}


def _filled(empty: xr.Dataset, kept: Positions, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    dataset = empty.isel(kept)
    for name, values in arrays.items():
        dataset[name].data = values
    return dataset
