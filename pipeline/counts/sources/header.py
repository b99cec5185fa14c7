"""Where the table starts among the rows of a file, and which heading each cell stands under."""

import bisect
import itertools
import re
from dataclasses import replace

import numpy as np

from popdesign.pipeline.counts.cells import Cell, is_number, is_time, written
from popdesign.pipeline.counts.headings import (
    FACTOR,
    SERIES,
    TIME,
    keyword,
    mentions,
    suggests_time,
    time_headings,
)
from popdesign.pipeline.counts.table import Mask, Table

Row = list[Cell]
Span = tuple[int, int]

_HEAD_ROWS = 1000  # in which the header, and the edges of aligned columns, are sought
_HEAD_CELLS = 100_000  # a wide table has fewer of its rows searched
_LONGEST_NAME = 200  # a longer heading is cut, as patterns would be slow on it
_CELL = re.compile(r'"[^"]*"|\S+')


def have_content(rows: Table) -> Mask:
    """Which rows are neither blank nor a comment. A site may be named #1, beside its data."""
    has_content = np.array(rows.codes.any(axis=1))
    marked = np.flatnonzero(rows.where(lambda cell: str(cell).startswith("#"), 0))
    doubtful = rows.take(marked)
    is_remark = doubtful.where(lambda cell: str(cell).startswith("# "), 0)
    has_content[marked] = doubtful.where(is_number, slice(1, None)).any(axis=1) & ~is_remark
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
        raise table.error(
            "no row holds a time and a count. Give two columns, named time and count."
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
        body = _aligned(body, table.row_numbers[header], aligned)
    # An unnamed column before the others holds the rows' names, as R and pandas write them.
    unnamed = [i for i, name in enumerate(body.names) if i and not name]
    for row, k in np.argwhere(body.where(is_number, unnamed))[:1]:
        raise body.error(
            f"column {unnamed[k] + 1} has a number but no name. Name it; and if commas are decimal "
            "marks, separate the columns by semicolons.",
            row,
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


def _aligned(table: Table, header_number: int, text: str) -> Table:
    """Put the cells of a short row under the headings that they stand under, or else refuse it."""
    lines = text.split("\n")

    def spans_in(number: int) -> list[Span]:
        return [found.span() for found in _CELL.finditer(lines[number - 1])]

    width = len(header := spans_in(header_number))
    if not 2 < width <= len(table.names):
        return table
    is_full = table.codes[:, width - 1] != 0
    sample = table.row_numbers[is_full][:: len(table) // _HEAD_ROWS + 1]
    full = [header, *(spans for spans in map(spans_in, sample) if len(spans) == width)]
    columns = [
        (min(start for start, _ in spans), max(end for _, end in spans))
        for spans in zip(*full, strict=True)
    ]
    is_aligned = all(left[1] <= right[0] for left, right in itertools.pairwise(columns))
    last_number = max(np.flatnonzero(table.where(is_number, slice(None)).any(axis=0)), default=0)
    codes = table.codes.copy()
    for row in np.flatnonzero(~is_full) if is_aligned or last_number > 1 else ():
        if not 1 < len(spans := spans_in(table.row_numbers[row])) < width:
            continue
        if positions := _positions(spans, columns) if is_aligned else None:
            codes[row] = 0
            codes[row, positions] = table.codes[row, : len(positions)]
        elif len(spans) <= last_number:
            problem = f"has {len(spans)} cells for {width} columns, and it is not clear which is"
            raise table.error(f"{problem} missing. Write NA in its place.", row)
    return replace(table, codes=codes)


def _positions(spans: list[Span], columns: list[Span]) -> list[int] | None:
    """The column of each cell, if each lies in one column of its own."""
    firsts = [bisect.bisect(columns, start, key=lambda column: column[1]) for start, _ in spans]
    lasts = [bisect.bisect_left(columns, end, key=lambda column: column[0]) - 1 for _, end in spans]
    return firsts if firsts == lasts and len(set(firsts)) == len(spans) else None
