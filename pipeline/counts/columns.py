"""Which columns hold the counts, and which name the series."""

import logging
import re
import shlex
from typing import NamedTuple

from engine import InputError
from engine.arrays import Floats
from pipeline.counts.cells import Cell, is_missing, is_number
from pipeline.counts.checks.dropped import CAUTION
from pipeline.counts.checks.own_files import simulated_columns
from pipeline.counts.checks.populations import are_populations
from pipeline.counts.checks.totals import total_columns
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
from pipeline.counts.table import Names, Table, grouped, ranks

logger = logging.getLogger(__name__)

NO_SERIES_COLUMN = "none"
# Naming the counts also lets the other columns be dropped, so each question on them warns of that.
_OTHERS = f"The other columns are then not used. {CAUTION}"
_SEVERAL = (
    "Several can be listed with commas; add --columns-are recounts if they count one population. "
    + _OTHERS
)
# A column is crossed with time if its values have, on average, this share of a series' times.
_CROSSED = 0.75
# Three decimals may be a group of thousands.
_FRACTION = re.compile(r"[.,](?!\d{3}$|0*$)\d+$")


class Wishes(NamedTuple):
    """What the user said of the columns."""

    time_column: Names | None
    count_column: Names | None
    series_column: Names | None
    columns_are: str | None
    destructive: bool


class Roles(NamedTuple):
    """The positions of the columns of counts, and of those that together name a series.

    Attributes:
        are_recounts: Whether the columns of counts are of one population, and not of one each.
        ignored: The columns that have values but no role.
        redundant: Those of them that sum up the counts, or are parts of them.
    """

    counts: list[int]
    labels: list[int]
    are_recounts: bool
    ignored: list[int]
    redundant: list[int]


def naming_columns(table: Table, free: list[int], times: Floats, wishes: Wishes) -> list[int]:
    """The columns that together name a series."""
    if wishes.series_column is not None:
        is_none = wishes.series_column in (NO_SERIES_COLUMN, [NO_SERIES_COLUMN])
        return [] if is_none else table.positions(wishes.series_column)
    chosen = table.positions(wishes.count_column) if wishes.count_column else []
    return _usual_labels(table, [i for i in free if i not in chosen], times, bool(chosen))


def assign_roles(
    table: Table, free: list[int], labels: list[int], times: Floats, wishes: Wishes
) -> Roles:
    """Tell the free columns apart by the names given, or else by usual names and by their cells."""
    chosen = table.positions(wishes.count_column) if wishes.count_column else []
    free = [i for i in sorted(set(free) - {*chosen, *labels}) if not _names_rows(table, i)]
    if not wishes.time_column:
        _refuse_parts_of_year(table, free, labels, times)
    numeric = [i for i in free if table.mostly(is_number, i)]
    # A total is still one if some of its parts are left out.
    totals = {} if chosen else total_columns(table, sorted([*numeric, *table.left_out]))
    counts = chosen or _usual_counts(table, free, numeric, [*totals], bool(labels), wishes)
    are_recounts = wishes.columns_are == "recounts" or (
        wishes.columns_are is None and counts == _numbered_counts(table, counts)
    )
    others = sorted(set(free) - {*counts, *simulated_columns(table)})
    if wishes.series_column is None and not wishes.destructive:
        guessed = [] if chosen or are_recounts else counts
        _refuse_hidden_series(table, labels, guessed, others, times)
    is_guessed = len(counts) > 1 and not (chosen or are_recounts or wishes.columns_are)
    if is_guessed and not are_populations(table, counts, totals.values(), times):
        raise InputError(
            f"{table.source}: if each of the columns {table.listed(counts)} counts a population "
            "of its own, add --columns-are populations. If some are the effort, the dead, limits "
            f"or sums, list the counts with --count-column. {_OTHERS}"
        )
    ignored = [i for i in others if keyword(table.names[i]) not in GUIDANCE_COLUMNS]
    redundant = [*totals, *(part for i in counts for part in totals.get(i, []))]
    return Roles(counts, labels, are_recounts, ignored, [i for i in ignored if i in redundant])


def _usual_labels(table: Table, free: list[int], times: Floats, has_counts: bool) -> list[int]:
    """Usual names first, then factors that split the series, and then the treatments of vessels."""
    names = table.names
    keys = [
        i
        for i in table.keys
        if not mentions(names[i], RECOUNT) and table.distinct([i]) < len(table)
    ]
    labels = [i for i in free if keyword(names[i]) in SERIES or i in keys]
    for i in (i for i in free if is_series_code(names[i])):
        labels += [i] * (table.distinct([*labels, i]) > table.distinct(labels))
    others = [
        i for i in free if i not in labels and not mentions(names[i], RECOUNT | COUNT - {"number"})
    ]
    numeric = {i for i in free if table.mostly(is_number, i)} - {*labels}
    others.sort(key=lambda i: not mentions(names[i], SERIES | FACTOR))
    for i in others:
        is_factor = mentions(names[i], SERIES | FACTOR)
        is_nested = any(mentions(names[k], VESSEL) for k in labels)
        if mentions(names[i], PART_OF_YEAR) or (numeric == {i} and not has_counts):
            continue
        if (is_factor or is_nested) and _splitting(table, labels, [i], times, is_factor):
            labels.append(i)
            numeric.discard(i)
    return sorted(labels)


def _refuse_parts_of_year(table: Table, free: list[int], labels: list[int], times: Floats) -> None:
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
    table: Table, labels: list[int], counts: list[int], others: list[int], times: Floats
) -> None:
    """Where times repeat, a supposed column of counts or an unused one may name the series."""
    if not _repeats(table, labels, times):
        return
    crossed = _splitting(table, labels, counts, times) if len(counts) > 1 else []
    if 0 < len(crossed) < len(counts):
        advice = f"If it holds counts, list them with --count-column. {_OTHERS}"
        raise table.question("series", crossed, advice)
    recounts = [i for i in others if mentions(table.names[i], RECOUNT)]
    varying = [i for i in others if i not in recounts and table.distinct([i]) > 1]
    if varying and not (labels or recounts):
        advice = f"If the repeated times are recounts, add --series-column {NO_SERIES_COLUMN}."
        raise table.question("series", varying, advice)
    # Text may name species that were each seen now and then. Numbers may be measurements.
    keys = labels + recounts
    repeats = _repeats(table, keys, times)
    varying = [i for i in varying if keyword(table.names[i]) not in GUIDANCE_COLUMNS]
    for i in varying if repeats else ():
        is_name = not table.mostly(is_number, i) and table.distinct([*labels, i]) < len(table)
        is_name &= table.where(is_missing, i).mean() < 0.5
        resolves = is_name and 2 * _repeats(table, [*keys, i], times) <= repeats
        if resolves or _splitting(table, keys, [i], times):
            given = [table.names[k] for k in labels]
            raise InputError(
                f"{table.source}: counts of one series and time differ in column "
                f"{table.names[i]!r}. If it tells populations apart, add --series-column "
                f"{shlex.quote(','.join([*given, table.names[i]]))}. If they are recounts, add "
                f"--series-column {shlex.quote(','.join(given) or NO_SERIES_COLUMN)}."
            )


def _splitting(
    table: Table, labels: list[int], columns: list[int], times: Floats, are_factors: bool = False
) -> list[int]:
    """The columns that split series whose times repeat into series that are followed over time."""
    groups, moments = table.groups(labels), ranks(times)
    visits = grouped(groups, moments).max() + 1
    least = 1 if are_factors else max(2, _CROSSED * visits / (groups.max() + 1))
    found = []
    for i in columns if visits < len(table) else ():
        finer = grouped(groups, table.spellings(i))
        finer_visits = grouped(finer, moments).max() + 1
        found += [i] * int(finer_visits > visits and finer_visits >= least * (finer.max() + 1))
    return found


def _repeats(table: Table, labels: list[int], times: Floats) -> int:
    """The number of rows that repeat an earlier row's labels and time."""
    return len(table) - int(grouped(table.groups(labels), ranks(times)).max()) - 1


def _usual_counts(
    table: Table,
    free: list[int],
    numeric: list[int],
    totals: list[int],
    has_labels: bool,
    wishes: Wishes,
) -> list[int]:
    words, takes_all = {i: keyword(table.names[i]) for i in free}, wishes.columns_are is not None
    named = [i for i in free if words[i] == "count"]
    if (numbered := _numbered_counts(table, numeric)) and set(named) <= set(numbered):
        return numbered
    if len(named) == 1 and not takes_all:
        return named
    if takes_all or not has_labels:
        numeric = [i for i in numeric if i not in totals] or numeric
    if len(numeric) == 1:
        return numeric
    if odd := [i for i in numeric if _is_no_count(table, i)]:
        likely = sorted(set(numeric) - set(odd))
        reason = f"Column {table.names[odd[0]]!r} does not look like counts."
        raise table.question("count", likely or numeric, f"{reason} {_SEVERAL}")
    is_unclear = has_labels or any(words[i] in COUNT for i in numeric)
    if not numeric or (is_unclear and not takes_all):
        raise table.question("count", named or numeric, _SEVERAL * bool(numeric))
    return numeric


def _names_rows(table: Table, column: int) -> bool:
    """R and pandas give these names to a column of row numbers when they read it back."""
    name = table.names[column].lower()
    if name in ("x", "index", "row"):
        return table.numbers_rows(column)
    return bool(re.fullmatch(r"unnamed: 0|row ?names?|\.\.\.1", name)) and table.mostly(
        is_number, column
    )


def _is_no_count(table: Table, column: int) -> bool:
    name = table.names[column]
    is_elapsed = suggests_time(name) and len(name) > 1
    is_measured = is_covariate(name) or table.mostly(_is_fraction, column)
    return keyword(name) in DERIVED or is_measured or is_elapsed


def _is_fraction(cell: Cell) -> bool:
    return bool(_FRACTION.search(str(cell)))


def _numbered_counts(table: Table, columns: list[int]) -> list[int]:
    """Those of the columns that are named like count1 and count2, if there are several."""
    stems = {i: recount_stem(table.names[i]) for i in columns}
    found = set(filter(None, stems.values()))
    stem = "count" if "count" in found else min(found, default=None)
    numbered = [i for i in columns if stem and stem in (stems[i], keyword(table.names[i]))]
    return numbered if len(numbered) > 1 else []


def tell(table: Table, roles: Roles, is_settled: bool) -> None:
    """Say what was guessed, and name every column that is left out."""
    counts, labels, are_recounts, ignored, redundant = roles
    source = table.source
    doubtful = [
        i
        for i in ignored
        if not (is_settled or mentions(table.names[i], RECOUNT) or table.mostly(is_number, i))
        and table.distinct([i]) <= len(table) / 2
        and table.distinct(labels) < table.distinct([*labels, i])
    ]
    if len(labels) > 1 and not is_settled:
        logger.info("%s: the columns %s together name a series.", source, table.listed(labels))
    for i in doubtful:
        advice = "If it tells populations apart, add --series-column."
        logger.warning("%s: column %r is ignored. %s", source, table.names[i], advice)
    if redundant:
        message = "%s: these columns only repeat the counts, as their sum or their parts: %s."
        logger.info(message, source, table.listed(redundant))
    if harmless := sorted(set(ignored) - {*doubtful, *redundant}):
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
