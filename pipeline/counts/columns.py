"""Where a file's table starts, and which column is which."""

import logging
import re
from collections.abc import Callable
from typing import NamedTuple

from engine import Calendar, InputError
from engine.errors import spelling
from pipeline.counts.cells import is_date, is_missing, is_number
from pipeline.counts.rows import Cell, Row

_TIME = {"time", "t", "date", "when", "datetime", "timestamp"}
_TIME |= {"year", "yr", "month", "week", "day", "hour", "minute"}
_COUNT = {"count", "n", "y", "abundance", "number", "individual", "population", "size"}
_SERIES = {"series", "id", "replicate", "rep", "path", "group", "species", "treatment"}
_SERIES |= {"site", "plot", "colony", "island", "location", "station", "patch"}
_DERIVED = {"total", "sum", "mean", "average", "se", "sd", "error", "lower", "upper"}
# The columns of a field sheet that guide whoever counts, and that a fit ignores.
GUIDANCE_COLUMNS = ("earliest", "latest", "note")

logger = logging.getLogger(__name__)


class Table(NamedTuple):
    """The names of the columns, and the rows of data. With no header, the names are 1, 2, ..."""

    names: list[str]
    rows: list[Row]


class Roles(NamedTuple):
    """The positions of the columns of times, of counts, and of the names of series.

    Each count column is a series. Several columns of names together name one series.
    """

    time: int
    counts: list[int]
    series: list[int]


def find_table(rows: list[Row], file: str) -> Table:
    """The header is the row above the first that holds data. A title above it is passed over."""

    def is_data(row: Row) -> bool:
        return any(is_number(cell) or is_date(cell) for cell in row.cells)

    def has_columns(row: Row) -> bool:
        return sum(cell != "" for cell in row.cells) > 1

    def is_header(row: Row) -> bool:
        return has_columns(row) and any(_word(str(cell)) in _TIME for cell in row.cells)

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


def assign_roles(
    table: Table, file: str, time: str | None, count: str | None, series: str | None
) -> Roles:
    """Tell the columns apart by the names given, or else by usual names and by their contents."""
    names, rows = table
    words = [_word(name) for name in names]
    named = (i for i, name in enumerate(names) if name)
    used = [i for i in named if any(not is_missing(row.cells[i]) for row in rows)]

    def ask(role: str, among: list[int]) -> InputError:
        listed = ", ".join(names[i] for i in among or used)
        return InputError(
            f"{file}: it is not clear which column holds the {role}. Add --{role}-column with one "
            f"of {listed}."
        )

    def candidates(given: str | None, usual: set[str]) -> list[int]:
        if given is None:
            return [i for i in used if words[i] in usual]
        if given.isdigit() and given not in names and 0 < int(given) <= len(names):
            return [int(given) - 1]
        name = spelling(given, filter(None, names), f"column of {file}:")
        return [i for i, other in enumerate(names) if other == name]

    def mostly(test: Callable[[Cell], bool], i: int) -> bool:
        cells = [row.cells[i] for row in rows if not is_missing(row.cells[i])]
        return 2 * sum(map(test, cells)) >= len(cells) > 0

    times = candidates(time, _TIME) or [i for i in used if mostly(is_date, i)]
    if len(times) != 1:
        raise ask("time", times)
    labels = [i for i in candidates(series, _SERIES) if i not in times]
    numeric = [i for i in used if i not in times + labels and mostly(is_number, i)]
    counts = candidates(count, {"count"}) or [i for i in candidates(None, _COUNT) if i in numeric]
    if len(counts) > 1 or not (counts or numeric) or (labels and not counts and len(numeric) > 1):
        raise ask("count", counts or numeric)
    if count is None and counts and words[counts[0]] != "count" and len(numeric) > 1:
        raise ask("count", numeric)
    counts = counts or numeric
    if len(counts) > 1 and any(words[i] in _DERIVED for i in counts):
        raise ask("count", counts)
    others = [i for i in used if i not in times + counts + labels and words[i] != "size"]
    repeats = len({row.cells[times[0]] for row in rows}) < len(rows)
    levels = {i: len({row.cells[i] for row in rows}) for i in others}
    if not labels and repeats and (varying := [i for i in others if levels[i] > 1]):
        raise ask("series", varying)
    for i in others:
        if 1 < levels[i] <= len(rows) / 2 and i not in numeric and words[i] not in GUIDANCE_COLUMNS:
            advice = "If it tells populations apart, add --series-column."
            logger.warning("%s: column %r is ignored. %s", file, names[i], advice)
    if len(counts) > 1:
        listed = ", ".join(names[i] for i in counts[:8])
        logger.info("%s: each of the columns %s is taken as a population's counts.", file, listed)
    return Roles(times[0], counts, labels)


def unit_in(name: str) -> str | None:
    """The unit that a column's name gives, as 'year' and 'time (days)' do."""
    found = re.search(r"(?<![a-z])(year|month|week|day|hour|minute)s?(?![a-z])", name.lower())
    return f"{found[1]}s" if found else None


def calendar_in(name: str) -> Calendar | None:
    """The calendar that a column's name gives, as 'date (weeks since 2027-03-01)' does."""
    found = re.search(r"([a-z]+?)[\W_]*since[\W_]*(\d{4})\D?(\d\d)\D?(\d\d)", name.lower())
    try:
        return Calendar("-".join(found.groups()[1:]), found[1]) if found else None
    except InputError:
        return None


def _word(name: str) -> str:
    """A column's name in lower case and in the singular, without its unit."""
    plain = re.sub(r"\s*[(\[].*|[ _](years|weeks|days|hours|minutes)$|[:.]$", "", name.lower())
    return plain if plain in _SERIES else plain.removesuffix("s")
