"""Moving a distribution over sizes, and its derivatives, forward in time.

With L above every state's total rate, exp(Q t) is the mean of (I + Q / L)^j over
j ~ Poisson(L t). Every term is positive, so nothing cancels. Row 0 of each array holds values,
and the other rows their derivatives in the unknowns. Mass that leaves the states given is lost.
"""

import math

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import entry_point, kernel

# Smaller numbers are dropped before they become subnormal, which would make arithmetic slow.
_NEGLIGIBLE = 1e-250


@entry_point
def propagate(
    starts: Floats, birth: Floats, death: Floats, time: float, extra_steps: int
) -> Floats:
    """Each of the distributions `starts[i]` after `time`."""
    ends = np.empty(starts.shape)
    up, down, weights = uniformise(birth, death, time, extra_steps)
    for i in range(len(starts)):
        _copy_out(poisson_series(padded(starts[i], 1.0), up, down, weights), ends[i])
    return ends


@kernel
def uniformise(
    birth: Floats, death: Floats, time: float, extra_steps: int
) -> tuple[Floats, Floats, Floats]:
    """The padded probabilities of a step up and down, and the log weight of each step count.

    Poisson terms are kept to 1e-17 of the whole. States far out in a tail need `extra_steps`
    more, about as many as their distance, to be right in relative terms.
    """
    fastest = max(fastest_rate(birth, death), 1e-3 / max(time, 1e-100))
    fastest *= 1.02  # keeps the probability of staying above 0, so that it has a logarithm
    mean = fastest * time
    weights = np.zeros(int(mean + 9 * math.sqrt(mean)) + 12 + extra_steps if time else 1)
    for j in range(len(weights) if time else 0):
        weights[j] = j * math.log(mean) - mean - math.lgamma(j + 1)
    return padded(birth, 1 / fastest), padded(death, 1 / fastest), weights


@kernel
def fastest_rate(birth: Floats, death: Floats) -> float:
    """The largest total rate of any state."""
    fastest = 0.0
    for z in range(birth.shape[1]):
        fastest = max(fastest, birth[0, z] + death[0, z])
    return fastest


@kernel
def poisson_series(now: Floats, up: Floats, down: Floats, log_weights: Floats) -> Floats:
    """The weighted sum over numbers of steps, from a padded start, which is overwritten."""
    total, later, size = np.zeros(now.shape), np.zeros(now.shape), now.shape[1] - 2
    low, high = 1, size + 1
    for log_weight in log_weights:
        weight = math.exp(log_weight)
        while low < high - 1 and _is_empty(now, low):
            _clear(now, later, low)
            low += 1
        while low < high - 1 and _is_empty(now, high - 1):
            high -= 1
            _clear(now, later, high)
        low, high = max(low - 1, 1), min(high + 1, size + 1)
        _step(now, later, total, weight if weight > _NEGLIGIBLE else 0.0, up, down, low, high)
        now, later = later, now
    return total


@kernel
def _step(
    now: Floats,
    later: Floats,
    total: Floats,
    weight: float,
    up: Floats,
    down: Floats,
    low: int,
    high: int,
) -> None:
    """later = now (I + Q / L), and total += weight now."""
    one = np.uint64(1)
    for c in range(len(now)):
        for z in range(np.uint64(low), np.uint64(high)):
            total[c, z] += weight * now[c, z]
            inflow = now[c, z - one] * up[0, z - one] + now[c, z + one] * down[0, z + one]
            later[c, z] = inflow + now[c, z] * (1 - up[0, z] - down[0, z])
    for c in range(1, len(now)):
        for z in range(np.uint64(low), np.uint64(high)):
            inflow = now[0, z - one] * up[c, z - one] + now[0, z + one] * down[c, z + one]
            later[c, z] += inflow - now[0, z] * (up[c, z] + down[c, z])


@kernel
def _clear(now: Floats, later: Floats, z: int) -> None:
    for c in range(len(now)):
        now[c, z] = later[c, z] = 0.0


@kernel
def _is_empty(jets: Floats, z: int) -> bool:
    largest = 0.0
    for c in range(len(jets)):
        largest = max(largest, abs(jets[c, z]))
    return largest < _NEGLIGIBLE


@kernel
def padded(rows: Floats, factor: float) -> Floats:
    """The rows times a factor, with a column of zeros at each end."""
    out = np.zeros((rows.shape[0], rows.shape[1] + 2))
    for c in range(rows.shape[0]):
        for z in range(rows.shape[1]):
            out[c, z + 1] = factor * rows[c, z]
    return out


@kernel
def _copy_out(padded: Floats, out: Floats) -> None:
    for c in range(out.shape[0]):
        for z in range(out.shape[1]):
            out[c, z] = padded[c, z + 1]
