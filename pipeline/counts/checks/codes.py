"""Numbers that stand for a missed visit, such as 999. They are known by how they stand out."""

import math

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.counts.entries import Entries
from popdesign.pipeline.counts.table import Mask

NO_CODES = "none"
_STEPS = 3  # a count stands out if it lies beyond both its neighbours by so many usual steps
_FACTOR = 1.5  # and by this factor; counts whose usual step is larger can have honest zeros
_GLARING = 5  # any number is suspected if it lies above them by so many steps, and by this factor
_CHANCE = 0.01  # a code is suspected if outliers would fall on one number with a chance below this
_LEAST_BESIDE_ZERO = 20  # a zero stands out only between counts of at least this


def ask_of_codes(counted: Entries) -> None:
    """Refuse counts among which one seems to be a code. They are sorted by series and by time."""
    if (found := find_code(counted.series, counted.times, counted.counts)) is None:
        return
    code = counted.counts[found]
    times = np.count_nonzero(counted.counts == code)
    raise counted.error(
        f"the count {code:.15g} stands out from those beside it"
        f"{f', and occurs {times} times' if times > 1 else ''}. If it stands for a missed visit, "
        f"add --missing {code:.15g}. If it is a true count, add --missing {NO_CODES}.",
        found,
    )


def find_code(series: Integers, times: Floats, counts: Floats) -> int | None:
    """The position of a count that seems to be a code.

    A code is far above the counts beside it. If it stands out less, it is all nines, or one of the
    largest numbers and repeated, or 0. The lesser peaks of true counts seldom fall on these.
    """
    if not counts.any():
        return None
    logs, nines = np.log1p(counts), [10.0**digits - 1 for digits in range(9, 1, -1)]
    sides, intervals = _neighbours(series, logs, counts > 0), _intervals(series, times)
    # The highest peak may be one count, or a run of them.
    peaks = [counts[np.nan_to_num(logs - side(*sides)).argmax()] for side in (np.fmax, np.fmin)]
    for value in dict.fromkeys([*nines, *np.unique(counts)[-2:].tolist(), *peaks, 0.0]):
        is_value = counts == value
        if not is_value.any() or is_value.all():
            continue
        before, after = _neighbours(series, logs, ~is_value)
        # Runs of zeros say nothing of how far counts move.
        steps = np.abs(logs - before)[~is_value & (logs + before > 0)]
        step = float(np.median(steps)) if len(steps) else 0.0
        low, high = np.fmin(before, after), np.fmax(before, after)
        # A series may hold nothing else.
        is_alone = is_value & np.isnan(high)
        if value in nines and np.bincount(series, is_alone).max() > 2:
            return int(is_alone.argmax())
        if value > 0 and len(steps):
            is_coded = is_value & _are_glaring(series, logs, ~is_value, step * intervals)
            if 2 * is_coded.sum() >= is_value.sum():
                return int(is_coded.argmax())
        is_outlier = _are_outliers(logs, low, high, step * intervals if value == 0 else step)
        is_coded, others = is_outlier & is_value, counts[is_outlier & ~is_value]
        if value == 0:
            is_coded &= low >= math.log1p(_LEAST_BESIDE_ZERO)
            is_code = 0 < step < math.log(_FACTOR) and not (others < _LEAST_BESIDE_ZERO).any()
        elif value in nines:
            is_code = len(steps) > 0 and _chance(value, int(is_coded.sum()), others) < _CHANCE
        else:
            # Series may well share their start, and an estimate may be carried on for years.
            is_coded &= np.diff(series, prepend=-1) == 0
            hits = int(np.sum(is_coded[1:] & ~is_value[:-1]))
            # Any number could have been the first peak.
            is_code = (len(others) + hits) * _chance(value, hits - 1, others) < _CHANCE
        if is_code and 2 * is_coded.sum() >= np.sum(is_value & ~is_alone) > 0:
            return int(is_coded.argmax())
    return None


def _intervals(series: Integers, times: Floats) -> Floats:
    """The time from each count to the nearest other, in usual intervals, and at least 1."""
    gaps = np.diff(times)[(np.diff(series) == 0) & (np.diff(times) > 0)]
    before, after = _neighbours(series, times, np.ones(len(times), bool))
    nearest = np.fmin(times - before, after - times)
    return np.asarray(np.fmax(nearest / (np.median(gaps) if len(gaps) else 1), 1))


def _neighbours(series: Integers, values: Floats, is_usable: Mask) -> list[Floats]:
    """The nearest usable values before and after each in its series, or NaN."""
    usable, passed, sides = np.flatnonzero(is_usable), np.cumsum(is_usable), []
    for side in (passed - 1 - is_usable, passed):
        near = usable[side.clip(0, len(usable) - 1)]
        is_near = (side >= 0) & (side < len(usable)) & (series[near] == series)
        sides.append(np.where(is_near, values[near], np.nan))
    return sides


def _are_glaring(series: Integers, logs: Floats, is_usable: Mask, steps: Floats) -> Mask:
    """Which are far above their nearest usable counts other than 0, or else above all of those."""
    is_usable = is_usable & (logs > 0)
    high = np.nan_to_num(np.fmax(*_neighbours(series, logs, is_usable)), nan=logs[is_usable].max())
    least = np.maximum(_GLARING * np.maximum(steps, np.exp(-high / 2)), math.log(_GLARING))
    return np.asarray(logs - high > least)


def _are_outliers(logs: Floats, low: Floats, high: Floats, step: Floats | float) -> Mask:
    is_above = logs > high
    # A small count scatters at least as a Poisson one does.
    scatter = np.maximum(step, np.exp(-np.where(is_above, high, low) / 2))
    least = np.maximum(_STEPS * scatter, math.log(_FACTOR))
    return np.asarray(np.where(is_above, logs - high, low - logs) > least)


def _chance(value: float, hits: int, others: Floats) -> float:
    """The chance that so many outliers fall on this number, where others lie near it."""
    if hits < 1:
        return 1.0
    near = np.count_nonzero((others > value / 2) & (others < 2 * value))
    # Flocks are estimated in round numbers, so these come up more often.
    expected = (near + 1) * math.gcd(int(value), 10**9) / (1.5 * value)
    return math.exp(min(hits * math.log(expected) - math.lgamma(hits + 1), 0))
