"""Which columns hold the counts, and which name the series."""

import re
import shlex
from typing import NamedTuple

from popdesign.pipeline.counts.cells import Cell, is_missing
from popdesign.pipeline.counts.headings import (
    COUNT,
    DERIVED,
    ERRORS,
    FACTOR,
    GUIDANCE_COLUMNS,
    PART_OF_YEAR,
    RECOUNT,
    SERIES,
    VESSEL,
    are_numbered_alike,
    is_covariate,
    is_place,
    is_series_code,
    keyword,
    recount_stem,
    suggests_time,
)
from popdesign.pipeline.counts.table import Options, Table, grouped, ranks, split_names
from popdesign.pipeline.counts.totals import are_populations, total_columns

NO_SERIES_COLUMN = "none"
CAUTION = (
    "A change in effort, dilution or method makes the rates wrong, and so do releases, unless you "
    "give it with --effort-column, --added-column or --formula."
)
# Naming the counts also lets the other columns be dropped, so each question on them warns of that.
_OTHERS = f"The other columns are then not used. {CAUTION}"
_SEVERAL = (
    "Several can be listed with commas; add --columns-are recounts if they count one population. "
    + _OTHERS
)
_FACTORS = SERIES | FACTOR
_NO_LABELS = RECOUNT | PART_OF_YEAR | COUNT - {"number"}
_CROSSED = 0.75  # a column is crossed with time if its values have this share of a series' times
_FRACTION = re.compile(r"[.,](?!\d{3}$|0*$)\d+$")  # three decimals may be a group of thousands
_SIMULATION = re.compile(
    r"(^|,)(series,time( \(\w+\))?,count,size|path,visit,time,size,count)(,|$)"
)


class Roles(NamedTuple):
    """The positions of the columns of counts, and of those that together name a series.

    Attributes:
        are_recounts: Whether the columns of counts are of one population, and not of one each.
        are_named: Whether the user named them.
        ignored: The columns that have values but no role.
        redundant: Those of them that sum up the counts, or are parts of them.
    """

    counts: list[int]
    labels: list[int]
    are_recounts: bool
    are_named: bool
    ignored: list[int]
    redundant: list[int]


def assign_roles(
    table: Table, kept: Table, time_columns: list[int], covariates: list[int], options: Options
) -> Roles:
    """Tell the columns apart by the names given, or else by usual names and by their cells.

    The whole `table` shows what names a series. The counts are judged by the rows that are `kept`.
    """
    # A field sheet's counts may all be still to come.
    blank = [i for i, name in enumerate(table.names) if name.lower() == "count"]
    free = sorted({*table.used(), *blank} - {*time_columns})
    is_none = options.series_column in (NO_SERIES_COLUMN, [NO_SERIES_COLUMN])
    labels = [] if is_none else table.positions(options.series_column or [])
    chosen = table.positions(options.count_column or [])
    if options.series_column is None:
        labels = _usual_labels(table, [i for i in free if i not in chosen], bool(chosen))
        for i in covariates:  # A treatment that begins on the way does not make another series.
            others = [k for k in labels if k != i]
            labels = others if table.visits(others) == table.visits(labels) else labels
    if not (labels or chosen):  # the series that are asked for may be columns
        asked, known = split_names(options.only, table.names), set(map(str.casefold, table.names))
        chosen = table.positions(asked) if known.issuperset(map(str.casefold, asked)) else []
    free = [i for i in free if i not in chosen + labels + covariates and not _names_rows(kept, i)]
    if not options.time_column:
        _refuse_parts_of_year(kept, free, labels)
    return _with_counts(kept, free, labels, chosen, options)


def simulated_columns(table: Table) -> list[int]:
    """The true size and any number of the visit, if these are the counts of a simulation."""
    names = ("size", "visit") if _SIMULATION.search(",".join(table.names)) else ()
    return [table.names.index(name) for name in names if name in table.names]


def _with_counts(
    table: Table, free: list[int], labels: list[int], chosen: list[int], options: Options
) -> Roles:
    numeric, meaning = list(filter(table.is_numeric, free)), options.columns_are
    # A total is still one if some of its parts are left out.
    totals = {} if chosen else total_columns(table, sorted([*numeric, *table.left_out]))
    counts = chosen or _usual_counts(table, free, [*totals], bool(labels), bool(meaning))
    are_recounts = meaning == "recounts" if meaning else counts == _numbered_counts(table, counts)
    others = sorted(set(free) - {*counts, *simulated_columns(table)})
    guessed = [] if chosen or are_recounts else counts
    if options.series_column is None and not options.destructive:
        _refuse_hidden_series(table, labels, guessed, others)
    if len(guessed) > 1 and not meaning and not are_populations(table, counts, totals.values()):
        raise table.error(
            f"if each of the columns {table.listed(counts)} counts a population of its own, add "
            "--columns-are populations. If some are the effort, the dead, limits or sums, list "
            f"the counts with --count-column. {_OTHERS}"
        )
    ignored = [i for i in others if keyword(table.names[i]) not in GUIDANCE_COLUMNS]
    redundant = [*totals, *(part for i in counts for part in totals.get(i, []))]
    redundant = [i for i in ignored if i in redundant]
    return Roles(counts, labels, are_recounts, bool(chosen), ignored, redundant)


def _usual_labels(table: Table, free: list[int], has_counts: bool) -> list[int]:
    """Usual names first, then factors that split the series, and then the treatments of vessels."""
    keys = [i for i in table.keys if i in free and not table.mentions(RECOUNT, i)]
    keys = [i for i in keys if table.distinct([i]) < len(table)]
    labels = sorted({*table.headed(SERIES, free), *keys})
    for i in (i for i in free if is_series_code(table.names[i])):
        labels += [i] * (table.distinct([*labels, i]) > table.distinct(labels))
    if table.visits(labels) == len(table):
        return sorted(labels)
    numeric = set(filter(table.is_numeric, free)) - {*labels}
    is_counted = has_counts or bool(table.headed(COUNT, numeric))
    for i in sorted(set(free) - {*labels}, key=lambda i: (not table.mentions(_FACTORS, i), i)):
        if table.mentions(_NO_LABELS, i) or (numeric == {i} and not has_counts):
            continue
        is_factor = table.mentions(_FACTORS, i) or is_place(table.names[i])
        is_nested = any(table.mentions(VESSEL, k) for k in labels)
        is_sure = is_factor and (is_counted or not _may_be_counts(table, i, numeric))
        if (is_factor or is_nested) and _splitting(table, labels, [i], is_sure):
            labels.append(i)
            numeric.discard(i)
    return sorted(labels)


def _may_be_counts(table: Table, column: int, numeric: set[int]) -> bool:
    """The numbers under `lake`, or under `site 1` beside `site 2`, may be the counts made there."""
    name = table.names[column]
    alike = (are_numbered_alike([name, table.names[i]]) for i in numeric - {column})
    return column in numeric and (is_place(name) or any(alike))


def _refuse_parts_of_year(table: Table, free: list[int], labels: list[int]) -> None:
    """Counts in different seasons are no recounts, unless a column numbers them as such."""
    for i in () if table.headed(RECOUNT, free) else free:
        if table.mentions(PART_OF_YEAR, i) and table.visits([*labels, i]) > table.visits(labels):
            raise table.error(
                f"column {table.names[i]!r} may be part of the time. If it is a quarter or a day "
                "of the year, list it after the year in --time-column. If its rows are recounts, "
                "give the year alone."
            )


def _refuse_hidden_series(
    table: Table, labels: list[int], counts: list[int], others: list[int]
) -> None:
    """Where times repeat, a guessed column of counts or an unused one may name the series."""
    if table.visits(labels) == len(table):
        return
    crossed = _splitting(table, labels, counts) if len(counts) > 1 else []
    if 0 < len(crossed) < len(counts):
        advice = f"If it holds counts, list them with --count-column. {_OTHERS}"
        raise table.question("series", crossed, advice)
    recounts = [i for i in others if table.mentions(RECOUNT, i)]
    varying = [i for i in others if i not in recounts and table.distinct([i]) > 1]
    keys = labels + recounts
    if not keys and sum(table.names.count(table.names[i]) for i in varying) > 1:
        advice = f"If the repeated times are recounts, add {series_option(table, [])}."
        raise table.question("series", varying, advice)
    repeats = len(table) - table.visits(keys)
    varying = [i for i in varying if not keys or keyword(table.names[i]) not in GUIDANCE_COLUMNS]
    for i in varying if repeats else ():
        # Text may name species that were each seen now and then. Numbers may be measurements.
        is_name = not table.is_numeric(i) and table.distinct([*labels, i]) < len(table)
        is_name &= table.where(is_missing, i).mean() < 0.5
        resolves = is_name and 2 * (len(table) - table.visits([*keys, i])) <= repeats
        if resolves or not keys or _splitting(table, keys, [i]):
            raise table.error(
                f"counts of one series and time differ in column {table.names[i]!r}. If it tells "
                f"populations apart, add {series_option(table, [*labels, i])}. If they are "
                f"recounts, add {series_option(table, labels)}."
            )


def series_option(table: Table, labels: list[int]) -> str:
    """The flag that makes these columns name the series."""
    names = ",".join(table.names[i] for i in labels)
    return f"--series-column {shlex.quote(names or NO_SERIES_COLUMN)}"


def _splitting(
    table: Table, labels: list[int], among: list[int], is_sure: bool = False
) -> list[int]:
    """The columns that split series whose times repeat into series that are followed over time."""
    groups, moments, visits = table.groups(labels), ranks(table.times), table.visits(labels)
    least = 1 if is_sure else max(2, _CROSSED * visits / (groups.max() + 1))

    def splits(column: int) -> bool:
        finer = grouped(groups, table.spellings(column))
        return bool(visits < grouped(finer, moments).max() + 1 >= least * (finer.max() + 1))

    return list(filter(splits, among))


def _usual_counts(
    table: Table, free: list[int], totals: list[int], has_labels: bool, takes_all: bool
) -> list[int]:
    named, numeric = table.headed({"count"}, free), list(filter(table.is_numeric, free))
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
        if errors := table.headed(ERRORS, odd):
            option = f"--error-column {shlex.quote(table.names[errors[0]])}"
            reason = f"If {table.names[errors[0]]!r} holds standard errors, add {option}."
        raise table.question("count", likely or numeric, f"{reason} {_SEVERAL}")
    if not numeric or ((has_labels or table.headed(COUNT, numeric)) and not takes_all):
        raise table.question("count", named or numeric, _SEVERAL * bool(numeric))
    return numeric


def _names_rows(table: Table, column: int) -> bool:
    """R and pandas give these names to a column of row numbers when they read it back."""
    name = table.names[column].lower()
    if name in ("x", "index", "row"):
        return table.numbers_rows(column)
    return bool(re.fullmatch(r"unnamed: 0|row ?names?|\.\.\.1", name)) and table.is_numeric(column)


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


def tell(table: Table, roles: Roles, are_labels_given: bool) -> None:
    """Say what was guessed, and name every column that is left out."""
    counts, labels, are_recounts, _, ignored, redundant = roles
    doubtful = [
        i
        for i in ignored
        if not (are_labels_given or table.mentions(RECOUNT, i) or table.is_numeric(i))
        and table.distinct([i]) <= len(table) / 2
        and table.distinct(labels) < table.distinct([*labels, i])
    ]
    if len(labels) > 1 and not are_labels_given:
        table.tell(f"the columns {table.listed(labels)} together name a series.")
    for i in doubtful:
        advice = "If it tells populations apart, add --series-column."
        table.tell(f"column {table.names[i]!r} is ignored. {advice}", warn=True)
    if redundant:
        listed = table.listed(redundant)
        table.tell(f"these columns only repeat the counts, as their sum or their parts: {listed}.")
    if harmless := sorted(set(ignored) - {*doubtful, *redundant}):
        table.tell(f"these columns are not used: {table.listed(harmless)}.")
    if len(counts) > 1:
        meaning = "a recount of the same population" if are_recounts else "a population's counts"
        other = "populations" if are_recounts else "recounts"
        table.tell(
            f"each of the columns {table.listed(counts)} is taken as {meaning}. If not, add "
            f"--columns-are {other}, or list the counts with --count-column."
        )
