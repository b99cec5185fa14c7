"""The forward filter: the exact likelihood of counts, with its gradient.

A belief has a column for each size: row 0 is the log of its chance, and the other rows are that
log's derivatives. Perfect counts are the case in which each count allows a single size.
"""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.jit import entry_point, kernel
from engine.markov.uniformisation import poisson_series, uniformise

# Below this, plain arithmetic has begun to lose terms to underflow.
_LOG_SAFE = -450.0
_LOG_COST = 30


@entry_point
def filter_counts(
    birth: Floats,
    death: Floats,
    gaps: Floats,
    lows: Integers,
    bounds: Integers,
    seen: Floats,
    reach: float,
    most_work: float,
) -> tuple[Floats, Floats]:
    """The log-likelihood with its derivatives, and the belief after the last count.

    Count i allows the sizes from lows[i], and seen[:, bounds[i]:bounds[i + 1]] is the log of its
    chance at each. A negative gap starts a new series, whose first count is conditioned on. The
    likelihood is minus infinity if the work would exceed `most_work`.
    """
    total, belief, work = np.zeros(len(birth)), np.zeros((len(birth), 1)), 0.0
    for i in range(len(gaps)):
        weighed = seen[:, bounds[i] : bounds[i + 1]].copy()
        if gaps[i] < 0:
            _normalise(weighed)
            belief = weighed
            continue
        first, stop = _window(
            birth,
            death,
            lows[i - 1],
            belief.shape[1],
            lows[i],
            weighed.shape[1],
            reach**2 * gaps[i],
        )
        cost = _steps(birth, death, first, stop, gaps[i]) * (stop - first)
        work += cost
        if not work <= most_work:
            total[0] = -np.inf
            break
        distance = abs(lows[i] - lows[i - 1]) + max(belief.shape[1], weighed.shape[1]) // 2
        up, down, weights = uniformise(
            birth[:, first:stop], death[:, first:stop], gaps[i], distance
        )
        source, target = lows[i - 1] - first + 1, lows[i] - first + 1
        later = _moved(belief, source, up, down, weights, target, weighed)
        gained = _normalise(later)
        if gained[0] < _LOG_SAFE and gaps[i] > 0:
            work += _LOG_COST * cost
            if work > most_work:
                total[0] = -np.inf
                break
            later = _moved_in_logs(belief, source, up, down, weights, target, weighed)
            gained = _normalise(later)
        for c in range(len(total)):
            total[c] += gained[c]
        belief = later
        if not total[0] > -np.inf:
            break
    return total, belief


@kernel
def _window(
    birth: Floats, death: Floats, low: int, size: int, next_low: int, next_size: int, spread: float
) -> tuple[int, int]:
    """Both counts' sizes, and as far beyond as a path between them is likely to stray."""
    first, stop = min(low, next_low), max(low + size, next_low + next_size)
    rate = max(birth[0, first] + death[0, first], birth[0, stop - 1] + death[0, stop - 1])
    margin = int(min(math.sqrt(spread * rate), 1e9)) + 7
    return max(first - margin, 0), min(stop + margin, birth.shape[1])


@kernel
def _steps(birth: Floats, death: Floats, first: int, stop: int, gap: float) -> float:
    fastest = 0.0
    for z in range(first, stop):
        fastest = max(fastest, birth[0, z] + death[0, z])
    return fastest * gap + stop - first


@kernel
def _moved(
    belief: Floats,
    source: int,
    up: Floats,
    down: Floats,
    weights: Floats,
    target: int,
    seen: Floats,
) -> Floats:
    now = np.zeros(up.shape)
    for z in range(belief.shape[1]):
        now[0, source + z] = math.exp(belief[0, z])
        for c in range(1, len(now)):
            now[c, source + z] = now[0, source + z] * belief[c, z]
    total, out = poisson_series(now, up, down, weights), seen.copy()
    for z in range(out.shape[1]):
        chance = total[0, target + z]
        out[0, z] += math.log(chance) if chance > 0 else -np.inf
        for c in range(1, len(out)):
            out[c, z] += total[c, target + z] / chance if chance > 0 else 0.0
    return out


@kernel
def _moved_in_logs(
    belief: Floats,
    source: int,
    up: Floats,
    down: Floats,
    weights: Floats,
    target: int,
    seen: Floats,
) -> Floats:
    """`_moved` for a jump so unlikely that it underflows. Many times slower."""
    now, later, total = _nothing(up.shape), _nothing(up.shape), _nothing(seen.shape)
    moves = (_in_logs(up, up, 0.0), _in_logs(up, down, 1.0), _in_logs(down, down, 0.0))
    weight = np.zeros((len(up), 1))
    for z in range(belief.shape[1]):
        _add(now, source + z, belief, z, weight, 0)
    for step in range(len(weights)):
        weight[0, 0] = weights[step]
        for z in range(total.shape[1]):
            _add(total, z, now, target + z, weight, 0)
        for z in range(
            max(source - step - 1, 1), min(source + belief.shape[1] + step + 1, up.shape[1] - 1)
        ):
            later[0, z] = -np.inf
            for side in range(3):
                _add(later, z, now, z + side - 1, moves[side], z + side - 1)
        now, later = later, now
    for c in range(len(total)):
        for z in range(total.shape[1]):
            total[c, z] += seen[c, z]
    return total


@kernel
def _nothing(shape: tuple[int, ...]) -> Floats:
    out = np.zeros(shape)
    for z in range(shape[1]):
        out[0, z] = -np.inf
    return out


@kernel
def _in_logs(first: Floats, second: Floats, staying: float) -> Floats:
    """The log chance of a move, with its derivatives; or of making neither of two."""
    out = _nothing(first.shape)
    for z in range(out.shape[1]):
        chance = 1 - first[0, z] - second[0, z] if staying else first[0, z]
        if chance > 0:
            out[0, z] = math.log(chance)
            for c in range(1, len(out)):
                out[c, z] = (-first[c, z] - second[c, z] if staying else first[c, z]) / chance
    return out


@kernel
def _add(out: Floats, at: int, left: Floats, i: int, right: Floats, j: int) -> None:
    """out[at] += left[i] × right[j], all in logs."""
    term, held = left[0, i] + right[0, j], out[0, at]
    if term > held - 40:
        out[0, at] = max(term, held) + math.log1p(math.exp(-abs(term - held)))
        share = math.exp(term - out[0, at])
        for c in range(1, len(out)):
            out[c, at] += share * (left[c, i] + right[c, j] - out[c, at])


@kernel
def _normalise(belief: Floats) -> Floats:
    """Returns the log of what the chances added up to, with its derivatives."""
    total, one = _nothing((len(belief), 1)), np.zeros((len(belief), 1))
    for z in range(belief.shape[1]):
        _add(total, 0, belief, z, one, 0)
    for c in range(len(belief)):
        for z in range(belief.shape[1]):
            belief[c, z] -= total[c, 0]
    return total.ravel()
