"""Which columns hold the counts, and which name the series."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

from engine import InputError
from pipeline.counts.cells import is_number, written
from pipeline.counts.headings import (
    COUNT,
    DERIVED,
    FACTOR,
    GUIDANCE_COLUMNS,
    PART_OF_YEAR,
    RECOUNT,
    SERIES,
    VESSEL,
    is_covariate,
    is_series_code,
    keyword,
    mentions,
    recount_stem,
    suggests_time,
)
from pipeline.counts.table import Names, Table

logger = logging.getLogger(__name__)

NO_SERIES_COLUMN = "none"
_SEVERAL = (
    "Several can be listed with commas; add --columns-are recounts if they count one population."
)
# A column is crossed with time if its values have, on average, this share of a series' times.
_CROSSED = 0.75

Times = Sequence[float | None]


class Roles(NamedTuple):
    """The positions of the columns of counts, and of those that together name a series.

    Attributes:
        are_recounts: Whether the columns of counts are of one population, and not of one each.
        ignored: The columns that have values but no role.
    """

    counts: list[int]
    labels: list[int]
    are_recounts: bool
    ignored: list[int]


def assign_roles(
    table: Table,
    free: list[int],
    times: Times,
    count: Names | None,
    series: Names | None,
    columns_are: str | None,
    is_time_given: bool,
) -> Roles:
    """Tell the free columns apart by the names given, or else by usual names and by their cells."""
    chosen = table.positions(count) if count else []
    free = [i for i in free if i not in chosen]
    if series is None:
        labels = _usual_labels(table, free, times, bool(chosen))
    else:
        is_none = series in (NO_SERIES_COLUMN, [NO_SERIES_COLUMN])
        labels = [] if is_none else table.positions(series)
    free = [i for i in free if i not in labels]
    if not is_time_given:
        _refuse_parts_of_year(table, free, labels, times)
    counts = chosen or _usual_counts(table, free, bool(labels), columns_are is not None)
    are_recounts = columns_are == "recounts" or (
        columns_are is None and counts == _numbered_counts(table, counts)
    )
    # `popdesign simulate` writes the true size beside the count.
    expected = {"size", *GUIDANCE_COLUMNS}
    others = [i for i in free if i not in counts and keyword(table.names[i]) != "size"]
    if series is None:
        guessed = [] if chosen or are_recounts else counts
        _refuse_hidden_series(table, labels, guessed, others, times)
    ignored = [i for i in others if keyword(table.names[i]) not in expected]
    # Text, or a number that goes on through time, may well tell populations apart.
    crossed = [i for i in ignored if _splits(table, labels, i, times, is_factor=False)]
    roles = Roles(counts, labels, are_recounts, ignored)
    _tell(table, roles, crossed, is_settled=series is not None)
    return roles


def _usual_labels(table: Table, free: list[int], times: Times, has_counts: bool) -> list[int]:
    """Usual names first, then factors that split the series, and then the treatments of vessels."""
    names, rows = table.names, len(table.rows)
    keys = [
        i for i in table.keys if not mentions(names[i], RECOUNT) and _distinct(table, [i]) < rows
    ]
    labels = [i for i in free if keyword(names[i]) in SERIES or i in keys]
    for i in (i for i in free if is_series_code(names[i])):
        labels += [i] * (_distinct(table, [*labels, i]) > _distinct(table, labels))
    others = [
        i for i in free if i not in labels and not mentions(names[i], RECOUNT | COUNT - {"number"})
    ]
    numeric = {i for i in free if table.mostly(is_number, i)}
    others.sort(key=lambda i: not mentions(names[i], SERIES | FACTOR))
    for i in others:
        is_factor = mentions(names[i], SERIES | FACTOR)
        is_nested = any(mentions(names[k], VESSEL) for k in labels)
        if mentions(names[i], PART_OF_YEAR) or (numeric - {*labels} == {i} and not has_counts):
            continue
        if (is_factor or is_nested) and _splits(table, labels, i, times, is_factor):
            labels.append(i)
    return sorted(labels)


def _refuse_parts_of_year(table: Table, free: list[int], labels: list[int], times: Times) -> None:
    """Counts in different seasons are no recounts, unless a column numbers them as such."""
    if any(keyword(table.names[i]) in RECOUNT for i in free):
        return
    for i in (i for i in free if mentions(table.names[i], PART_OF_YEAR)):
        if _repeats(table, [*labels, i], times) < _repeats(table, labels, times):
            raise InputError(
                f"{table.source}: column {table.names[i]!r} may be part of the time. If it is a "
                "quarter or a day of the year, list it after the year in --time-column. If its "
                "rows are recounts, give the year alone."
            )


def _refuse_hidden_series(
    table: Table, labels: list[int], counts: list[int], others: list[int], times: Times
) -> None:
    """Where times repeat, a supposed column of counts or an unused one may name the series."""
    crossed = [i for i in counts if _splits(table, labels, i, times, is_factor=False)]
    if 0 < len(crossed) < len(counts):
        advice = "If it holds counts, list them with --count-column."
        raise table.question("series", crossed, advice)
    is_explained = labels or any(mentions(table.names[i], RECOUNT) for i in others)
    varying = [i for i in others if len(set(table.cells(i))) > 1]
    if varying and not is_explained and _repeats(table, [], times):
        advice = f"If the repeated times are recounts, add --series-column {NO_SERIES_COLUMN}."
        raise table.question("series", varying, advice)


def _splits(table: Table, labels: list[int], column: int, times: Times, is_factor: bool) -> bool:
    """Whether a column splits series whose times repeat into series that are followed over time."""
    finer = [*labels, column]
    if _repeats(table, finer, times) >= _repeats(table, labels, times):
        return False
    before, after = (
        (len(table.rows) - _repeats(table, columns, times)) / _distinct(table, columns)
        for columns in (labels, finer)
    )
    return after >= (1 if is_factor else max(2, _CROSSED * before))


def _distinct(table: Table, columns: list[int]) -> int:
    return len({tuple(row.cells[i] for i in columns) for row in table.rows})


def _repeats(table: Table, labels: list[int], times: Times) -> int:
    """The number of rows that repeat an earlier row's labels and time."""
    timed = [(row, time) for row, time in zip(table.rows, times, strict=True) if time is not None]
    return len(timed) - len({(time, *(row.cells[i] for i in labels)) for row, time in timed})


def _usual_counts(table: Table, free: list[int], has_labels: bool, takes_all: bool) -> list[int]:
    words = {i: keyword(table.names[i]) for i in free}
    numeric = [i for i in free if table.mostly(is_number, i) and not _numbers_rows(table, i)]
    named = [i for i in free if words[i] == "count"]
    if (numbered := _numbered_counts(table, numeric)) and set(named) <= set(numbered):
        return numbered
    if len(named) == 1 and not takes_all:
        return named
    if len(numeric) == 1:
        return numeric
    if odd := [i for i in numeric if _is_no_count(table, i)]:
        likely = [i for i in numeric if i not in odd]
        reason = f"Column {table.names[odd[0]]!r} does not look like counts."
        raise table.question("count", likely or numeric, f"{reason} {_SEVERAL}")
    is_unclear = has_labels or any(words[i] in COUNT for i in numeric)
    if not numeric or (is_unclear and not takes_all):
        raise table.question("count", named or numeric, _SEVERAL * bool(numeric))
    return numeric


def _numbers_rows(table: Table, column: int) -> bool:
    """R and pandas give these names to a column of row numbers when they read it back."""
    is_named = re.fullmatch(r"x|unnamed: 0|row ?names?|index|\.\.\.1", table.names[column].lower())
    cells = [written(cell) for cell in table.cells(column)]
    return bool(is_named) and cells in ([str(i + k) for i in range(len(cells))] for k in (0, 1))


def _is_no_count(table: Table, column: int) -> bool:
    name = table.names[column]
    is_elapsed = suggests_time(name) and len(name) > 1
    # Three decimals may be a group of thousands.
    fractions = table.mostly(lambda x: bool(re.search(r"[.,](?!\d{3}$|0*$)\d+$", str(x))), column)
    return keyword(name) in DERIVED or is_covariate(name) or is_elapsed or fractions


def _numbered_counts(table: Table, columns: list[int]) -> list[int]:
    """Those of the columns that are named like count1 and count2, if there are several."""
    stems = {i: recount_stem(table.names[i]) for i in columns}
    found = set(filter(None, stems.values()))
    stem = "count" if "count" in found else min(found, default=None)
    numbered = [i for i in columns if stem and stem in (stems[i], keyword(table.names[i]))]
    return numbered if len(numbered) > 1 else []


def _tell(table: Table, roles: Roles, crossed: list[int], is_settled: bool) -> None:
    """Say what was guessed, and name every column that is left out."""
    counts, labels, are_recounts, ignored = roles
    source, series = table.source, _distinct(table, labels)
    doubtful = [
        i
        for i in ignored
        if series < _distinct(table, [*labels, i])
        and len(set(table.cells(i))) <= len(table.rows) / 2
        and not (is_settled or mentions(table.names[i], RECOUNT))
        and (i in crossed or not table.mostly(is_number, i))
    ]
    if len(labels) > 1 and not is_settled:
        logger.info("%s: the columns %s together name a series.", source, table.listed(labels))
    for i in doubtful:
        advice = "If it tells populations apart, add --series-column."
        logger.warning("%s: column %r is ignored. %s", source, table.names[i], advice)
    if harmless := [i for i in ignored if i not in doubtful]:
        logger.info("%s: these columns are not used: %s.", source, table.listed(harmless))
    if len(counts) > 1:
        meaning, other = (
            ("a recount of the same population", "populations")
            if are_recounts
            else ("a population's counts", "recounts")
        )
        logger.info(
            "%s: each of the columns %s is taken as %s. If not, add --columns-are %s, or list the "
            "counts with --count-column.",
            *(source, table.listed(counts), meaning, other),
        )
