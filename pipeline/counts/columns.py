"""Which column is which."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from engine import InputError
from engine.errors import spelling
from pipeline.counts.cells import Cell, is_date, is_missing, is_number
from pipeline.counts.headings import COUNT, DERIVED, GUIDANCE_COLUMNS, SERIES, TIME, keyword
from pipeline.counts.table import Table

logger = logging.getLogger(__name__)


class Roles(NamedTuple):
    """The positions of the columns of times, of counts, and of the names of series.

    Each count column is a series. Several columns of names together name one series.
    """

    time: int
    counts: list[int]
    series: list[int]


def assign_roles(
    table: Table, file: str, time: str | None, count: str | None, series: str | None
) -> Roles:
    """Tell the columns apart by the names given, or else by usual names and by their contents."""
    names, rows = table
    words = [keyword(name) for name in names]
    named = (i for i, name in enumerate(names) if name)
    used = [i for i in named if any(not is_missing(row.cells[i]) for row in rows)]

    def ask(role: str, among: list[int]) -> InputError:
        listed = ", ".join(names[i] for i in among or used)
        return InputError(
            f"{file}: it is not clear which column holds the {role}. Add --{role}-column with one "
            f"of {listed}."
        )

    def candidates(given: str | None, usual: set[str]) -> list[int]:
        if given is None:
            return [i for i in used if words[i] in usual]
        if given.isdigit() and given not in names and 0 < int(given) <= len(names):
            return [int(given) - 1]
        name = spelling(given, filter(None, names), f"column of {file}:")
        return [i for i, other in enumerate(names) if other == name]

    def mostly(test: Callable[[Cell], bool], i: int) -> bool:
        cells = [row.cells[i] for row in rows if not is_missing(row.cells[i])]
        return 2 * sum(map(test, cells)) >= len(cells) > 0

    times = candidates(time, TIME) or [i for i in used if mostly(is_date, i)]
    if len(times) != 1:
        raise ask("time", times)
    labels = [i for i in candidates(series, SERIES) if i not in times]
    numeric = [i for i in used if i not in times + labels and mostly(is_number, i)]
    counts = candidates(count, {"count"}) or [i for i in candidates(None, COUNT) if i in numeric]
    if len(counts) > 1 or not (counts or numeric) or (labels and not counts and len(numeric) > 1):
        raise ask("count", counts or numeric)
    if count is None and counts and words[counts[0]] != "count" and len(numeric) > 1:
        raise ask("count", numeric)
    counts = counts or numeric
    if len(counts) > 1 and any(words[i] in DERIVED for i in counts):
        raise ask("count", counts)
    others = [i for i in used if i not in times + counts + labels and words[i] != "size"]
    repeats = len({row.cells[times[0]] for row in rows}) < len(rows)
    levels = {i: len({row.cells[i] for row in rows}) for i in others}
    if not labels and repeats and (varying := [i for i in others if levels[i] > 1]):
        raise ask("series", varying)
    for i in others:
        if 1 < levels[i] <= len(rows) / 2 and i not in numeric and words[i] not in GUIDANCE_COLUMNS:
            advice = "If it tells populations apart, add --series-column."
            logger.warning("%s: column %r is ignored. %s", file, names[i], advice)
    if len(counts) > 1:
        listed = ", ".join(names[i] for i in counts[:8])
        logger.info("%s: each of the columns %s is taken as a population's counts.", file, listed)
    return Roles(times[0], counts, labels)
