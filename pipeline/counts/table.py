"""A table of cells, with the names of its columns."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from engine import InputError
from engine.errors import spelling
from pipeline.counts.cells import Cell, is_missing

# One name, several separated by commas, or a list of either.
Names = str | Sequence[str]


class Row(NamedTuple):
    """A row, with its number in the file.

    Attributes:
        spans: The characters of the line that each cell covers, if spaces separate the cells.
        column: The heading of the one column that the row was made from, if times ran across.
    """

    number: int
    cells: list[Cell]
    spans: Sequence[tuple[int, int]] = ()
    column: str = ""

    @property
    def has_content(self) -> bool:
        """Whether it is neither blank nor a comment. A site may be named #1, beside its data."""
        if all(cell == "" for cell in self.cells):
            return False
        has_number = any(re.fullmatch(r"[\d.,]+", str(cell)) for cell in self.cells[1:])
        first = str(self.cells[0])
        return not (first.startswith("# ") or (first.startswith("#") and not has_number))


class Table(NamedTuple):
    """Rows of data of equal length. With no header, the names are 1, 2, ...

    Attributes:
        source: The file, for messages.
        keys: The columns that are known to identify a row, as the dimensions of an array do.
    """

    source: str
    names: list[str]
    rows: list[Row]
    keys: Sequence[int] = ()

    def cells(self, column: int) -> list[Cell]:
        """A column's cells."""
        return [row.cells[column] for row in self.rows]

    def filled(self, column: int) -> list[Cell]:
        """A column's cells, without the missing ones."""
        return [cell for cell in self.cells(column) if not is_missing(cell)]

    def used(self) -> list[int]:
        """The columns that have a name and some value."""
        return [i for i, name in enumerate(self.names) if name and self.filled(i)]

    def mostly(self, test: Callable[[Cell], bool], column: int) -> bool:
        """Whether at least half of a column's values pass a test."""
        cells = self.filled(column)
        return 2 * sum(map(test, cells)) >= len(cells) > 0

    def without(self, names: Sequence[str]) -> "Table":
        """The table with these columns emptied, so that the others keep their positions."""
        gone = {i for i, name in enumerate(self.names) if name in names}
        rows = [
            row._replace(cells=["" if i in gone else cell for i, cell in enumerate(row.cells)])
            for row in self.rows
        ]
        blanked = ["" if i in gone else name for i, name in enumerate(self.names)]
        return self._replace(names=blanked, rows=rows)

    def place(self, row: Row) -> str:
        """Where a row stands, for messages."""
        return f"{self.source}, row {row.number}" + (f", column {row.column}" if row.column else "")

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
        return InputError(
            f"{self.source}: it is not clear which column holds the {role}. Add --{role}-column "
            f"with one of {self.listed(among or self.used())}. {more}".rstrip()
        )


def split_names(given: Names, known: Iterable[str]) -> list[str]:
    """Each name by itself. A comma separates names, unless it is part of a known one."""
    whole = {name.casefold() for name in known}
    items = map(
        str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    return [
        word.strip()
        for item in items
        for word in ([item] if item.casefold() in whole else item.split(","))
    ]


def shortlist(names: Sequence[str], most: int = 20) -> str:
    """The first names of a list."""
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")
