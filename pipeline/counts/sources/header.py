"""Where the table starts among the rows of a file."""

from engine import InputError
from pipeline.counts.cells import is_date, is_number
from pipeline.counts.headings import TIME, keyword
from pipeline.counts.table import Row, Table


def find_table(rows: list[Row], file: str) -> Table:
    """The header is the row above the first that holds data. A title above it is passed over."""

    def is_data(row: Row) -> bool:
        return any(is_number(cell) or is_date(cell) for cell in row.cells)

    def has_columns(row: Row) -> bool:
        return sum(cell != "" for cell in row.cells) > 1

    def is_header(row: Row) -> bool:
        return has_columns(row) and any(keyword(str(cell)) in TIME for cell in row.cells)

    # A row of units may stand between the header and the data.
    for i, (row, units, data) in enumerate(zip(rows[:20], rows[1:], rows[2:], strict=False)):
        in_units = all(cell in ("", "-") or str(cell)[0] in "([" for cell in units.cells)
        if is_header(row) and in_units and is_data(data):
            rows = rows[: i + 1] + rows[i + 2 :]
            break
    named = next(
        (i for i, row in enumerate(rows[:-1]) if is_header(row) and is_data(rows[i + 1])), None
    )
    filled = (i for i, row in enumerate(rows) if is_data(row) and has_columns(row))
    first = next(filled, None) if named is None else named + 1
    if first is None:
        raise InputError(
            f"{file}: no row holds a time and a count. Give two columns, named time and count."
        )
    has_header = first > 0 and has_columns(rows[first - 1])
    header = rows[first - 1].cells if has_header else [""] * len(rows[0].cells)
    names = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in header]
    body = [row for row in rows[first:] if row.cells != header]
    for i, name in enumerate(names):
        if has_header and i > 0 and not name and any(is_number(row.cells[i]) for row in body):
            stray = next(row for row in body if row.cells[i] != "")
            raise InputError(
                f"{file}, row {stray.number}: column {i + 1} has a number but no name. Name it; "
                "and if commas are decimal marks, separate the columns by semicolons."
            )
    # An unnamed column before the others numbers the rows, as R and pandas write them.
    return Table([name if has_header else str(i + 1) for i, name in enumerate(names)], body)
