"""The user's choice of rows, series and times, and of the cells that are missed visits."""

import datetime
import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from popdesign.engine.dates import SECONDS_IN, Calendar
from popdesign.engine.errors import InputError, suggest
from popdesign.pipeline.counts.cells import (
    Cell,
    clean,
    is_missing,
    is_number,
    number_or_nan,
    read_number,
    written,
)
from popdesign.pipeline.counts.columns import Roles
from popdesign.pipeline.counts.entries import Entries, refuse_gaps_in_groups
from popdesign.pipeline.counts.headings import SUMMARY, keyword
from popdesign.pipeline.counts.table import (
    Limit,
    Mask,
    Names,
    Options,
    Table,
    grouped,
    items_of,
    shortlist,
    split_names,
)
from popdesign.pipeline.counts.timing import Timing
from popdesign.pipeline.counts.totals import total_series

# Names of series, and conditions such as 'species=wren' or {'species': 'wren'}.
Conditions = Names | Mapping[str, object]

_MOST_SUGGESTED = 200  # names that are compared with a misspelt one; more would be slow
_NOTHING_LEFT = "every series is excluded. Loosen --only or --exclude."


def as_items(given: Conditions | None) -> list[str]:
    """The value of `only` or `exclude`, as a command's flags would give it."""
    if isinstance(given, Mapping):
        return [f"{name}={one}" for name, value in given.items() for one in items_of(value)]
    return items_of(given)


def without_columns(table: Table, exclude: list[str]) -> tuple[Table, list[str]]:
    """The table with no names for the columns that are excluded, and the names that they had."""
    unwanted = {word.casefold() for word in split_names(exclude, table.names)} - {""}
    left_out = {i: name for i, name in enumerate(table.names) if name.casefold() in unwanted}
    names = ["" if i in left_out else name for i, name in enumerate(table.names)]
    return replace(table, names=names, left_out=[*left_out]), [*left_out.values()]


def chosen_rows(table: Table, options: Options) -> tuple[Mask, Options]:
    """The rows that meet the conditions of `only` in every column, and none of `exclude`.

    In the options that are returned, those two have only the names of series left.
    """
    (kept, only), (dropped, exclude) = (_met(table, x) for x in (options.only, options.exclude))
    is_kept = np.all([np.ones(len(table), bool), *kept, *(~rows for rows in dropped)], axis=0)
    if not is_kept.any():
        raise table.error(_NOTHING_LEFT)
    return np.asarray(is_kept), options._replace(only=only, exclude=exclude)


def chosen_series(
    entries: Entries, roles: Roles, is_row_kept: Mask, left_out: list[str], options: Options
) -> Entries:
    """The entries that the user chose, without the series that sum up others."""
    table, names = entries.table, entries.names
    is_named = _named(entries, options.only, [], "keep")
    is_kept = np.bincount(entries.series, is_row_kept[entries.rows], len(names)) > 0
    is_kept &= is_named | (not options.only)
    is_kept &= ~_named(entries, options.exclude, left_out, "exclude")
    if not is_kept.any():
        raise table.error(_NOTHING_LEFT)
    is_total = _totals(entries, roles) & is_kept & ~is_named
    if is_total.any() and (is_kept & ~is_total).any():
        totals = shortlist([*itertools.compress(names, is_total)])
        table.tell(f"these series sum up others, and are left out: {totals}.")
        is_kept &= ~is_total
    for name in itertools.compress(names, is_kept & ~is_named) if is_kept.sum() > 1 else ():
        if keyword(name).removeprefix("grand ") in SUMMARY:
            raise table.error(
                f"series {name!r} seems to sum up the others, and would count them twice. Add "
                f"--exclude {name!r}, or rename it."
            )
    return entries.take(is_kept[entries.series] & is_row_kept[entries.rows])


def _met(table: Table, given: list[str]) -> tuple[list[Mask], list[str]]:
    """For each column that is named, the rows with one of its values; and the other items.

    In `species=wren,robin`, both words are values of the column.
    """
    met, others = dict[int, Mask](), []
    for item in given:
        if "=" not in item[1:] or item in table.names or item in table.values.cells:
            others.append(item)
            continue
        column = None
        for word in [item] if _is_value(table, item) else item.split(","):
            if "=" in word:
                name, _, word = word.partition("=")
                column = table.positions([name.strip()])[0]
                if not _rows_with(table, column, word).any():
                    raise _no_value(table, column, word.strip())
            if column is not None and (rows := _rows_with(table, column, word)).any():
                met[column] = met.get(column, rows) | rows
            else:
                others.append(word.strip())
    for column in met:
        refuse_gaps_in_groups(table, column)
    return [*met.values()], others


def _named(entries: Entries, items: list[str], others: list[str], verb: str) -> Mask:
    """Which series the items name. They may also name the `others`."""
    names = entries.names
    words, known = split_names(items, names + others), set(map(str.casefold, names + others))
    for word in (word for word in words if word.casefold() not in known):
        raise entries.table.error(
            f"there is no series {word!r} to {verb}. {suggest(word, names[:_MOST_SUGGESTED])} Or "
            "name a column and its value, as in treatment=control."
        )
    wanted = set(map(str.casefold, words))
    return np.array([name.casefold() in wanted for name in names], bool)


def _totals(entries: Entries, roles: Roles) -> Mask:
    """A series may sum up those that differ from it in one of the columns that name them."""
    is_total = np.zeros(len(entries.names), bool)
    if roles.labels:
        first = entries.take(np.unique(entries.series, return_index=True)[1])
        keys = [entries.table.spellings(i)[first.rows] for i in roles.labels]
        families = [
            grouped(first.columns, *keys[:i], *keys[i + 1 :])
            for i in range(len(keys) if len(keys) + len(roles.counts) > 2 else 0)
        ]
        is_total[[*total_series(entries.series, entries.times, entries.counts, families)]] = True
    return is_total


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
    advice = suggest(value, values[:_MOST_SUGGESTED])
    return table.error(f"no row has {value!r} in column {table.names[column]!r}. {advice}")


def chosen_times(entries: Entries, timing: Timing, options: Options) -> Entries:
    """The entries from `since` to `until`, both included."""
    times, since, until = entries.times, options.since, options.until
    low = times.min() if since is None else _time(since, "since", timing)
    high = times.max() if until is None else _time(until, "until", timing)
    if (is_kept := (low <= times) & (times <= high)).any():
        return entries.take(is_kept)
    span = " to ".join(
        f"{Calendar(timing.origin, str(timing.unit)).dates([time])[0]:%Y-%m-%d}"
        if timing.origin
        else f"{time:g}"
        for time in (times.min(), times.max())
    )
    raise entries.table.error(f"no count lies between --since and --until. They run from {span}.")


def _time(limit: Limit, option: str, timing: Timing) -> float:
    """A limit in the table's unit. A year, or a date alone, covers that whole year or day."""
    text, is_end = written(limit if isinstance(limit, Cell) else str(limit)), option == "until"
    if timing.origin is None:
        if not is_number(text):
            raise InputError(f"--{option} is {text!r}, but the times are numbers. Give a number.")
        return read_number(text, "time", ".")
    if isinstance(limit, datetime.datetime):
        text = str(limit)
    elif len(text) == 4 and text.isdecimal():
        text += "-12-31" if is_end else "-01-01"
    try:
        moment = Calendar(text + (" 23:59:59" if is_end and len(text) == 10 else "")).start
    except InputError as error:
        raise InputError(f"--{option}: {error}") from None
    return (moment - timing.origin).total_seconds() / SECONDS_IN[str(timing.unit)]
