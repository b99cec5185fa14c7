"""Whether a column that the fit will not use could change its answer, as effort or releases do.

No test of the numbers can clear a quantity: steady releases neither drift nor go with the counts.
"""

import re
import shlex

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.counts.cells import Cell, is_date, is_missing, is_number, read_number
from popdesign.pipeline.counts.columns import CAUTION, Roles
from popdesign.pipeline.counts.entries import Entries
from popdesign.pipeline.counts.headings import EFFORT, RELEASES, are_numbered_alike
from popdesign.pipeline.counts.table import Table, grouped, ranks

_UNEXPLAINED = 2 / 3  # words matter if allowing for them leaves less of the counts' variance
_MOST_WORDS = 10  # of a column, in the regression; more would explain any scatter
_ROUNDING = 0.01  # by which a logarithm or a density that was typed may be off


def ask_of_dropped(table: Table, counted: Entries, roles: Roles, is_given: bool) -> None:
    """Refuse to drop columns that may matter until the counts are named, and then warn of them.

    The counts are sorted by series and by time.
    """
    columns = [i for i in roles.ignored if i not in roles.redundant]
    if not (columns and len(counted.rows)):
        return
    rows = table.take(counted.rows)
    if is_given:  # the user chose some of the wells
        chosen = table.names[counted.columns[0]]
        columns = [i for i in columns if not are_numbered_alike([chosen, table.names[i]])]
    if not (doubtful := [i for i in columns if _may_matter(table, rows, i, counted)]):
        return
    for words, flag, what in (
        (EFFORT, "--effort-column", "the effort of each count"),
        (RELEASES, "--added-column", "the numbers released, or as negative numbers those removed"),
    ):
        for i in (i for i in doubtful if table.mentions(words, i) and table.is_numeric(i)):
            name = shlex.quote(table.names[i])
            raise table.error(
                f"column {table.names[i]!r} may matter, as the rates are wrong without it if it "
                f"holds {what}. If it does, add {flag} {name}. If not, add --exclude {name}."
            )
    problem = f"the fit leaves out columns that may matter: {table.listed(doubtful)}. {CAUTION}"
    if not is_given:
        names = shlex.quote(",".join(table.names[i] for i in roles.counts))
        option = f"--count-column {names}" + " --columns-are recounts" * roles.are_recounts
        option = option if table.headings is None else "--columns-are times"
        raise table.error(f"{problem} To fit the counts as they are, add {option}.")
    table.tell(problem, warn=True)


def _may_matter(table: Table, rows: Table, column: int, counted: Entries) -> bool:
    """`rows` has the table's row for each count."""
    levels, numbers = rows.spellings(column), table.numbers(column)
    if not np.diff(levels)[np.diff(counted.series) == 0].any():
        # What differs between series describes them. One whole number for all may be releases.
        is_whole = numbers[0] % 1 == 0 and numbers[0] != 0
        return bool(is_whole and (numbers == numbers[0]).all() and table.headings is None)
    if not rows.mostly(_is_quantity, column):
        return _words_matter(np.where(rows.where(is_missing, column), -1, levels), counted)
    # With one row for each time, 1, 2, 3 may be a growing effort.
    has_repeats = len(np.unique(counted.times)) < len(np.unique(counted.rows))
    numbers_rows = has_repeats and (np.diff(np.sort(numbers)) == 1).all()
    values = rows.values.map(_decimal, rows.codes[:, column])
    return not (numbers_rows or _numbers_recounts(values, counted) or _is_derived(values, counted))


def _is_quantity(cell: Cell) -> bool:
    """Such as 12, 1:100 or 5 traps."""
    return is_number(cell) or (bool(re.match(r"\W?\d", str(cell))) and not is_date(cell))


def _decimal(cell: Cell) -> float:
    """Unlike a count, 3.664 is taken as a fraction."""
    number = read_number(cell, "", "," if "," in str(cell) else ".") if is_number(cell) else np.nan
    return number if abs(number) < 2**53 else np.nan


def _numbers_recounts(values: Floats, counted: Entries) -> bool:
    """Whether the counts of each series and time are numbered in turn, from 0 or from 1."""
    visits = grouped(counted.series, ranks(counted.times))
    is_ordinal = np.isin(values, np.arange(np.bincount(visits).max()) + values.all()).all()
    return bool(is_ordinal and grouped(visits, ranks(values)).max() + 1 == len(values))


def _is_derived(values: Floats, counted: Entries) -> bool:
    """Whether the values are the counts' logarithms, or the counts over an area that stays."""
    is_seen = counted.counts > 0
    series, counts, seen = counted.series[is_seen], counted.counts[is_seen], values[is_seen]
    if len(counts) < len(np.unique(series)) + 2:
        return False
    errors = [seen - log(counts + k) for log in (np.log, np.log2, np.log10) for k in (0, 1)]
    if (seen > 0).all() and not values[~is_seen].any():
        errors += _within(series, np.log(seen / counts))
    # Large counts follow an effort closely, but not exactly.
    tolerance = _ROUNDING if (seen % 1).any() else 1e-9
    return any(np.abs(error).max() < tolerance for error in errors)


def _words_matter(levels: Integers, counted: Entries) -> bool:
    """Whether the commonest words explain much scatter, or move the trend by its standard error.

    This compares regressions of the counts' logarithms on series and time, without them and with.
    """
    words, repeats = np.unique(levels[levels >= 0], return_counts=True)
    words = words[repeats > 1][np.argsort(-repeats[repeats > 1])[:_MOST_WORDS]]
    series, times, counts = counted.series, counted.times, counted.counts + 0.5
    terms = [times / (np.ptp(times) or 1), *(1.0 * (levels == word) for word in words)]
    logs, *terms = _within(series, np.log(counts), *terms)
    trends, variances = [], []
    for design in (np.column_stack(terms[:1]), np.column_stack(terms)):
        slopes, _, rank, _ = np.linalg.lstsq(design, logs)
        freedom = max(len(logs) - len(np.unique(series)) - int(rank), 1)
        trends.append(slopes[0])
        # Counts scatter at least as Poisson ones do.
        variances.append(max(np.sum((logs - design @ slopes) ** 2) / freedom, np.mean(1 / counts)))
    is_moved = (trends[1] - trends[0]) ** 2 * (terms[0] @ terms[0]) > variances[0]
    return bool(is_moved or variances[1] < _UNEXPLAINED * variances[0])


def _within(series: Integers, *columns: Floats) -> list[Floats]:
    """Each column less its mean in each series."""
    sizes = np.maximum(np.bincount(series), 1)
    return [x - (np.bincount(series, x) / sizes)[series] for x in columns]
