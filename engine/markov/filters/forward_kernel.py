"""The forward filter: the exact likelihood of counts, with its gradient.

A distribution has a column for each size: row 0 is its log probability, and the other rows are the
derivatives of that. Perfect counts are the case in which each count allows a single size.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import in_place, kernel, simd_entry_point
from popdesign.engine.markov.uniformisation import (
    Chain,
    end_of,
    fastest_rate,
    poisson_series,
    transpose,
    uniformise,
)

_LOG_SAFE = -450.0  # Uniformisation drops terms below exp(-575), which may matter below this.
_LOG_COST = 30  # A step in logarithms counts so many times towards `most_work`.


@simd_entry_point
def filter_counts(
    birth: Floats,
    death: Floats,
    bounds: Integers,
    segments: Integers,
    lengths: Floats,
    lows: Integers,
    highs: Integers,
    offsets: Integers,
    added: Integers,
    emissions: Floats,
    repeats: Integers,
    counts_start: bool,
    is_backward: bool,
    reach: float,
    most_work: float,
) -> tuple[Floats, Floats]:
    """The log-likelihood with its derivatives, and the last distribution of each series in a row.

    The rates are over [segment, derivative, size]. The gap before count i has the pieces from
    bounds[i] up to bounds[i + 1], each with a segment and a length. The count allows the sizes
    lows[i] to highs[i], and its log probability at each is in the columns of `emissions` from
    offsets[i]. Those sizes include added[i] that were just released. A negative length starts a new
    series, and there the emissions are the log weights of the initial size, whose total is a factor
    of the likelihood if `counts_start`. The factor of count i is taken repeats[i] times, which may
    be 0 if its size is known. The result is minus infinity if the work would exceed `most_work`.

    If `is_backward`, each series runs from its last count to its first. Its last distribution is
    then the likelihood of its size at the first count, divided by the total.
    """
    rows, entries = birth.shape[1], len(lows)
    total, filtered, work = np.zeros(rows), np.zeros((rows, 0)), 0.0
    columns, done = 0, 0
    for i in range(entries):
        columns += (highs[i] - lows[i] + 1) * (i + 1 == entries or lengths[bounds[i + 1]] < 0)
    lasts = np.zeros((rows, columns))
    for i in range(entries):
        during, times = segments[bounds[i] : bounds[i + 1]], lengths[bounds[i] : bounds[i + 1]]
        if times[0] < 0:
            done = _append(lasts, done, filtered)
        if not repeats[i]:
            filtered = np.zeros((rows, 1))
            continue
        emission = emissions[:, offsets[i] : offsets[i] + highs[i] - lows[i] + 1].copy()
        if times[0] < 0:
            increment, filtered = _normalise(emission), emission
            for c in range(rows if counts_start else 0):
                total[c] += increment[c]
            continue
        leaving, arriving = (added[i - 1], 0) if is_backward else (0, added[i])
        ends = (
            lows[i - 1] - leaving,
            highs[i - 1] - leaving,
            lows[i] - arriving,
            highs[i] - arriving,
        )
        first, stop = _window(birth, death, during, times, ends, is_backward, reach)
        cost, states = 0.0, stop - first
        for j in range(len(times)):
            fastest = fastest_rate(birth[during[j], :, first:stop], death[during[j], :, first:stop])
            cost += repeats[i] * (fastest * times[j] + states) * states
        distance = abs(ends[2] - ends[0]) + max(filtered.shape[1], emission.shape[1]) // 2
        later, increment = filtered, total
        for in_logs in range(2):
            work += cost * (_LOG_COST if in_logs else 1)
            if not work <= most_work:
                total[0] = -np.inf
                return total, lasts
            later, source = filtered, ends[0] - first + 1
            for j in range(len(times)):
                births, deaths = birth[during[j], :, first:stop], death[during[j], :, first:stop]
                steps = distance if len(times) == 1 else states
                chain = uniformise(births, deaths, times[j], steps)
                if is_backward:
                    transpose(chain[0], chain[1])
                target, seen = ends[2] - first + 1, emission
                if j + 1 < len(times):  # nothing is seen at a change
                    target, seen = 1, np.zeros((rows, states))
                if in_logs:
                    later = _step_in_logs(later, source, chain, target, seen)
                else:
                    later = _step(later, source, chain, target, seen)
                source = target
            increment = _normalise(later)
            if not (increment[0] < _LOG_SAFE and times[0] > 0):
                break
        for c in range(rows):
            total[c] += repeats[i] * increment[c]
        filtered = later
        if not total[0] > -np.inf:
            return total, lasts
    _append(lasts, done, filtered)
    return total, lasts


@in_place
def _append(out: Floats, done: int, columns: Floats) -> int:
    for c in range(len(out)):
        for z in range(columns.shape[1]):
            out[c, done + z] = columns[c, z]
    return done + int(columns.shape[1])


@in_place
def _window(
    birth: Floats,
    death: Floats,
    segments: Integers,
    times: Floats,
    ends: tuple[int, int, int, int],
    is_backward: bool,
    reach: float,
) -> tuple[int, int]:
    """The sizes that paths visit, from the least and the greatest at the two ends of a gap.

    Where the rates change, the mean path may turn outside those. Paths also stray from it.
    """
    low, high = ends[0], ends[1]
    first, last, spread = min(low, ends[2]), max(high, ends[3]), 0.0
    for j in range(len(times) - 1):
        low = _drifted(birth[segments[j]], death[segments[j]], low, times[j], is_backward)
        high = _drifted(birth[segments[j]], death[segments[j]], high, times[j], is_backward)
        first, last = min(first, low), max(last, high)
    for j in range(len(times)):
        s = segments[j]
        rate = max(birth[s, 0, first] + death[s, 0, first], birth[s, 0, last] + death[s, 0, last])
        spread += reach**2 * times[j] * rate
    margin = int(min(math.sqrt(spread), 1e9)) + 7
    return max(first - margin, 0), min(last + 1 + margin, birth.shape[2])


@in_place
def _drifted(birth: Floats, death: Floats, size: int, time: float, is_backward: bool) -> int:
    """Follow the mean path from size to size, up to an equilibrium or the end of the table."""
    sign = 1 if birth[0, size] > death[0, size] else -1
    step = -sign if is_backward else sign
    while 0 <= size + step < birth.shape[1]:
        speed = sign * (birth[0, size] - death[0, size])
        if speed * time < 1:
            break
        size, time = size + step, time - 1 / speed
    return size


@kernel
def _step(filtered: Floats, source: int, chain: Chain, target: int, emissions: Floats) -> Floats:
    """Predict over one piece of a gap, and weigh the result by the emissions."""
    now = np.zeros(chain[0].shape)
    for z in range(filtered.shape[1]):
        now[0, source + z] = math.exp(filtered[0, z])
        for c in range(1, len(now)):
            now[c, source + z] = now[0, source + z] * filtered[c, z]
    out = emissions.copy()
    total = poisson_series(now, chain, target, target + out.shape[1])
    for z in range(out.shape[1]):
        probability = total[0, target + z]
        out[0, z] += math.log(probability) if probability > 0 else -np.inf
        for c in range(1, len(out)):
            out[c, z] += total[c, target + z] / probability if probability > 0 else 0.0
    return out


@kernel
def _step_in_logs(
    filtered: Floats, source: int, chain: Chain, target: int, emissions: Floats
) -> Floats:
    """`_step` for a jump so unlikely that it underflows. It is much slower."""
    up, down, leaving, weights = chain
    now, later, total = _log_zeros(up.shape), _log_zeros(up.shape), _log_zeros(emissions.shape)
    moves = (_log_move(up, 0.0), _log_move(leaving, 1.0), _log_move(down, 0.0))
    weight = np.zeros((len(up), 1))
    for z in range(filtered.shape[1]):
        _log_add_product(now, source + z, filtered, z, weight, 0)
    for step in range(len(weights)):
        weight[0, 0] = weights[step]
        for z in range(total.shape[1]):
            _log_add_product(total, z, now, target + z, weight, 0)
        stop = min(source + filtered.shape[1] + step + 1, end_of(up))
        for z in range(max(source - step - 1, 1), stop):
            later[0, z] = -np.inf
            for side in range(3):
                _log_add_product(later, z, now, z + side - 1, moves[side], z + side - 1)
        now, later = later, now
    for c in range(len(total)):
        for z in range(total.shape[1]):
            total[c, z] += emissions[c, z]
    return total


@kernel
def _log_zeros(shape: tuple[int, ...]) -> Floats:
    out = np.zeros(shape)
    for z in range(shape[1]):
        out[0, z] = -np.inf
    return out


@kernel
def _log_move(move: Floats, staying: float) -> Floats:
    """The log probability of a move, or if `staying` of its complement, with its derivatives."""
    out = _log_zeros(move.shape)
    for z in range(out.shape[1]):
        probability = 1 - move[0, z] if staying else move[0, z]
        if probability > 0:
            out[0, z] = math.log(probability)
            for c in range(1, len(out)):
                out[c, z] = (-move[c, z] if staying else move[c, z]) / probability
    return out


@in_place
def _log_add_product(out: Floats, at: int, left: Floats, i: int, right: Floats, j: int) -> None:
    """out[at] += left[i] × right[j], all in logs."""
    term, current = left[0, i] + right[0, j], out[0, at]
    if term > current - 40:  # exp(-40) is below the rounding error
        out[0, at] = max(term, current) + math.log1p(math.exp(-abs(term - current)))
        fraction = math.exp(term - out[0, at])
        for c in range(1, len(out)):
            out[c, at] += fraction * (left[c, i] + right[c, j] - out[c, at])


@kernel
def _normalise(filtered: Floats) -> Floats:
    """Normalise in place, and return the log of the former total, with its derivatives."""
    total, one = _log_zeros((len(filtered), 1)), np.zeros((len(filtered), 1))
    for z in range(filtered.shape[1]):
        _log_add_product(total, 0, filtered, z, one, 0)
    for c in range(len(filtered)):
        for z in range(filtered.shape[1]):
            filtered[c, z] -= total[c, 0]
    return total[:, 0]
