"""Moving a distribution over sizes, and its derivatives, forward in time.

With L above every state's total rate, exp(Q t) is the mean of (I + Q / L)^j over
j ~ Poisson(L t). Every term is positive, so nothing cancels. Row 0 of each array holds values,
and the other rows their derivatives in the unknowns. Mass that leaves the states given is lost.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.jit import in_place, inline, kernel, shared, simd_entry_point
from popdesign.engine.compiled.simd import LANES, iota, load, store, where_above

# Smaller numbers are dropped before they become subnormal, which would make arithmetic slow.
_NEGLIGIBLE = 1e-250
_LOG_NEGLIGIBLE = math.log(_NEGLIGIBLE)
_LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in range(512)])

Chain = tuple[Floats, Floats, Floats, Floats]  # as `uniformise` gives it


@simd_entry_point
def propagate(
    starts: Floats, birth: Floats, death: Floats, time: float, extra_steps: int
) -> Floats:
    """Each of the distributions `starts[i]` after `time`."""
    ends = np.empty(starts.shape)
    chain = uniformise(birth, death, time, extra_steps)
    for i in range(len(starts)):
        _copy_out(poisson_series(padded(starts[i], 1.0), chain, 1, end_of(chain[0])), ends[i])
    return ends


@kernel
def uniformise(birth: Floats, death: Floats, time: float, extra_steps: int) -> Chain:
    """The padded chances of a step up, down and either way, and the log weight of each step count.

    Poisson terms are kept to 1e-17 of the whole. States far out in a tail need `extra_steps`
    more, about as many as their distance, to be right in relative terms.
    """
    fastest = max(fastest_rate(birth, death), 1e-3 / max(time, 1e-100))
    fastest *= 1.02  # keeps the probability of staying above 0, so that it has a logarithm
    mean = fastest * time
    weights = np.zeros(int(mean + 9 * math.sqrt(mean)) + 12 + extra_steps if time else 1)
    log_mean = math.log(mean)
    for j in range(len(weights) if time else 0):
        log_factorial = _LOG_FACTORIALS[j] if j < len(_LOG_FACTORIALS) else math.lgamma(j + 1)
        weights[j] = j * log_mean - mean - log_factorial
    up, down = padded(birth, 1 / fastest), padded(death, 1 / fastest)
    leaving = np.empty(up.shape)
    for c in range(up.shape[0]):
        for z in range(up.shape[1]):
            leaving[c, z] = up[c, z] + down[c, z]
    return up, down, leaving, weights


@in_place
def transpose(up: Floats, down: Floats) -> None:
    """Change the steps in place, so that they carry a likelihood back in time."""
    for c in range(up.shape[0]):
        for z in range(end_of(up)):
            up[c, z], down[c, z + 1] = down[c, z + 1], up[c, z]


@in_place
def fastest_rate(birth: Floats, death: Floats) -> float:
    """The largest total rate of any state."""
    fastest = 0.0
    for z in range(birth.shape[1]):
        fastest = max(fastest, birth[0, z] + death[0, z])
    return fastest


@kernel
def poisson_series(now: Floats, chain: Chain, first: int, stop: int) -> Floats:
    """The weighted sum over numbers of steps, from a padded start, which is overwritten.

    Only its columns from `first` up to `stop` are right.
    """
    total = np.zeros(now.shape)
    _sum_steps(now, np.zeros(now.shape), chain, first, stop, total)
    return total


@shared
def _sum_steps(
    now: Floats, later: Floats, chain: Chain, first: int, stop: int, total: Floats
) -> None:
    up, down, leaving, log_weights = chain
    low, high = 1, end_of(now)
    for step in range(len(log_weights)):
        while low < high - 1 and _is_empty(now, low):
            _clear(now, later, low)
            low += 1
        while low < high - 1 and _is_empty(now, high - 1):
            high -= 1
            _clear(now, later, high)
        if log_weights[step] > _LOG_NEGLIGIBLE:
            weight = math.exp(log_weights[step])
            for z in range(max(low, first), min(high, stop), LANES):
                for at in range(z, now.size, now.shape[1]):
                    store(total, at, load(total, at) + weight * load(now, at))
        # Mass further off than this cannot reach the columns that are wanted in the steps left.
        reach = len(log_weights) - step - 1
        low, high = max(low - 1, 1, first - reach), min(high + 1, end_of(now), stop + reach)
        _step(now, later, up, down, leaving, low, high)
        now, later = later, now


@inline
def _step(
    now: Floats, later: Floats, up: Floats, down: Floats, leaving: Floats, low: int, high: int
) -> None:
    """later = now (I + Q / L)."""
    for z in range(low, high, LANES):
        below, here, above = load(now, z - 1), load(now, z), load(now, z + 1)
        rising, falling = load(up, z - 1), load(down, z + 1)
        staying, inside = 1 - load(leaving, z), high - z - iota()
        store(later, z, where_above(inside, 0, below * rising + above * falling + here * staying))
        for at in range(z + now.shape[1], now.size, now.shape[1]):
            own, left = load(now, at), load(leaving, at)
            moved = load(now, at - 1) * rising + load(now, at + 1) * falling + own * staying
            changed = below * load(up, at - 1) + above * load(down, at + 1) - here * left
            store(later, at, where_above(inside, 0, moved + changed))


@inline
def _clear(now: Floats, later: Floats, z: int) -> None:
    for c in range(len(now)):
        now[c, z] = later[c, z] = 0.0


@inline
def _is_empty(jets: Floats, z: int) -> bool:
    c = 0
    while c < len(jets) and abs(jets[c, z]) < _NEGLIGIBLE:
        c += 1
    return c == len(jets)


@kernel
def padded(rows: Floats, factor: float) -> Floats:
    """The rows times a factor, with a column of zeros before them and a SIMD vector after."""
    out = np.zeros((rows.shape[0], 1 + rows.shape[1] + LANES))
    for c in range(rows.shape[0]):
        for z in range(rows.shape[1]):
            out[c, z + 1] = factor * rows[c, z]
    return out


@inline
def end_of(rows: Floats) -> int:
    """The column after the last state of `padded` rows."""
    return int(rows.shape[1] - LANES)


@in_place
def _copy_out(padded: Floats, out: Floats) -> None:
    for c in range(out.shape[0]):
        for z in range(out.shape[1]):
            out[c, z] = padded[c, z + 1]
