"""Whether a column that the fit will not use could change its answer, as effort or releases do."""

import numpy as np

from engine import InputError
from engine.arrays import Floats, Integers
from pipeline.counts.cells import is_missing, is_number
from pipeline.counts.entries import Entries
from pipeline.counts.headings import CONDITIONS, DERIVED, PART_OF_YEAR, RECOUNT, keyword, mentions
from pipeline.counts.table import Table, ranks

# Effort matters if it drifts over the study by this share of itself, at that level of significance.
_DRIFT = 0.15
_DRIFT_LEVEL = 0.05
# The counts follow a column if it explains this share of their scatter, at that level.
_EXPLAINED = 0.2
_FOLLOWING_LEVEL = 0.005
# Releases matter if the largest is this share of a usual count.
_RELEASED = 0.1
# Text with more values than this is remarks, and no method of counting.
_MOST_LEVELS = 10
_TINY = 1e-9


def ask_of_dropped(table: Table, counted: Entries, columns: list[int], option: str) -> None:
    """Refuse to drop a column that matters, until the user gives the `option`.

    The counts are sorted by series and by time.
    """
    rows = table.take(counted.rows) if columns else table
    for i in columns if len(counted.rows) else ():
        numbers = np.sort(table.numbers(i))
        is_from_one = numbers[0] in (0, 1)
        if (is_from_one or np.ptp(counted.series)) and (np.diff(numbers) == 1).all():
            continue  # it numbers the rows
        if reason := _why_it_matters(rows, i, counted, is_from_one):
            raise InputError(
                f"{table.source}: column {table.names[i]!r} {reason}. The fit leaves it out, so "
                f"its rates may be wrong. To fit the counts as they are, add {option}."
            )


def _why_it_matters(table: Table, column: int, counted: Entries, is_from_one: bool) -> str | None:
    """The reason to ask about a column, if there is one. The table has a row for each count."""
    series, times, counts = counted.series, counted.times, counted.counts
    name, levels = table.names[column], table.spellings(column)
    is_harmless = mentions(name, CONDITIONS | PART_OF_YEAR) or keyword(name) in DERIVED
    if is_harmless or not np.diff(levels)[np.diff(series) == 0].any():
        return None
    if not table.mostly(is_number, column):
        levels = np.unique(levels, return_inverse=True)[1]
        is_remark = levels.max() >= _MOST_LEVELS or table.where(is_missing, column).mean() > 0.5
        if is_remark or mentions(name, RECOUNT):
            return None
        indicators = (levels[:, None] == np.arange(1, levels.max() + 1)).astype(float)
        is_followed = _is_followed(indicators, series, times, counts, is_either_way=True)
        reason = "goes with the counts, as another method or a --series-column would"
        return reason if is_followed else None
    values = table.numbers(column)
    if _could_be_releases(np.nan_to_num(values), counts):
        return "is often 0 or empty, as releases or removals would be"
    is_known = ~np.isnan(values)
    series = series[is_known]
    values, times, counts = (x[is_known] for x in (values, times, counts))
    if len(values) < 3 or values.min() < 0 or _is_density(values, series, counts):
        return None
    if is_from_one and _restates_time(values, series, times):
        return None
    if _drifts(values, series, times):
        return "rises or falls over time, as a changing effort would"
    if _is_followed(values[:, None], series, times, counts, is_either_way=False):
        return "goes with the counts, as the effort would"
    return None


def _could_be_releases(values: Floats, counts: Floats) -> bool:
    largest = np.abs(values).max()
    is_large = largest > 1 and largest >= _RELEASED * np.median(counts)
    is_occasional = np.mean(values == 0) >= 1 / 3 and np.count_nonzero(values == 0) > 1
    return bool(is_large and is_occasional and (values % 1 == 0).all())


def _restates_time(values: Floats, series: Integers, times: Floats) -> bool:
    """Whether the values number the visits, of which some were missed, or give the time anew."""
    steps = np.diff(values)[(np.diff(series) == 0) & (np.diff(times) > 0)]
    numbers_visits = steps.min(initial=1) == 1 and 3 * np.sum(steps == 1) >= 2 * len(steps) > 0
    return bool(
        numbers_visits
        or _correlation(*_within(series, values, times / (np.ptp(times) or 1))) > 0.9999
    )


def _is_density(values: Floats, series: Integers, counts: Floats) -> bool:
    """Whether the values are the counts over an area that stays the same."""
    is_seen = counts > 0
    [ratios] = _within(series[is_seen], np.log(values[is_seen] + _TINY) - np.log(counts[is_seen]))
    return bool(np.abs(ratios).max(initial=0) < 0.01)


def _drifts(values: Floats, series: Integers, times: Floats) -> bool:
    """Series that share a time may share its value, so each time counts once."""
    moments, scaled = ranks(times), times / (np.ptp(times) or 1)
    x, y = (np.bincount(moments, v) / np.bincount(moments) for v in _within(series, scaled, values))
    x, y = x - x.mean(), y - y.mean()
    is_large = abs(x @ y) / (x @ x + _TINY) * np.ptp(x) > _DRIFT * values.mean()
    return bool(is_large and _p_value(_correlation(x, y) ** 2, 1, len(x) - 2) < _DRIFT_LEVEL)


def _is_followed(
    columns: Floats, series: Integers, times: Floats, counts: Floats, is_either_way: bool
) -> bool:
    """The F test of the columns, in a regression of the counts' logarithms on series and time."""
    logs, *terms = _within(series, np.log(counts + 0.5), times / (np.ptp(times) or 1), *columns.T)
    scatter = []
    for design in (np.column_stack(terms[:1]), np.column_stack(terms)):
        slopes, _, rank, _ = np.linalg.lstsq(design, logs)
        scatter.append(np.sum((logs - design @ slopes) ** 2))
    explained = (scatter[0] - scatter[1]) / (scatter[0] + _TINY)
    if explained < _EXPLAINED or not (is_either_way or slopes[1] > 0):
        return False
    chance = _p_value(explained, len(terms) - 1, len(logs) - len(np.unique(series)) - int(rank))
    return (chance if is_either_way else chance / 2) < _FOLLOWING_LEVEL


def _within(series: Integers, *columns: Floats) -> list[Floats]:
    """Each column less its mean in each series."""
    sizes = np.maximum(np.bincount(series), 1)
    return [x - (np.bincount(series, x) / sizes)[series] for x in columns]


def _correlation(x: Floats, y: Floats) -> float:
    return float(x @ y / (np.sqrt((x @ x) * (y @ y)) or 1))


def _p_value(explained: float, terms: int, freedom: int) -> float:
    """That of the F test, from the share of the variance that so many terms explain."""
    from scipy.special import betainc

    return float(betainc(freedom / 2, terms / 2, max(1 - explained, 0))) if freedom > 0 else 1.0
