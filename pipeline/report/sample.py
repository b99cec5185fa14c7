"""Reading what a report shows of a store, one partition at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from pipeline.report.explorer.data import is_explored
from pipeline.report.selection import Positions, count_of, select, thinned
from pipeline.store.accuracy import stored_kind
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import FORMAT_VERSION, in_one_generation
from pipeline.store.arrays.reader import Reader
from pipeline.store.dimensions import dimension_of
from pipeline.store.journal import Failure
from pipeline.store.layout import SECONDS, Layout, Status
from pipeline.store.lazy import skeleton
from pipeline.store.partitions import Region
from pipeline.store.reading import with_derived
from pipeline.store.state import State, state_of
from pipeline.store.summary import Summary, total_of
from sweeps.kinds.base import Kind

# Limits of policy. The page's cells and numbers keep it quick and small enough to mail. Its figures
# also draw on a study's replicates, which are held in memory.
MOST_CELLS, _MOST_PAGE_NUMBERS, _MOST_HELD_NUMBERS = 250_000, 6_000_000, 60_000_000
# Tables of more cells than this would take gigabytes.
MOST_TABLE_CELLS = 5_000_000


@dataclass(frozen=True)
class Sample:
    """The cells that a report shows, and the state of the selected ones from the same reading.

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
    def of(cls, reader: Reader, asked: Mapping[str, str], share: float = 1) -> Self:
        """Check every cell, and keep those to show in this share of a page."""
        selected, empty = select(reader.axes, asked), skeleton(reader)
        room = int(share * _MOST_PAGE_NUMBERS) // _page_numbers(empty)
        most = min(MOST_CELLS, room, _MOST_HELD_NUMBERS // reader.cell_numbers)
        by_value = _cells_by_value(reader, selected)
        shown, rank = thinned(selected, by_value, most), len(reader.shape)
        shape, kind = tuple(map(len, shown.values())), stored_kind(reader.attributes)
        arrays = {n: np.empty(shape + a.shape[rank:], a.dtype) for n, a in reader.arrays.items()}
        summaries = []
        for partition in reader.partitions:
            contents = reader.read_undamaged(partition.region)
            where, inside = _overlap(shown, partition.region)
            for name, values in _arrays(contents, inside).items():
                arrays[name][where] = values
            _keep_only(contents, _overlap(selected, partition.region)[1])
            summaries.append(Summary.of(partition, contents, kind, [SECONDS.name]))
        results = _filled(empty, kind, shown, arrays)
        state = state_of(reader.path, reader.axes, summaries)
        cells = int(next(iter(by_value.values())).sum())
        return cls(
            reader, selected, shown, cells, results, state, total_of(summaries, SECONDS.name)
        )

    @property
    def failures(self) -> list[Failure]:
        """Those of the selected cells, which are named here as the results name them."""
        return [
            {**failure, "cell": {dimension_of(name): x for name, x in failure["cell"].items()}}
            for failure in self.state.failures
        ]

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
        empty, kind = skeleton(self.reader), stored_kind(self.reader.attributes)
        for region, _ in self.reader.partitions:
            where, inside = _overlap(self.selected, region)
            if all(map(len, inside)):
                kept = {n: self.selected[n][at] for n, at in zip(self.selected, where, strict=True)}
                yield _filled(
                    empty, kind, kept, _arrays(self.reader.read_undamaged(region), inside)
                )


def page_shares(stores: Mapping[str, Path], asked: Mapping[str, str]) -> dict[str, float]:
    """The share of one page that each store may fill. What small ones leave goes to large ones."""

    def need(path: Path) -> float:
        reader = Reader(path)
        cells = min(count_of(select(reader.axes, asked)), MOST_CELLS)
        return cells * _page_numbers(skeleton(reader)) / _MOST_PAGE_NUMBERS

    needs = {name: in_one_generation(path, need) for name, path in stores.items()}
    shares, left = dict[str, float](), 1.0
    for name in sorted(needs, key=needs.__getitem__):
        shares[name] = left / (len(needs) - len(shares))
        left -= min(needs[name], shares[name])
    return shares


def _page_numbers(dataset: xr.Dataset) -> int:
    """How many numbers the page holds for each cell."""
    return sum(v.size for v in dataset.values() if is_explored(v)) // dataset["status"].size


def _keep_only(contents: Contents, inside: list[np.ndarray]) -> None:
    """Put the other cells outside the grid, so that nothing counts them."""
    others = np.ones(contents.status.shape, bool)
    others[np.ix_(*inside)] = False
    contents.status[others] = Status.OUTSIDE_GRID
    for array in contents.values.values():
        array[others] = np.nan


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


def _filled(
    empty: xr.Dataset, kind: Kind | None, kept: Positions, arrays: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """With the variables that an earlier release left out, unless that would run a model file."""
    dataset = empty.isel({dimension_of(name): at for name, at in kept.items()})
    for name, values in arrays.items():
        dataset[name].data = values
    if kind is None or kind.model_source or empty.attrs["format_version"] == FORMAT_VERSION:
        return dataset
    axes = {name: np.array(dataset[dimension_of(name)].values.tolist()) for name in kept}
    layout = Layout(kind.normalised(), axes)
    dataset = with_derived(dataset, layout)
    return dataset.assign_attrs(variables=[v.name for v in layout.variables if v.name in dataset])
