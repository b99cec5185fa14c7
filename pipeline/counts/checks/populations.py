"""Whether columns of numbers side by side can all be taken for populations.

Their numbers cannot tell `birds,nets` from `north,south`, so the file itself must show it.
"""

import re
from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from pipeline.counts.headings import are_numbered_alike
from pipeline.counts.table import Table

# Live and dead cells are totalled too. So totalled columns may differ in size by this factor,
_SIZES = 4
# and by this one in their change from the first half of the study to the second.
_CHANGES = 1.6
# Of two columns with this correlation, one may follow from the other.
_CORRELATION = 0.8


def are_populations(
    table: Table, columns: list[int], summed: Iterable[list[int]], times: Floats
) -> bool:
    """Whether the columns are numbered alike, or are totalled alike and look alike.

    `summed` has the parts of each column of totals.
    """
    if are_numbered_alike(table.names[i] for i in columns):
        return not _are_quantiles(table, columns)
    # A row of totals does not show that a third column is no mean or rough sum of the others.
    is_pair = len(columns) == 2
    if not ((is_pair and table.had_totals) or any({*columns} <= {*parts} for parts in summed)):
        return False
    counts, is_late = table.numbers(columns), times > np.median(times)
    is_known = counts >= 0
    if is_pair:
        both = counts[is_known.all(axis=1)]
        x, y = (both - both.sum(axis=0) / max(len(both), 1)).T
        if x @ y >= _CORRELATION * np.sqrt((x @ x) * (y @ y)):
            return False
    early, late = (
        np.log1p(counts[half].sum(0, where=is_known[half]) / is_known[half].sum(0).clip(1))
        for half in (~is_late, is_late)
    )
    sizes = np.logaddexp(early, late)
    return bool(np.ptp(sizes) < np.log(_SIZES) and np.ptp(late - early) < np.log(_CHANGES))


def _are_quantiles(table: Table, columns: list[int]) -> bool:
    """Whether the headings' numbers lie far apart, and every row is in their order."""
    found = [re.search(r"\d+", table.names[i]) for i in columns]
    levels = np.array([float(number[0]) if number else 0 for number in found])
    steps = np.diff(table.numbers(columns)[:, levels.argsort()])
    return bool(np.diff(np.sort(levels)).min() > 2 and not (steps < 0).any())
