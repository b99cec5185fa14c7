"""The counts of a table one by one, and the choice of some by series and by time."""

import datetime
from typing import NamedTuple

from engine import Calendar, InputError
from engine.dates import SECONDS_IN
from engine.errors import suggest
from pipeline.counts.cells import Cell, is_missing, is_number, read_number, written
from pipeline.counts.columns import Roles
from pipeline.counts.headings import SUMMARY, keyword
from pipeline.counts.table import Names, Table, shortlist, split_names
from pipeline.counts.timing import Timing

# A time, as a number or a date.
Limit = float | str | datetime.date


class Entry(NamedTuple):
    """A cell that should hold a count.

    Attributes:
        name: The name of its series.
        labels: The other cells of its row, by their columns' names.
    """

    name: str
    time: float
    cell: Cell
    row: int
    place: str
    labels: dict[str, str]


def entries_of(table: Table, timing: Timing, roles: Roles) -> list[Entry]:
    """Every cell of the columns of counts, but for rows that have neither a time nor a count."""
    names, (counts, labels, are_recounts, ignored) = table.names, roles
    are_populations = len(counts) > 1 and not are_recounts
    headings = [names[i] for i in counts]
    if are_populations and (twice := [name for name in headings if headings.count(name) > 1]):
        raise InputError(f"{table.source}: two columns are named {twice[0]!r}. Rename one.")
    entries: list[Entry] = []
    spellings: dict[str, str] = {}
    for row, time in zip(table.rows, timing.values, strict=True):
        place = table.place(row)
        if time is None:
            if all(is_missing(row.cells[i]) for i in counts):
                continue
            raise InputError(
                f"{place}: the time is {written(row.cells[timing.columns[0]])!r}, which is no "
                "number. Give a number or a date in every row, or remove the row."
            )
        label = " ".join(written(row.cells[i]) for i in labels).strip()
        if labels and not label:
            raise InputError(f"{place}: the series has no name. Give it in every row.")
        label = spellings.setdefault(label.casefold(), label)
        described = {names[i]: written(row.cells[i]) for i in sorted(labels + ignored)}
        for i in counts:
            own = "count" if are_recounts else names[i]
            name = f"{label} {own}".lstrip() if are_populations else label or own
            where = f"{place}, column {names[i]}" if len(counts) > 1 else place
            entries.append(Entry(name, time, row.cells[i], row.number, where, described))
    return entries


def without(entries: list[Entry], exclude: Names, columns: list[str], source: str) -> list[Entry]:
    """Leave out series by name, or rows by `column=value`. The `columns` are left out already."""
    names = list(dict.fromkeys(entry.name for entry in entries))
    for word in split_names(exclude, names + columns):
        column, _, value = (part.strip().casefold() for part in word.partition("="))
        kept = [
            entry
            for entry in entries
            if entry.name.casefold() != word.casefold()
            and (column, value)
            not in ((k.casefold(), v.casefold()) for k, v in entry.labels.items())
        ]
        if len(kept) == len(entries) and word.casefold() not in map(str.casefold, columns):
            advice = suggest(word, names[:200])
            raise InputError(
                f"{source}: there is no series {word!r} to exclude. {advice} Or name a column and "
                "its value, as in treatment=control."
            )
        entries = kept
    left = list(dict.fromkeys(entry.name for entry in entries))
    sums = [name for name in left if keyword(name).removeprefix("grand ") in SUMMARY]
    if sums and len(left) > 1:
        raise InputError(
            f"{source}: series {sums[0]!r} seems to sum up the others, and would count them twice. "
            f"Add --exclude {sums[0]!r}, or rename it."
        )
    if names and not left:
        raise InputError(f"{source}: every series is excluded. Keep one of {shortlist(names)}.")
    return entries


def between(
    entries: list[Entry], since: Limit | None, until: Limit | None, timing: Timing, source: str
) -> list[Entry]:
    """The entries from one time to another, both included."""
    times = [entry.time for entry in entries]
    low = min(times) if since is None else _time(since, "since", timing)
    high = max(times) if until is None else _time(until, "until", timing)
    if kept := [entry for entry in entries if low <= entry.time <= high]:
        return kept
    first, last = (
        f"{Calendar(timing.origin, str(timing.unit)).dates([time])[0]:%Y-%m-%d}"
        if timing.origin
        else f"{time:g}"
        for time in (min(times), max(times))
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
