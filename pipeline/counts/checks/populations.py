"""Whether columns of numbers side by side can all be taken for populations."""

import math
from collections import Counter

import numpy as np

from engine.arrays import Floats
from pipeline.counts.headings import numbered_stem
from pipeline.counts.table import Table

# Columns fall into two kinds if their sizes have a gap of this factor.
_SIZE_GAP = 4
# So they do if their changes over the whole study have a gap of this factor.
_CHANGE_GAP = 2.5
# A gap must also be so many times what Poisson noise would make.
_ERRORS = 3
_LEAST_CONSTANT_ROWS = 4


def odd_column(table: Table, columns: list[int], times: Floats) -> tuple[int, str] | None:
    """A column that is unlike the others, and how. Columns that are numbered alike are alike."""
    stems = [numbered_stem(table.names[i]) for i in columns]
    stem, most = (Counter(x for x in stems if x is not None).most_common(1) or [("", 0)])[0]
    if most == len(columns):
        return None
    if most > len(columns) / 2:
        odd = next(i for i, own in zip(columns, stems, strict=True) if own != stem)
        return odd, "is not named like the others"
    # A column of zeros has neither a size nor a trend.
    columns = [columns[i] for i in np.flatnonzero((table.numbers(columns) > 0).any(axis=0))]
    counts = table.numbers(columns)
    is_known = counts >= 0
    is_constant = np.nanmax(counts, axis=0) == np.nanmin(counts, axis=0)
    is_constant &= (counts > 0).sum(axis=0) >= _LEAST_CONSTANT_ROWS
    if is_constant.any() and not is_constant.all():
        return columns[is_constant.argmax()], "never changes"
    # A Poisson count's logarithm has a variance of one over the count.
    weights = np.where(is_known, counts + 0.5, 0)
    total, logs = weights.sum(axis=0), np.log(np.where(is_known, weights, 1))
    sizes = np.log(total / is_known.sum(axis=0))
    if (beyond := _beyond_gap(sizes, 1 / total, _SIZE_GAP)) is not None:
        return columns[beyond], "is of quite another size than the rest"
    scaled = (times / (np.ptp(times) or 1))[:, None]
    centred = scaled - (weights * scaled).sum(axis=0) / total
    information = np.maximum((weights * centred**2).sum(axis=0), 1e-9)
    changes = (weights * centred * logs).sum(axis=0) / information
    if (beyond := _beyond_gap(changes, 1 / information, _CHANGE_GAP)) is not None:
        return columns[beyond], "has quite another trend than the rest"
    return None


def _beyond_gap(logs: Floats, variances: Floats, factor: float) -> int | None:
    """If the values fall into two groups, the first of the smaller group, or else of the later."""
    order = np.argsort(logs)
    errors = np.sqrt(variances[order][1:] + variances[order][:-1])
    is_gap = np.diff(logs[order]) > np.maximum(math.log(factor), _ERRORS * errors)
    if not is_gap.any():
        return None
    groups = np.split(order, [is_gap.argmax() + 1])
    return int(min(groups, key=lambda group: (len(group), -group.min())).min())
