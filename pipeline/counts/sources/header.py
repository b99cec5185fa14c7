"""Where the table starts among the rows of a file."""

from engine import InputError
from pipeline.counts.cells import is_number, is_time, written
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
from pipeline.counts.table import Row, Table


def find_table(rows: list[Row], file: str, has_times_across: bool) -> Table:
    """The header is the row above the first that holds data. A title above it is passed over."""
    # A row of units may stand between the header and the data.
    for i, (row, units, data) in enumerate(zip(rows[:20], rows[1:], rows[2:], strict=False)):
        in_units = all(cell in ("", "-") or str(cell)[0] in "([" for cell in units.cells)
        is_header = _names_time(row) or any(suggests_time(str(cell)) for cell in row.cells[:2])
        if is_header and in_units and _is_data(data):
            rows = rows[: i + 1] + rows[i + 2 :]
            break
    first = _first_data(rows, has_times_across)
    if first is None:
        raise InputError(
            f"{file}: no row holds a time and a count. Give two columns, named time and count."
        )
    if not (first > 0 and _has_columns(rows[first - 1])):
        return Table(file, [str(i + 1) for i in range(len(rows[0].cells))], rows[first:])
    header = rows[first - 1]
    names = [written(cell) for cell in header.cells]
    body = placed(header, [row for row in rows[first:] if row.cells != header.cells], file)
    # An unnamed column before the others holds the rows' names, as R and pandas write them.
    for i, name in enumerate(names[1:], 1):
        if not name and any(is_number(row.cells[i]) for row in body):
            stray = next(row for row in body if row.cells[i] != "")
            raise InputError(
                f"{file}, row {stray.number}: column {i + 1} has a number but no name. Name it; "
                "and if commas are decimal marks, separate the columns by semicolons."
            )
    return Table(file, names, body)


def _first_data(rows: list[Row], has_times_across: bool) -> int | None:
    for i, row in enumerate(rows[:-1]):
        if _names_time(row) and _is_data(rows[i + 1]):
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
    names = [written(cell) for cell in row.cells]
    headings = time_headings(names)
    if not headings or any(is_time(x) for i, x in enumerate(row.cells) if i not in headings.times):
        return False
    if not all(map(is_number, headings.times.values())):
        return True
    times = [float(time) for time in headings.times.values()]
    is_labelled = not names[0] or mentions(names[0], SERIES | FACTOR)
    is_ordered = sorted(times) in (times, times[::-1])
    return is_ordered and (headings.unit is not None or (is_labelled and names[0].isalpha()))


def _is_data(row: Row) -> bool:
    return any(map(is_time, row.cells))


def _width(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _has_columns(row: Row) -> bool:
    """Whether it has two cells, or one beside the unnamed column of the rows' names."""
    return _width(row) > 1 or (len(row.cells) == 2 and row.cells[0] == "")


def _names_time(row: Row) -> bool:
    return _width(row) > 1 and any(keyword(str(cell)) in TIME for cell in row.cells)
