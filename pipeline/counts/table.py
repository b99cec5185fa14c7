"""A table of cells, with the names of its columns, and what the user said of it."""

import datetime
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, spelling
from popdesign.pipeline.counts.cells import Cell, is_missing, is_number, number_or_nan, written
from popdesign.pipeline.counts.headings import keyword, mentions

logger = logging.getLogger(__name__)

# One name, several separated by commas, or a list of either.
Names = str | Sequence[str]
Mask = NDArray[np.bool_]
Test = Callable[[Cell], bool]
# A time, as a number or a date.
Limit = float | str | datetime.date

# These keep a wrong file from filling the memory. Real counts stay far below them.
MOST_BYTES = 20_000_000
MOST_CELLS = 2_000_000
MOST_COLUMNS = 20_000
FIX = "Keep only the counts in it"


class Options(NamedTuple):
    """The arguments of `read_counts`, with their words spelt in one way."""

    time_column: Names | None
    count_column: Names | None
    series_column: Names | None
    columns_are: str | None
    decimal: str | None
    date_order: str | None
    time_unit: str | None
    missing: list[str]
    only: list[str]
    exclude: list[str]
    since: Limit | None
    until: Limit | None
    destructive: bool
    stated: dict[str, str]
    covariates: list[str]
    is_fractional: bool


class Values:
    """The different cells of a table. Each is examined once, however often it occurs.

    The first is the empty cell.
    """

    def __init__(self, cells: list[Cell]) -> None:
        self.cells = cells
        self._results: dict[Callable[[Cell], float], tuple[Floats, Mask]] = {}
        self._spellings: dict[str, int] = {}

    def map(self, function: Callable[[Cell], float], codes: Integers) -> Floats:
        """A function's value for the cells at these positions."""
        if function not in self._results:
            self._results[function] = np.zeros(len(self.cells)), np.zeros(len(self.cells), bool)
        results, is_known = self._results[function]
        if (new := codes[~is_known[codes]]).size:
            new = np.sort(new)  # far quicker than the hashing of np.unique
            new = new[np.diff(new, prepend=-1) > 0]
            results[new], is_known[new] = [function(self.cells[i]) for i in new.tolist()], True
        return results[codes]

    def spelling(self, cell: Cell) -> int:
        """A number that is the same for cells that read alike, whatever their letter case."""
        return self._spellings.setdefault(written(cell).casefold(), len(self._spellings))


@dataclass(frozen=True)
class Table:
    """Rows of data of equal length. With no header, the names are 1, 2, ...

    Attributes:
        source: The file, for messages.
        codes: For each row and column, the position of its cell among the `values`.
        row_numbers: Where each row stands in the file.
        times: Each row's time, or NaN if it has none or they are still to be read.
        keys: The columns that are known to identify a row, as the dimensions of an array do.
        headings: If times ran across, the code of the heading that each row was made from.
        left_out: The columns that the user excluded. They have no names.
        repeated_headers: Where the header stands again in the file.
        had_totals: Whether a row of totals was left out.
    """

    source: str
    names: list[str]
    values: Values
    codes: Integers
    row_numbers: Integers
    times: Floats
    keys: Sequence[int] = ()
    headings: Integers | None = None
    left_out: Sequence[int] = ()
    repeated_headers: Sequence[int] = ()
    had_totals: bool = False

    @classmethod
    def of(cls, source: str, cells: list[Cell], codes: Integers, row_numbers: Integers) -> Self:
        """A table whose columns are numbered."""
        names = [str(i + 1) for i in range(codes.shape[1])]
        return cls(source, names, Values(cells), codes, row_numbers, np.full(len(codes), np.nan))

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Integers | Mask | slice) -> "Table":
        """Some of the rows."""
        return replace(
            self,
            codes=self.codes[rows],
            row_numbers=self.row_numbers[rows],
            times=self.times[rows],
            headings=None if self.headings is None else self.headings[rows],
        )

    def row(self, row: int) -> list[Cell]:
        """A row's cells."""
        return [self.values.cells[code] for code in self.codes[row].tolist()]

    def cell(self, row: int, column: int) -> Cell:
        """One cell."""
        return self.values.cells[int(self.codes[row, column])]

    def cells(self, column: int) -> list[Cell]:
        """A column's cells."""
        return [self.values.cells[code] for code in self.codes[:, column].tolist()]

    def where(self, test: Test, columns: int | list[int] | slice) -> Mask:
        """Which cells of these columns pass a test."""
        return self.values.map(test, self.codes[:, columns]) > 0

    def numbers(self, columns: int | list[int]) -> Floats:
        """The numbers in these columns, with NaN for any other cell."""
        return self.values.map(number_or_nan, self.codes[:, columns])

    def spellings(self, column: int) -> Integers:
        """A number for each of a column's cells, which is the same for those that read alike."""
        return self.values.map(self.values.spelling, self.codes[:, column]).astype(np.int64)

    def groups(self, columns: Iterable[int]) -> Integers:
        """The rows' groups, numbered from 0. Those of one group read alike in these columns."""
        return grouped(np.zeros(len(self), np.int64), *map(self.spellings, columns))

    def distinct(self, columns: Iterable[int]) -> int:
        """The number of those groups."""
        return int(self.groups(columns).max(initial=-1)) + 1

    def visits(self, columns: Iterable[int]) -> int:
        """The number of different times, summed over those groups."""
        return int(grouped(self.groups(columns), ranks(self.times)).max()) + 1

    def headed(self, keywords: set[str], columns: Iterable[int]) -> list[int]:
        """Those of the columns whose name is one of these keywords."""
        return [i for i in columns if keyword(self.names[i]) in keywords]

    def mentions(self, keywords: set[str], column: int) -> bool:
        """Whether a word of a column's name is one of these keywords."""
        return mentions(self.names[column], keywords)

    def occupied(self) -> list[int]:
        """The columns that have some value, and are not left out."""
        has_value = np.array(~self.where(is_missing, slice(None)).all(axis=0))
        has_value[list(self.left_out)] = False
        return [int(i) for i in np.flatnonzero(has_value)]

    def used(self) -> list[int]:
        """The columns that have a name and some value."""
        return [i for i in self.occupied() if self.names[i]]

    def mostly(self, test: Test, column: int) -> bool:
        """Whether at least half of a column's values pass a test."""
        passed = self.where(test, column)[~self.where(is_missing, column)]
        return bool(2 * passed.sum() >= len(passed) > 0)

    def is_numeric(self, column: int) -> bool:
        """Whether a column mostly holds numbers."""
        return self.mostly(is_number, column)

    def numbers_rows(self, column: int) -> bool:
        """Whether a column counts the rows, from 0 or from 1."""
        numbers = self.numbers(column)
        return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())

    def places(self) -> list[str]:
        """Where each row stands, for messages."""
        if self.headings is None:
            return [f"{self.source}, row {number}" for number in self.row_numbers.tolist()]
        pairs = zip(self.row_numbers.tolist(), self.headings.tolist(), strict=True)
        return [f"{self.source}, row {n}, column {self.values.cells[code]}" for n, code in pairs]

    def error(self, message: str, row: int | np.integer | None = None) -> InputError:
        """An error that names the file, or one of its rows."""
        place = self.source if row is None else self.take(np.array([row])).places()[0]
        return InputError(f"{place}: {message}")

    def tell(self, message: str, *, warn: bool = False) -> None:
        """Tell the user something of the file."""
        logger.log(logging.WARNING if warn else logging.INFO, "%s: %s", self.source, message)

    def positions(self, given: Names) -> list[int]:
        """The columns that a user gave by name, or by position from 1."""
        found = []
        for word in split_names(given, self.names):
            if word.isdecimal() and word not in self.names and 0 < int(word) <= len(self.names):
                found.append(int(word) - 1)
            else:
                name = spelling(word, filter(None, self.names), f"column of {self.source}:")
                found += [i for i, other in enumerate(self.names) if other == name]
        return list(dict.fromkeys(found))

    def listed(self, columns: Sequence[int]) -> str:
        """The names of some columns, for messages."""
        return shortlist([self.names[i] for i in columns])

    def question(self, role: str, among: Sequence[int], more: str = "") -> InputError:
        """The error that asks which column has a role."""
        among, uses = among or self.used(), Counter(self.names)
        if not among:
            return self.error("holds no counts. Give a table of times and counts.")
        if twice := [self.names[i] for i in among if uses[self.names[i]] > 1]:
            return self.error(
                f"several columns are headed {twice[0]!r}. Give each a heading of its own, in a "
                f"single row, or give --{role}-column a position, counted from 1."
            )
        return self.error(
            f"it is not clear which column holds the {role}. Add --{role}-column with one of "
            f"{self.listed(among)}. {more}".rstrip()
        )


def grouped(groups: Integers, *keys: Integers) -> Integers:
    """Split groups by each key in turn, and number the parts from 0."""
    for key in keys:
        groups = np.unique(groups * (key.max(initial=0) + 1) + key, return_inverse=True)[1]
    return groups


def in_order(groups: Integers) -> tuple[Integers, Integers]:
    """The groups numbered in the order in which they appear, and where each first does."""
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[groups], np.sort(first)


def ranks(times: Floats) -> Integers:
    """The position of each time among the different times."""
    return np.unique(times, return_inverse=True)[1]


def items_of(given: object) -> list[str]:
    """An option's one value, or its several, as text."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(item) for item in given]
    return [] if given is None else [str(given)]


def split_names(given: object, known: Iterable[str]) -> list[str]:
    """Each name by itself. A comma separates names, unless it is part of a known one."""
    whole = {name.casefold() for name in known}
    return [
        word.strip()
        for item in items_of(given)
        for word in ([item] if item.casefold() in whole else item.split(","))
    ]


def shortlist(names: Sequence[str], most: int = 20) -> str:
    """The first names of a list."""
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def refuse_size(source: str, rows: int, columns: int, allowance: int = 1) -> None:
    """Refuse a table of this shape if it is too large. A table needs at least two columns."""
    if columns > MOST_COLUMNS:
        raise InputError(f"{source}: is over the limit of {MOST_COLUMNS:,} columns. {FIX}.")
    if rows * max(columns, 2) > allowance * MOST_CELLS:
        raise too_many_cells(source)


def too_many_cells(source: str) -> InputError:
    """The error for a table that is too large."""
    return InputError(
        f"{source}: is over the limit of {MOST_CELLS:,} cells, with the empty ones between the "
        f"others. {FIX}."
    )
