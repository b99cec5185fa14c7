"""A table of cells, with the names of its columns."""

from typing import NamedTuple

from pipeline.counts.cells import Cell


class Row(NamedTuple):
    """A row that is not blank, with its number in the file."""

    number: int
    cells: list[Cell]


class Table(NamedTuple):
    """The names of the columns, and the rows of data. With no header, the names are 1, 2, ..."""

    names: list[str]
    rows: list[Row]
