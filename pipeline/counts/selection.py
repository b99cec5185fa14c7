"""The user's choice of rows, series and times, and of the cells that are missed visits."""

import datetime
import itertools
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine import Calendar, InputError
from engine.arrays import Floats
from engine.dates import SECONDS_IN
from engine.errors import suggest
from pipeline.counts.cells import (
    Cell,
    clean,
    is_missing,
    is_number,
    number_or_nan,
    read_number,
    written,
)
from pipeline.counts.checks.totals import total_series
from pipeline.counts.columns import Roles
from pipeline.counts.entries import Entries, refuse_gaps_in_groups
from pipeline.counts.headings import SUMMARY, keyword
from pipeline.counts.table import Mask, Names, Table, grouped, items_of, shortlist, split_names
from pipeline.counts.timing import Timing

logger = logging.getLogger(__name__)

# A time, as a number or a date.
Limit = float | str | datetime.date
# Names of series, and conditions such as 'species=wren' or {'species': 'wren'}.
Conditions = Names | Mapping[str, object]

_MOST_SUGGESTED = 200


class Choice(NamedTuple):
    """What `only` or `exclude` names.

    Attributes:
        rows: For each column that it names, the rows that have one of the values given.
        items: The rest, which should be names of series.
    """

    rows: dict[int, Mask]
    items: list[str]

    @classmethod
    def of(cls, table: Table, given: list[str]) -> "Choice":
        """In `species=wren,robin`, both words are values of the column."""
        choice = cls({}, [])
        for item in given:
            if "=" not in item[1:] or item in table.names or item in table.values.cells:
                choice.items.append(item)
                continue
            column = None
            for word in [item] if _is_value(table, item) else item.split(","):
                if "=" in word:
                    name, _, word = word.partition("=")
                    column = table.positions([name.strip()])[0]
                    if not _rows_with(table, column, word).any():
                        raise _no_value(table, column, word.strip())
                if column is not None and (rows := _rows_with(table, column, word)).any():
                    choice.rows[column] = choice.rows.get(column, rows) | rows
                else:
                    choice.items.append(word.strip())
        for column in choice.rows:
            refuse_gaps_in_groups(table, column)
        return choice

    def columns(self, table: Table) -> list[str]:
        """The series that it names, if all of them are columns."""
        words, known = split_names(self.items, table.names), set(map(str.casefold, table.names))
        return words if all(word.casefold() in known for word in words) else []

    def series(self, names: list[str], others: list[str], option: str, source: str) -> Mask:
        """Which series it names. It may also name the `others`."""
        words = split_names(self.items, names + others)
        known = {name.casefold() for name in names + others}
        for word in (word for word in words if word.casefold() not in known):
            raise InputError(
                f"{source}: there is no series {word!r} to {option}. "
                f"{suggest(word, names[:_MOST_SUGGESTED])} Or name a column and its value, as in "
                "treatment=control."
            )
        wanted = {word.casefold() for word in words}
        return np.array([name.casefold() in wanted for name in names], bool)


def as_items(given: Conditions | None) -> list[str]:
    """The value of `only` or `exclude`, as a command's flags would give it."""
    if isinstance(given, Mapping):
        return [f"{name}={one}" for name, value in given.items() for one in items_of(value)]
    return items_of(given)


def chosen_rows(table: Table, only: Choice, exclude: Choice) -> Mask:
    """The rows that meet the conditions of `only` in every column, and none of `exclude`."""
    kept = [np.ones(len(table), bool), *only.rows.values(), *(~x for x in exclude.rows.values())]
    if not (is_kept := np.all(kept, axis=0)).any():
        raise _nothing_left(table.source)
    return np.asarray(is_kept)


def chosen_series(
    table: Table,
    entries: Entries,
    roles: Roles,
    is_row_kept: Mask,
    only: Choice,
    exclude: Choice,
    left_out: list[str],
) -> Entries:
    """The entries that the user chose, without the series that sum up others."""
    names, source = entries.names, table.source
    is_named = only.series(names, [], "keep", source)
    is_kept = np.bincount(entries.series, is_row_kept[entries.rows], len(names)) > 0
    is_kept &= ~exclude.series(names, left_out, "exclude", source) & (is_named | (not only.items))
    if not is_kept.any():
        raise _nothing_left(source)
    is_total = _totals(table, entries, roles) & is_kept & ~is_named
    if is_total.any() and (is_kept & ~is_total).any():
        totals = shortlist([*itertools.compress(names, is_total)])
        logger.info("%s: these series sum up others, and are left out: %s.", source, totals)
        is_kept &= ~is_total
    for name in itertools.compress(names, is_kept & ~is_named) if is_kept.sum() > 1 else ():
        if keyword(name).removeprefix("grand ") in SUMMARY:
            raise InputError(
                f"{source}: series {name!r} seems to sum up the others, and would count them "
                f"twice. Add --exclude {name!r}, or rename it."
            )
    return entries.take(is_kept[entries.series] & is_row_kept[entries.rows])


def _totals(table: Table, entries: Entries, roles: Roles) -> Mask:
    """A series may sum up those that differ from it in one of the columns that name them."""
    is_total = np.zeros(len(entries.names), bool)
    if roles.labels:
        first = entries.take(np.unique(entries.series, return_index=True)[1])
        keys = [table.spellings(i)[first.rows] for i in roles.labels]
        families = [
            grouped(first.columns, *keys[:i], *keys[i + 1 :])
            for i in range(len(keys) if len(keys) + len(roles.counts) > 2 else 0)
        ]
        is_total[[*total_series(entries.series, entries.times, entries.counts, families)]] = True
    return is_total


def _nothing_left(source: str) -> InputError:
    return InputError(f"{source}: every series is excluded. Loosen --only or --exclude.")


def without_codes(table: Table, codes: list[str]) -> Table:
    """The table with the cells emptied that are one of these codes, as text or as a number."""
    words = {clean(code).casefold() for code in codes}
    numbers = {number_or_nan(word) for word in words if is_number(word)}

    def is_code(cell: Cell) -> bool:
        return written(cell).casefold() in words or number_or_nan(cell) in numbers

    if not codes:
        return table
    return replace(table, codes=np.where(table.where(is_code, slice(None)), 0, table.codes))


def _rows_with(table: Table, column: int, value: str) -> Mask:
    return np.asarray(table.spellings(column) == table.values.spelling(clean(value)))


def _is_value(table: Table, item: str) -> bool:
    """Whether all that follows the equals sign is a column's value, with any commas in it."""
    name, _, value = item.partition("=")
    columns = [i for i, own in enumerate(table.names) if own.casefold() == name.strip().casefold()]
    return any(_rows_with(table, i, value).any() for i in columns)


def _no_value(table: Table, column: int, value: str) -> InputError:
    values = [written(cell) for cell in dict.fromkeys(table.cells(column)) if not is_missing(cell)]
    return InputError(
        f"{table.source}: no row has {value!r} in column {table.names[column]!r}. "
        f"{suggest(value, values[:_MOST_SUGGESTED])}"
    )


def between(
    times: Floats, since: Limit | None, until: Limit | None, timing: Timing, source: str
) -> Mask:
    """Which times are from one limit to the other, both included."""
    low = times.min() if since is None else _time(since, "since", timing)
    high = times.max() if until is None else _time(until, "until", timing)
    if (is_kept := (low <= times) & (times <= high)).any():
        return is_kept
    first, last = (
        f"{Calendar(timing.origin, str(timing.unit)).dates([time])[0]:%Y-%m-%d}"
        if timing.origin
        else f"{time:g}"
        for time in (times.min(), times.max())
    )
    raise InputError(
        f"{source}: no count lies between --since and --until. They run from {first} to {last}."
    )


def _time(limit: Limit, option: str, timing: Timing) -> float:
    """A limit in the table's unit. A year, or a date alone, covers that whole year or day."""
    text, is_end = written(limit if isinstance(limit, Cell) else str(limit)), option == "until"
    if timing.origin is None:
        if not is_number(text):
            raise InputError(f"--{option} is {text!r}, but the times are numbers. Give a number.")
        return read_number(text, "", "time", ".")
    if isinstance(limit, datetime.datetime):
        text = str(limit)
    elif len(text) == 4 and text.isdecimal():
        text += "-12-31" if is_end else "-01-01"
    try:
        moment = Calendar(text + (" 23:59:59" if is_end and len(text) == 10 else "")).start
    except InputError as error:
        raise InputError(f"--{option}: {error}") from None
    return (moment - timing.origin).total_seconds() / SECONDS_IN[str(timing.unit)]
