"""The extended Kalman filter, for many sets of parameters that may carry complex steps.

The rates come as tables over a geometric grid of sizes, and are interpolated by cubics. The moment
equations are solved by local linearisation, which is exact for linear rates and stable however fast
the population returns to its equilibrium.

Counts that may exceed the size are skewed, and Kalman's update would bias a fit of many. They get
the update of their conjugate prior, as in West and Harrison's dynamic generalised linear models: a
gamma distribution for Poisson counts, and a beta prime for negative binomial ones. The latter may
have no moments, so its mean and variance stand for the mode and the curvature in the log size.
"""

import cmath
import math
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, in_place

# A step changes the size by this share, times the root of a Poisson or noisier count's relative
# error. The mean is then right to about a thousandth of a standard deviation.
_CHANGE = 0.05
_ENOUGH_STEPS = 40  # Beyond so many in a gap the size is far from its counts, and steps lengthen,
_MOST_CHANGE = 0.1  # until each changes it by this share.
_MOST_STEPS = 5000  # More in one gap mean that the mean runs away.


@entry_point
def kalman_filter(
    grid: Floats,
    rates: Any,
    is_linear: Any,
    noise: Any,
    initial: Any,
    bounds: Integers,
    during: Integers,
    lengths: Floats,
    added: Floats,
    counts: Floats,
    least: Floats,
    largest: float,
    is_conjugate: bool,
) -> Any:
    """The size's mean and variance before each count and after it, over [5, set, count].

    The last entry is the derivative of the mean in the size at the count before.

    `rates` holds births less deaths and their sum, over [set, segment, 2, grid]. A count of z
    individuals has the mean p z and the variance a z + b z², where `noise` holds p, a and b over
    [set, count]. Count i, which may be NaN, follows a release of added[i]. The gap before it has
    the pieces from bounds[i] up to bounds[i + 1], each `during` a segment. A negative length
    starts the next series, from `initial` over [set, 2, series].
    """
    out = np.empty((5, len(rates), len(counts)), np.complex128)
    for s in range(len(rates)):
        mean, variance, series = 0j, 0j, -1
        for i in range(len(counts)):
            p, a, b = noise[s, i, 0], noise[s, i, 1], noise[s, i, 2]
            growth = 1 + 0j
            if lengths[bounds[i]] < 0:
                series += 1
                mean, variance = initial[s, 0, series], initial[s, 1, series]
            elif lengths[bounds[i]] > 0:
                before = noise[s, i - 1]
                skew = before[2] * variance * inverse(_noise(before[1], before[2], mean))
                for j in range(bounds[i], bounds[i + 1]):
                    table, is_line, gap = rates[s, during[j]], is_linear[s, during[j]], lengths[j]
                    mean, variance, factor = predict(
                        grid, table, is_line, 0j, b, mean, variance, gap
                    )
                    growth *= factor
                if is_conjugate:  # The true mean lies above the mode by about this share.
                    mean *= (1 + skew) * inverse(1 + b * variance * inverse(_noise(a, b, mean)))
            if added[i]:
                mean = released(mean, added[i], lengths[bounds[i]] < 0)
            out[0, s, i], out[1, s, i], out[4, s, i] = mean, variance, growth
            if counts[i] >= 0:
                error = _noise(a, b, mean) + (0j if is_conjugate else b * variance)
                gain = variance * inverse(p * p * variance + error)
                mean += p * gain * (counts[i] - p * mean)
                if not least[i] <= mean.real <= largest:
                    mean = complex(largest if mean.real > largest else least[i])
                variance = gain * (_noise(a, b, mean) if is_conjugate else error)
            out[2, s, i], out[3, s, i] = mean, variance
    return out


@in_place
def released(mean: complex, added: float, is_start: bool) -> complex:
    """The mean after a release. At a start it includes the release already."""
    least, mean = max(added, 0.0), mean if is_start else mean + added
    return mean if mean.real > least else complex(least)


@in_place
def _noise(a: complex, b: complex, size: complex) -> complex:
    return (a + b * size) * size + 1e-12


@in_place
def predict(
    grid: Floats,
    rates: Any,
    is_linear: bool,
    deviation: complex,
    b: complex,
    mean: complex,
    variance: complex,
    gap: float,
) -> tuple[complex, complex, complex]:
    """The mean and the variance after a gap, and the derivative of that mean in the first.

    `deviation` adds to the growth rate of each individual. The steps' lengths carry the complex
    step too, so the derivative is that of the result.
    """
    left, derivative = complex(gap), 1 + 0j
    for _ in range(_MOST_STEPS):
        drift, slope, total, total_slope = _linearised(grid, rates, deviation, mean)
        step = left
        if not is_linear and mean.real < grid[-1]:
            room = _CHANGE * (mean + 1) * root(root(inverse(mean + 1) + b))
            speed = drift * math.copysign(1, drift.real)
            if speed.real * gap > _ENOUGH_STEPS * room.real:
                room, most = speed * (gap / _ENOUGH_STEPS), _MOST_CHANGE * (mean + 1)
                room = most if room.real > most.real else room
            speed += room * slope if slope.real > 0 else 0j
            if speed.real * left.real > room.real:
                step = room * inverse(speed)
            half = drift * step * _centre(slope * step)
            drift, slope, total, total_slope = _linearised(grid, rates, deviation, mean + half)
            drift, total = drift - slope * half, total - total_slope * half
        span = step * exprel(slope * step)
        growth = 1 + slope * span
        added = total * span * (1 + growth) + total_slope * drift * span * span
        mean, variance = mean + drift * span, growth * growth * variance + added * 0.5
        mean = 0j if mean.real < 0 else mean
        left, derivative = left - step, derivative * growth
        if not left.real > 0:
            return mean, 0j if variance.real < 0 else variance, derivative
    return complex(math.nan), complex(math.nan), derivative


@in_place
def _linearised(
    grid: Floats, rates: Any, deviation: complex, size: complex
) -> tuple[complex, complex, complex, complex]:
    """Each of the two rates, and its derivative in the size. They are linear beyond the grid."""
    near = size if 0 <= size.real <= grid[-1] else complex(grid[-1] if size.real > 0 else 0.0)
    first = min(max(int(math.log1p(near.real) / math.log1p(grid[1])) - 1, 0), len(grid) - 4)
    drift, slope = _cubic(grid, rates[0], first, near)
    total, total_slope = _cubic(grid, rates[1], first, near)
    drift, total = drift + slope * (size - near), total + total_slope * (size - near)
    if deviation == 0:
        return drift, slope, total, total_slope
    # The product of births and deaths is kept, so that a deviation and the mean rate act alike.
    moved, moved_slope = drift + deviation * size, slope + deviation
    square = total * total - drift * drift
    later = root((square if square.real > 0 else 0j) + moved * moved + 1e-30)
    change = total * total_slope - drift * slope + moved * moved_slope
    return moved, moved_slope, later, change * inverse(later)


@in_place
def _cubic(grid: Floats, values: Any, j: int, at: complex) -> tuple[complex, complex]:
    """Newton's form of the cubic through four points, and its derivative."""
    x0, x1, x2, x3 = grid[j], grid[j + 1], grid[j + 2], grid[j + 3]
    d01 = (values[j + 1] - values[j]) * (1 / (x1 - x0))
    d12 = (values[j + 2] - values[j + 1]) * (1 / (x2 - x1))
    d23 = (values[j + 3] - values[j + 2]) * (1 / (x3 - x2))
    d012 = (d12 - d01) * (1 / (x2 - x0))
    third = ((d23 - d12) * (1 / (x3 - x1)) - d012) * (1 / (x3 - x0))
    second = d012 + (at - x2) * third
    first = d01 + (at - x1) * second
    return values[j] + (at - x0) * first, first + (at - x0) * (second + (at - x1) * third)


@in_place
def _centre(x: complex) -> complex:
    """Where to linearise: half way along a slow step, and at the end of one that settles."""
    return 0.5 + x * (1 / 12) if abs(x.real) < 1e-3 else (inverse(exprel(-x)) - 1) * inverse(x)


@in_place
def exprel(x: complex) -> complex:
    """(e^x - 1) / x."""
    if abs(x.real) < 5e-3:
        return 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    return (cmath.exp(complex(min(x.real, 300.0), x.imag)) - 1) * inverse(x)


@in_place
def inverse(x: complex) -> complex:
    """To first order in the imaginary part. Unlike a division, it never raises."""
    return complex(1 / x.real, -x.imag / x.real / x.real)


@in_place
def root(x: complex) -> complex:
    """The square root, to first order in the imaginary part."""
    return complex(math.sqrt(x.real), x.imag / 2 / math.sqrt(x.real))
