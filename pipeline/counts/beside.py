"""The columns beside the counts that a fit uses: covariates, effort, releases and errors."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from popdesign.engine.errors import InputError, spelling
from popdesign.pipeline.counts.cells import (
    Cell,
    CellError,
    decimal_mark,
    is_missing,
    is_number,
    read_number,
    written,
)
from popdesign.pipeline.counts.table import Options, Table

_MOST_COVARIATES = 30  # columns that are kept unasked, for a formula that may yet name them


def with_stated(table: Table, options: Options) -> tuple[Table, dict[str, int]]:
    """The columns of the effort, the releases and the errors, by their argument of `Series`.

    They lose their names in the table, so that none is taken for the time or for the counts.
    """
    found = {}
    for role, given in options.stated.items():
        if len(positions := table.positions([given])) != 1:
            raise table.error(f"{given!r} is not one column. Give a single name or position.")
        found[role] = positions[0]
    if len({*found.values()}) < len(found):
        raise table.error("one column is given for two things. Give each a column of its own.")
    names = ["" if i in found.values() else name for i, name in enumerate(table.names)]
    return replace(table, names=names), found


def named_columns(table: Table, words: list[str]) -> list[int]:
    """Those of the covariates that the table has. A formula refuses the others itself."""
    found, names = [], [name for name in table.names if name]
    for word in words:
        with contextlib.suppress(InputError):
            found.append(table.names.index(spelling(word, names, "column")))
    return found


def covariates_of(
    table: Table, others: list[int], named: list[int], decimal: str | None
) -> dict[str, Any]:
    """The values of the `named` columns and of some others, by name."""
    unasked = [i for i in others if i not in named and table.names.count(table.names[i]) == 1]
    return {
        table.names[i]: values_of(table, i, decimal, is_needed=i in named)
        for i in [*named, *unasked[:_MOST_COVARIATES]]
    }


def values_of(table: Table, column: int, decimal: str | None, is_needed: bool = True) -> Any:
    """A number or a word for each row, and NaN or None for a blank."""
    codes, firsts, which = np.unique(table.codes[:, column], return_index=True, return_inverse=True)
    cells = [table.values.cells[code] for code in codes.tolist()]
    mark = decimal or decimal_mark([cell for cell in cells if is_number(cell)])

    def value(cell: Cell, row: int) -> float | str | None:
        if is_missing(cell):
            return None
        try:
            return read_number(cell, "value", mark) if is_number(cell) else written(cell)
        except CellError as error:
            if is_needed:
                raise table.error(str(error), row) from None
            return written(cell)

    values = list(map(value, cells, firsts.tolist()))
    return np.array(values, object if str in map(type, values) else float)[which]
