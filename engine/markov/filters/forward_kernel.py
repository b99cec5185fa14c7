"""The forward filter: the exact likelihood of counts, with its gradient.

A distribution has a column for each size: row 0 is its log probability, and the other rows are the
derivatives of that. Perfect counts are the case in which each count allows a single size.
"""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.jit import in_place, kernel, simd_entry_point
from engine.markov.uniformisation import end_of, fastest_rate, poisson_series, transpose, uniformise

# Uniformisation drops terms below exp(-575), so a probability below this may have lost some.
_LOG_SAFE = -450.0
# Roughly how many times more a step costs in logarithms. It only counts towards `most_work`.
_LOG_COST = 30


@simd_entry_point
def filter_counts(
    birth: Floats,
    death: Floats,
    gaps: Floats,
    lows: Integers,
    highs: Integers,
    offsets: Integers,
    emissions: Floats,
    repeats: Integers,
    counts_start: bool,
    is_backward: bool,
    reach: float,
    most_work: float,
) -> tuple[Floats, Floats]:
    """The log-likelihood with its derivatives, and the last distribution of each series in a row.

    Count i allows the sizes lows[i] to highs[i], and its log probability at each is in the columns
    of `emissions` from offsets[i]. A negative gap starts a new series, and there the emissions are
    the log weights of the initial size, whose total is a factor of the likelihood if
    `counts_start`. The factor of count i is taken repeats[i] times, which may be 0 if its size is
    known. The result is minus infinity if the work would exceed `most_work`.

    If `is_backward`, each series runs from its last count to its first. Its last distribution is
    then the likelihood of its size at the first count, divided by the total.
    """
    total, filtered, work = np.zeros(len(birth)), np.zeros((len(birth), 0)), 0.0
    columns, done = 0, 0
    for i in range(len(gaps)):
        columns += (highs[i] - lows[i] + 1) * (i + 1 == len(gaps) or gaps[i + 1] < 0)
    lasts = np.zeros((len(birth), columns))
    for i in range(len(gaps)):
        if gaps[i] < 0:
            done = _append(lasts, done, filtered)
        if not repeats[i]:
            filtered = np.zeros((len(birth), 1))
            continue
        emission = emissions[:, offsets[i] : offsets[i] + highs[i] - lows[i] + 1].copy()
        if gaps[i] < 0:
            increment, filtered = _normalise(emission), emission
            for c in range(len(total) if counts_start else 0):
                total[c] += increment[c]
            continue
        first, stop = min(lows[i - 1], lows[i]), max(highs[i - 1], highs[i]) + 1
        first, stop = _window(birth, death, first, stop, reach**2 * gaps[i])
        births, deaths, states = birth[:, first:stop], death[:, first:stop], stop - first
        cost = repeats[i] * (fastest_rate(births, deaths) * gaps[i] + states) * states
        work += cost
        if not work <= most_work:
            total[0] = -np.inf
            break
        distance = abs(lows[i] - lows[i - 1]) + max(filtered.shape[1], emission.shape[1]) // 2
        up, down, leaving, weights = uniformise(births, deaths, gaps[i], distance)
        if is_backward:
            transpose(up, down)
        source, target = lows[i - 1] - first + 1, lows[i] - first + 1
        later = _predict_and_update(filtered, source, up, down, leaving, weights, target, emission)
        increment = _normalise(later)
        if increment[0] < _LOG_SAFE and gaps[i] > 0:
            work += _LOG_COST * cost
            if work > most_work:
                total[0] = -np.inf
                break
            later = _predict_and_update_in_logs(
                filtered, source, up, down, leaving, weights, target, emission
            )
            increment = _normalise(later)
        for c in range(len(total)):
            total[c] += repeats[i] * increment[c]
        filtered = later
        if not total[0] > -np.inf:
            break
    if total[0] > -np.inf:
        _append(lasts, done, filtered)
    return total, lasts


@in_place
def _append(out: Floats, done: int, columns: Floats) -> int:
    for c in range(len(out)):
        for z in range(columns.shape[1]):
            out[c, done + z] = columns[c, z]
    return done + int(columns.shape[1])


@in_place
def _window(birth: Floats, death: Floats, first: int, stop: int, spread: float) -> tuple[int, int]:
    """Widen a range of sizes by as far as a path is likely to stray from it."""
    rate = max(birth[0, first] + death[0, first], birth[0, stop - 1] + death[0, stop - 1])
    margin = int(min(math.sqrt(spread * rate), 1e9)) + 7
    return max(first - margin, 0), min(stop + margin, birth.shape[1])


@kernel
def _predict_and_update(
    filtered: Floats,
    source: int,
    up: Floats,
    down: Floats,
    leaving: Floats,
    weights: Floats,
    target: int,
    emissions: Floats,
) -> Floats:
    now = np.zeros(up.shape)
    for z in range(filtered.shape[1]):
        now[0, source + z] = math.exp(filtered[0, z])
        for c in range(1, len(now)):
            now[c, source + z] = now[0, source + z] * filtered[c, z]
    out = emissions.copy()
    total = poisson_series(now, up, down, leaving, weights, target, target + out.shape[1])
    for z in range(out.shape[1]):
        probability = total[0, target + z]
        out[0, z] += math.log(probability) if probability > 0 else -np.inf
        for c in range(1, len(out)):
            out[c, z] += total[c, target + z] / probability if probability > 0 else 0.0
    return out


@kernel
def _predict_and_update_in_logs(
    filtered: Floats,
    source: int,
    up: Floats,
    down: Floats,
    leaving: Floats,
    weights: Floats,
    target: int,
    emissions: Floats,
) -> Floats:
    """`_predict_and_update` for a jump so unlikely that it underflows. It is much slower."""
    now, later, total = _log_zeros(up.shape), _log_zeros(up.shape), _log_zeros(emissions.shape)
    moves = (_log_move(up, 0.0), _log_move(leaving, 1.0), _log_move(down, 0.0))
    weight = np.zeros((len(up), 1))
    for z in range(filtered.shape[1]):
        _log_add_product(now, source + z, filtered, z, weight, 0)
    for step in range(len(weights)):
        weight[0, 0] = weights[step]
        for z in range(total.shape[1]):
            _log_add_product(total, z, now, target + z, weight, 0)
        for z in range(
            max(source - step - 1, 1), min(source + filtered.shape[1] + step + 1, end_of(up))
        ):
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
