"""Where the table starts among the rows of a file."""

from dataclasses import replace

import numpy as np

from engine import InputError
from pipeline.counts.cells import Cell, is_number, is_time, written
from pipeline.counts.headings import (
    FACTOR,
    SERIES,
    TIME,
    keyword,
    mentions,
    suggests_time,
    time_headings,
)
from pipeline.counts.sources.alignment import placed
from pipeline.counts.table import Mask, Table

Row = list[Cell]

# The header is sought among the first rows: so many, or as many as hold so many cells.
_HEAD_ROWS = 1000
_HEAD_CELLS = 100_000
_LONGEST_NAME = 200


def have_content(rows: Table) -> Mask:
    """Which rows are neither blank nor a comment. A site may be named #1, beside its data."""
    has_content = np.array(rows.codes.any(axis=1))
    marked = np.flatnonzero(rows.where(_has_hash, 0))
    doubtful = rows.take(marked)
    has_number = doubtful.where(is_number, slice(1, None)).any(axis=1)
    has_content[marked] = has_number & ~doubtful.where(_is_remark, 0)
    return has_content


def find_table(table: Table, has_times_across: bool, aligned: str | None = None) -> Table:
    """The header is the row above the first that holds data. A title above it is passed over.

    `aligned` is the file's text, if spaces separate its columns.
    """
    most = min(len(table), _HEAD_ROWS, _HEAD_CELLS // len(table.names))
    positions, rows = list(range(most)), [table.row(i) for i in range(most)]
    # A row of units, or the title of a first block, may stand between the header and the data.
    for i, (row, units, data) in enumerate(zip(rows[:20], rows[1:], rows[2:], strict=False)):
        in_units = all(cell in ("", "-") or str(cell)[0] in "([" for cell in units)
        is_header = _names_time(row) or any(suggests_time(str(cell)) for cell in row[:2])
        is_title = _width(units) == 1 < _width(data) <= _width(row) and not (
            _is_data(row) or _is_data(units) or _has_columns(units) or _holds_times(data)
        )
        if (is_title or (is_header and in_units)) and _is_data(data):
            del rows[i + 1], positions[i + 1]
            break
    first = _first_data(rows, has_times_across)
    if first is None or first == len(rows):
        raise InputError(
            f"{table.source}: no row holds a time and a count. Give two columns, named time and "
            "count."
        )
    body = table.take(slice(positions[first], None))
    if not (first > 0 and _has_columns(rows[first - 1])):
        return body
    header = positions[first - 1]
    is_repeat = (body.codes == table.codes[header]).all(axis=1)
    body = replace(
        body.take(~is_repeat),
        names=[written(cell)[:_LONGEST_NAME] for cell in rows[first - 1]],
        repeated_headers=body.row_numbers[is_repeat].tolist(),
    )
    if aligned and body.names[0]:
        body = placed(body, table.row_numbers[header], aligned)
    # An unnamed column before the others holds the rows' names, as R and pandas write them.
    unnamed = [i for i, name in enumerate(body.names) if i and not name]
    for row, k in np.argwhere(body.where(is_number, unnamed))[:1]:
        raise InputError(
            f"{body.place(row)}: column {unnamed[k] + 1} has a number but no name. Name it; and "
            "if commas are decimal marks, separate the columns by semicolons."
        )
    return body


def _first_data(rows: list[Row], has_times_across: bool) -> int | None:
    for i, row in enumerate(rows[:-1]):
        # Among the data, a cell may well say "day", or T for true.
        is_among_data = i > 0 and _is_data(row) and _is_data(rows[i - 1]) and not _holds_times(row)
        if _names_time(row) and _is_data(rows[i + 1]) and not is_among_data:
            return i + 1
    filled = [i for i, row in enumerate(rows) if _is_data(row) and _has_columns(row)]
    if len(filled) < 2:
        return next(iter(filled), None)
    first = filled[0]
    has_header = first > 0 and _width(rows[first - 1]) >= max(_width(rows[first]), 2)
    is_header = has_times_across or (
        not has_header and _holds_times(rows[first]) and not _holds_times(rows[first + 1])
    )
    return first + is_header


def _holds_times(row: Row) -> bool:
    """Whether a row with numbers is yet a header: they are times in order, beside any labels."""
    names = [written(cell) for cell in row]
    headings = time_headings(names)
    if not headings or any(is_time(x) for i, x in enumerate(row) if i not in headings.times):
        return False
    if not all(map(is_number, headings.times.values())):
        return True
    times = [float(time) for time in headings.times.values()]
    is_labelled = not names[0] or mentions(names[0], SERIES | FACTOR)
    is_ordered = sorted(times) in (times, times[::-1])
    return is_ordered and (headings.unit is not None or (is_labelled and names[0].isalpha()))


def _is_data(row: Row) -> bool:
    return any(map(is_time, row))


def _width(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _has_columns(row: Row) -> bool:
    """Whether it has two cells, or one beside the unnamed column of the rows' names."""
    return _width(row) > 1 or (len(row) == 2 and row[0] == "")


def _names_time(row: Row) -> bool:
    return _width(row) > 1 and any(keyword(str(cell)) in TIME for cell in row)


def _has_hash(cell: Cell) -> bool:
    return str(cell).startswith("#")


def _is_remark(cell: Cell) -> bool:
    return str(cell).startswith("# ")
