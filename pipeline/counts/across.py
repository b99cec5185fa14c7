"""Tables whose times run across the top, with a row for each series."""

import logging
import re

from engine import InputError
from pipeline.counts.cells import is_date, is_missing, is_number, is_time, is_year
from pipeline.counts.headings import (
    FACTOR,
    RECOUNT,
    SERIES,
    TIME,
    keyword,
    mentions,
    suggests_time,
    time_headings,
    unit_in,
)
from pipeline.counts.table import Row, Table

logger = logging.getLogger(__name__)


def runs_across(table: Table) -> bool:
    """Whether the headings are the times. Numbered sites and wells can look much the same."""
    headings = time_headings(table.names)
    if headings is None or table.names[0] == "1":
        return False
    others = [i for i in range(len(table.names)) if i not in headings.times and table.filled(i)]
    for i in others:
        if keyword(table.names[i]) in TIME or suggests_time(table.names[i]):
            # A corner that says "Year" may head the years beside it, and not the numbers below.
            if keyword(table.names[i]) in ("year", "yr") and headings.unit == "years":
                return not any(is_date(cell) or is_year(cell) for cell in table.filled(i))
            if table.mostly(is_time, i):
                return False
    if not others:
        return headings.unit is not None
    first = others[0]
    if table.mostly(is_date, first):
        return False
    is_unnamed = not table.names[first] and headings.unit == "years"
    return is_unnamed or any(_is_label(table, i) or _is_text(table, i) for i in others)


def to_long(table: Table) -> Table:
    """The same counts with a row each. The last two columns are the time and the count."""
    headings = time_headings(table.names, are_times=True)
    if headings is None:
        raise InputError(
            f"{table.source}: the headings {table.listed(table.used())} are not times. Write them "
            "as numbers or dates, such as 2001 or 2020-04-03."
        )
    _refuse_numbered_years(table)
    if strays := [i for i in headings.strays if table.mostly(is_number, i)]:
        raise InputError(
            f"{table.source}: column {table.names[strays[0]]!r} seems to be a time, but is not "
            f"written like {table.names[min(headings.times)]!r}. Write all the times alike, or "
            "leave it out with --exclude."
        )
    others = [i for i in range(len(table.names)) if i not in headings.times and table.filled(i)]
    rows = [row for row in table.rows if not all(is_missing(row.cells[i]) for i in headings.times)]
    table = table._replace(rows=rows)
    unit = headings.unit or (unit_in(table.names[others[0]]) if others else None)
    logger.info(
        "%s: the headings %s are taken as times, and each row as a population's counts.",
        table.source,
        table.listed(list(headings.times)),
    )
    if not (keys := _naming_columns(table, others)):
        numbered = [row._replace(cells=[*row.cells, f"row {row.number}"]) for row in rows]
        table = table._replace(names=[*table.names, "row"], rows=numbered)
        others += (keys := [len(table.names) - 1])
    kept = [i for i in others if table.names[i] or i in keys]
    names = [table.names[i] or "series" for i in kept]
    long = [
        Row(row.number, [*(row.cells[k] for k in kept), time, row.cells[i]], (), table.names[i])
        for row in table.rows
        for i, time in headings.times.items()
    ]
    time = f"time ({unit})" if unit else "time"
    return Table(table.source, [*names, time, "count"], long, [kept.index(i) for i in keys])


def _naming_columns(table: Table, others: list[int]) -> list[int]:
    """The fewest columns that tell the rows apart, with usual names and then text first."""

    def distinct(columns: list[int]) -> int:
        return len({tuple(row.cells[i] for i in columns) for row in table.rows})

    recounts = [i for i in others if keyword(table.names[i]) in RECOUNT]
    keys = [i for i in others if keyword(table.names[i]) in SERIES]
    rest = [i for i in others if i not in keys + recounts]
    rest.sort(key=lambda i: (not _is_label(table, i), not _is_text(table, i), not table.names[i]))
    for i in rest:
        if not keys or distinct([*keys, *recounts, i]) > distinct(keys + recounts):
            keys.append(i)
    seen: dict[tuple[object, ...], int] = {}
    for row in table.rows if keys else ():
        cells = tuple(row.cells[i] for i in keys + recounts)
        if seen.setdefault(cells, row.number) != row.number:
            raise InputError(
                f"{table.place(row)}: has the same name as row {seen[cells]}, {str(cells[0])!r}. "
                "Rename one; or, if they are recounts, number them in a column headed visit."
            )
    return sorted(keys)


def _refuse_numbered_years(table: Table) -> None:
    """R writes a second 2001 as X2001.1, which could be a month, as could 2001_4 by itself."""
    for i, name in enumerate(table.names):
        found = re.fullmatch(r"(\D*\d{4})(\.1|_\d)", name)
        if found and (found[2] == ".1" or f"{found[1]}_1" not in table.names):
            year = found[1]
            raise InputError(
                f"{table.source}: column {i + 1} is headed {name!r}, which may be a recount or a "
                f"part of the year. Write a recount as {year}_1, and a later visit as a date."
            )


def _is_label(table: Table, column: int) -> bool:
    return mentions(table.names[column], SERIES | FACTOR | {"name"})


def _is_text(table: Table, column: int) -> bool:
    return not table.mostly(is_number, column) and not table.mostly(is_date, column)
