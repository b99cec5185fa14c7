"""Tables whose times run across the top, with a row for each series."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.pipeline.counts.cells import (
    is_date,
    is_missing,
    is_season,
    is_time,
    is_year,
    written,
)
from popdesign.pipeline.counts.headings import (
    FACTOR,
    RECOUNT,
    SERIES,
    TIME,
    keyword,
    suggests_time,
    time_headings,
    unit_in,
)
from popdesign.pipeline.counts.table import Table, grouped, in_order, refuse_size

_GROWTH = 10  # each count gets a copy of the columns beside it, so a table may grow by this factor


def runs_across(table: Table) -> bool:
    """Whether the headings are the times. Numbered sites and wells can look much the same."""
    headings = time_headings(table.names)
    if headings is None or table.names[0] == "1":
        return False
    others = [i for i in table.occupied() if i not in headings.times]
    for i in others:
        if keyword(table.names[i]) in TIME or suggests_time(table.names[i]):
            # A corner that says "Year" may head the years beside it, and not the numbers below.
            if keyword(table.names[i]) in ("year", "yr") and headings.unit == "years":
                return not (table.where(is_date, i) | table.where(is_year, i)).any()
            if table.mostly(is_time, i):
                return False
    if not others:
        return headings.unit is not None
    first = others[0]
    if table.mostly(is_date, first) or table.mostly(is_season, first):
        return False
    is_unnamed = not table.names[first] and headings.unit == "years"
    return is_unnamed or any(_is_label(table, i) or _is_text(table, i) for i in others)


def to_long(table: Table) -> Table:
    """The same counts with a row each. The last two columns are the time and the count."""
    headings = time_headings(table.names, are_times=True)
    if headings is None:
        raise table.error(
            f"the headings {table.listed(table.used())} are not times. Write them "
            "as numbers or dates, such as 2001 or 2020-04-03."
        )
    _refuse_numbered_years(table)
    if strays := [i for i in headings.strays if table.is_numeric(i)]:
        raise table.error(
            f"column {table.names[strays[0]]!r} seems to be a time, but is not "
            f"written like {table.names[min(headings.times)]!r}. Write all the times alike, or "
            "leave it out with --exclude."
        )
    timed = list(headings.times)
    table = table.take(np.flatnonzero(~table.where(is_missing, timed).all(axis=1)))
    for row in np.flatnonzero(table.where(is_year, timed).all(axis=1)).tolist():
        if written(table.cell(row, 0)) == table.names[0]:
            raise table.error("is the header of another table. Make one table of them.", row)
    parallel = {k: v for k, v in headings.parallel.items() if k and table.is_numeric(v[0])}
    taken = {*timed, *itertools.chain(*parallel.values())}
    others = [i for i in table.occupied() if i not in taken]
    unit = headings.unit or (unit_in(table.names[others[0]]) if others else None)
    listed = table.listed(timed)
    table.tell(f"the headings {listed} are taken as times, and each row as a population's counts.")
    keys = _naming_columns(table, others)
    kept = [i for i in others if table.names[i] or i in keys]
    cells, shape = list(table.values.cells), (len(table), len(timed))

    def added(texts: Iterable[str]) -> Integers:
        start = len(cells)
        cells.extend(texts)
        return np.arange(start, len(cells))

    columns = [(table.names[i] or "series", table.codes[:, [i]]) for i in kept]
    if not keys:
        columns.append(("row", added(f"row {n}" for n in table.row_numbers)[:, None]))
    positions = [kept.index(i) for i in keys] or [len(kept)]
    columns += [(name, table.codes[:, each]) for name, each in parallel.items()]
    columns.append((f"time ({unit})" if unit else "time", added(headings.times.values())))
    columns.append(("count", table.codes[:, timed]))
    refuse_size(table.source, len(table) * len(timed), len(columns), _GROWTH)
    codes = np.column_stack([np.broadcast_to(codes, shape).ravel() for _, codes in columns])
    origins = np.tile(added(table.names[i] for i in timed), len(table))
    long = Table.of(table.source, cells, codes, np.repeat(table.row_numbers, len(timed)))
    return replace(long, names=[name for name, _ in columns], keys=positions, headings=origins)


def _naming_columns(table: Table, others: list[int]) -> list[int]:
    """The fewest columns that tell the rows apart, with usual names and then text first."""
    recounts, keys = table.headed(RECOUNT, others), table.headed(SERIES, others)
    rest = [i for i in others if i not in keys + recounts]
    rest.sort(key=lambda i: (not _is_label(table, i), not _is_text(table, i), not table.names[i]))
    groups = table.groups(keys + recounts)
    for i in rest:
        finer = grouped(groups, table.spellings(i))
        if not keys or finer.max() > groups.max():
            keys, groups = [*keys, i], finer
    groups, first = in_order(groups)
    for row in np.flatnonzero(first[groups] != np.arange(len(table)))[:1] if keys else ():
        earlier, name = table.row_numbers[first[groups[row]]], written(table.cell(row, keys[0]))
        fix = "Rename one; or, if they are recounts, number them in a column headed visit."
        raise table.error(f"has the same name as row {earlier}, {name!r}. {fix}", row)
    return sorted(keys)


def _refuse_numbered_years(table: Table) -> None:
    """R writes a second 2001 as X2001.1, which could be a month, as could 2001_4 by itself."""
    names = set(table.names)
    for i, name in enumerate(table.names):
        found = re.fullmatch(r"(\D*\d{4})(\.1|_\d)", name)
        if found and (found[2] == ".1" or f"{found[1]}_1" not in names):
            year = found[1]
            raise table.error(
                f"column {i + 1} is headed {name!r}, which may be a recount or a "
                f"part of the year. Write a recount as {year}_1, and a later visit as a date."
            )


def _is_label(table: Table, column: int) -> bool:
    return table.mentions(SERIES | FACTOR | {"name"}, column)


def _is_text(table: Table, column: int) -> bool:
    return not table.is_numeric(column) and not table.mostly(is_date, column)
