"""The cells that a report shows: those that the user selects, thinned if they are too many.

They are read one partition at a time.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.quantities import Quantity
from popdesign.pipeline.report.explorer.data import is_explored
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.metadata import FORMAT_VERSION, in_one_generation
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.journal import Failure
from popdesign.pipeline.store.layout import MOST_NUMBERS, SECONDS, Layout, Status, dimension_of
from popdesign.pipeline.store.partitions import Region
from popdesign.pipeline.store.reading import skeleton, with_derived
from popdesign.pipeline.store.state import Summary, state_of
from popdesign.sweeps.grid import size_of
from popdesign.sweeps.kinds.base import Axes
from popdesign.sweeps.schema import to_number

MOST_CELLS = 250_000  # on a page, which must stay quick
MOST_TABLE_CELLS = 5_000_000  # tables of more would take gigabytes
_MOST_PAGE_NUMBERS = 6_000_000  # a page must stay small enough to mail
# The sorted positions that are kept along each axis.
Positions = dict[str, Integers]
Asked = Mapping[str, str]  # the text of `--select`, by axis
_FULLER = 2  # thinning keeps a value that has so many times the usual number of cells
_FORM = "Write it like lam=2, n=2,3 or p=0.5:0.9."


class Sample:
    """The cells that a report shows, and the state of the selected ones from the same reading.

    Attributes:
        selected: The values that the user has asked for, or else all.
        shown: Those of them that `results` holds.
        cells: How many cells of the grid are selected.
        failures: Those of the selected cells, with the axes named as the results name them.
    """

    def __init__(self, reader: Reader, asked: Asked, share: float = 1) -> None:
        """Check every cell, and keep those to show in this share of a page."""
        self.reader, self.selected = reader, select(reader.axes, asked)
        self._empty, rank = skeleton(reader), len(reader.shape)
        room = int(share * _MOST_PAGE_NUMBERS) // _page_numbers(self._empty)
        most = min(MOST_CELLS, room, MOST_NUMBERS // reader.cell_numbers)
        by_value = _cells_by_value(reader, self.selected)
        self.cells = int(next(iter(by_value.values())).sum())
        self.shown = _thinned(self.selected, by_value, most)
        shape, summaries = tuple(map(len, self.shown.values())), []
        arrays = {n: np.empty(shape + a.shape[rank:], a.dtype) for n, a in reader.arrays.items()}
        for partition in reader.partitions:
            contents = reader.read_undamaged(partition.region)
            where, inside = _overlap(self.shown, partition.region)
            for name, values in contents.arrays.items():
                arrays[name][where] = values[np.ix_(*inside)]
            _keep_only(contents, _overlap(self.selected, partition.region)[1])
            summaries.append(Summary(partition, contents, reader.kind, [SECONDS.name]))
        self.results = self._filled(self.shown, arrays)
        self.state = state_of(reader.path, reader.axes, summaries)
        self.failures: list[Failure] = [
            {**failure, "cell": {dimension_of(name): x for name, x in failure["cell"].items()}}
            for failure in self.state.failures
        ]
        self.cells_shown = int((self.results["status"] != Status.OUTSIDE_GRID).sum())
        self.is_thinned = self.cells_shown < self.cells
        self.has_whole_tables = self.cells <= MOST_TABLE_CELLS  # or else only the cells shown

    def pieces(self) -> Iterator[xr.Dataset]:
        """The cells of the tables, in their order."""
        if not (self.is_thinned and self.has_whole_tables):
            yield self.results
            return
        for region, _ in self.reader.partitions:
            where, inside = _overlap(self.selected, region)
            if all(map(len, inside)):
                kept = {n: self.selected[n][at] for n, at in zip(self.selected, where, strict=True)}
                arrays = self.reader.read_undamaged(region).arrays
                yield self._filled(kept, {n: x[np.ix_(*inside)] for n, x in arrays.items()})

    def _filled(self, kept: Positions, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        """With the variables that an earlier release left out, unless a model file must run."""
        dataset = self._empty.isel({dimension_of(name): at for name, at in kept.items()})
        for name, values in arrays.items():
            dataset[name].data = values
        kind = self.reader.kind
        if kind is None or kind.model_source or dataset.attrs["format_version"] == FORMAT_VERSION:
            return dataset
        axes = {name: np.array(dataset[dimension_of(name)].values.tolist()) for name in kept}
        dataset = with_derived(dataset, layout := Layout(kind.normalised(), axes))
        names = [v.name for v in layout.variables if v.name in dataset]
        return dataset.assign_attrs(variables=names)


def page_shares(stores: Mapping[str, Path], asked: Asked) -> dict[str, float]:
    """The share of one page that each store may fill. What small ones leave goes to large ones."""

    def need(path: Path) -> float:
        reader = Reader(path)
        cells = min(size_of(select(reader.axes, asked)), MOST_CELLS)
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


def parse_selection(texts: Iterable[str], axes: Iterable[str]) -> dict[str, str]:
    """What each `--select` asks of an axis, by its name in the sweep file or in the results."""
    asked, names = dict[str, str](), {x: name for name in axes for x in (name, dimension_of(name))}
    for text in texts:
        word, _, values = (part.strip() for part in text.partition("="))
        if not values:
            raise InputError(f"--select is {text!r}. {_FORM}")
        if (name := names[spelling(word, names, "axis in --select:")]) in asked:
            raise InputError(f"--select names {name} twice. Give its values once, as in n=2,3.")
        asked[name] = values
    return asked


def select(axes: Axes, asked: Asked) -> Positions:
    """Raises InputError if an axis has none of the values that are asked for."""
    kept = {name: np.arange(len(values)) for name, values in axes.items()}
    for name in asked.keys() & axes.keys():
        values, text = axes[name], asked[name]
        is_one_label = values.dtype.kind == "U" and text in values  # which may hold commas
        items = [text] if is_one_label else text.split(",")
        kept[name] = np.unique(np.concatenate([_matches(name, values, i.strip()) for i in items]))
    return kept


def _thinned(kept: Positions, cells: Mapping[str, Integers], most: int) -> Positions:
    """At most so many combinations, by taking evenly spread values of the longest axes.

    `cells` says how many cells of the grid each kept value has. In a grid of several blocks, a few
    values can have most of them, and those stay.
    """
    if size_of(kept) <= most:
        return kept
    used = {
        name: np.flatnonzero(counts) if counts.any() else np.zeros(1, int)
        for name, counts in cells.items()
    }

    def combinations(longest: int) -> int:
        return math.prod(min(len(places), longest) for places in used.values())

    lengths = range(1, max(map(len, used.values())) + 1)
    longest = max(bisect.bisect_right(lengths, most, key=combinations), 1)
    return {name: kept[name][at[_spread(cells[name][at], longest)]] for name, at in used.items()}


def _spread(counts: Integers, most: int) -> Integers:
    def evenly(places: Integers, size: int) -> Integers:
        chosen = np.linspace(0, len(places) - 1, min(size, len(places))).round().astype(int)
        return np.asarray(places[chosen])

    is_full = counts > _FULLER * np.median(counts)
    full = evenly(np.flatnonzero(is_full), most)
    others = evenly(np.flatnonzero(~is_full), most - len(full))
    return np.array(sorted([*full, *others]))


def _matches(name: str, values: np.ndarray, item: str) -> Integers:
    if values.dtype.kind == "U":
        labels = values.tolist()
        return np.array([labels.index(item if item in labels else spelling(item, labels, name))])
    quantity = Quantity(name, "each value in --select", -math.inf)
    first, is_range, last = item.partition(":")
    low = to_number(quantity, first) if first else -math.inf
    high = (to_number(quantity, last) if last else math.inf) if is_range else low
    # What a person types for a computed value may differ from it in the last digits.
    is_near = np.isclose(values, values.clip(low, high), rtol=1e-12, atol=0)
    found = np.flatnonzero(is_near & (low <= high))
    if not len(found) or not item:
        nearest = values[np.abs(values - np.clip(low, values[0], values[-1])).argmin()]
        raise InputError(f"no cell has {name}={item}. The nearest value is {nearest:.14g}. {_FORM}")
    return found
