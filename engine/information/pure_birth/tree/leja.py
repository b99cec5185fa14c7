"""The sum of P(y) R(y) over all counts y, from R at a few of them.

R(y), the information still to come, is nearly proportional to m(y) = E[D | y]. So R / m is
interpolated by a polynomial in log(y + 1), in Newton's form, at weighted Leja points: each new
point is where the next basis function is largest, and the size of its term estimates the error.

Small terms alone can mislead: R has a kink near the last count when p is close to 1, at counts
too unlikely to be picked early. 1 / m has the same kink and is known everywhere, so it is
interpolated alongside as a witness, and the sum is not accepted until the witness fits too.
"""

import math
from typing import Annotated, TypeAlias

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import (
    PACK,
    first_above,
    if_above,
    larger,
    largest,
    load,
    magnitude,
    pack,
    store,
    total,
)
from engine.information.pure_birth.filtering.filter_state import Prediction
from engine.information.pure_birth.filtering.hidden_chain import Count
from engine.information.pure_birth.filtering.jets import MOST_LANES
from engine.information.pure_birth.filtering.predict import means

MOST_POINTS = 128
_WITNESS_ROUNDING = 2e-14
_WIDTH = MOST_LANES // 2

OverCounts: TypeAlias = Annotated[Floats, 4096 + 9 * PACK]
OverPoints: TypeAlias = Annotated[Floats, MOST_POINTS]


class Interpolant:
    """Arrays over the counts, and then over the points picked so far."""

    size: int
    points: int
    best: float  # the largest |basis| * priority; 0 once every count has been picked
    expected: OverCounts  # m
    place: OverCounts  # log(y + 1), up to a constant
    weight: OverCounts  # how much an error at this count matters
    priority: OverCounts
    basis: OverCounts  # the next basis function, which is zero at the points picked
    fit: OverCounts  # R as interpolated so far
    misfit: OverCounts  # what interpolation has left of the witness
    noise: OverCounts  # how much of that may be rounding
    places: OverPoints
    heights: OverPoints  # m
    scales: OverPoints  # what each basis function was divided by, to be 1 at its point
    sums: OverPoints  # of each basis function against P
    errors: OverPoints
    steps: Annotated[Floats, MOST_POINTS * _WIDTH]  # each one's coefficient in R and its slopes


@in_place
def begin(curve: Interpolant, count: Count, least: int, law: Prediction, nudge: float) -> None:
    """A count matters if it is likely, or if moving the times by `nudge` would make it so."""
    curve.size, curve.points, curve.best = law.size, 0, 0.0
    first = law.counts[0]
    for i in range(law.size):
        weight = expected = place = priority = 0.0
        if law.jets[i] > law.cut:
            weight, (_, expected) = law.jets[i], means(count, least, law, i)
            for c in range(2, count.lanes, 2):
                weight = max(weight, nudge * abs(law.jets[c * law.pitch + i]))
            rise = (law.counts[i] - first) / (1 + first)
            place = math.log(1 + rise) if first < 1000 else math.log1p(rise)
            priority = math.sqrt(weight / expected)
        curve.expected[i] = curve.basis[i] = expected
        curve.place[i], curve.weight[i], curve.priority[i] = place, weight, priority
        curve.fit[i], curve.misfit[i], curve.noise[i] = 0.0, 1.0, 0.0
        curve.best = max(curve.best, expected * priority)


@inline
def pick_point(curve: Interpolant, law: Prediction) -> tuple[int, float]:
    """The next point, and by how much an error in R there would count."""
    basis, limit, point, found = curve.basis, curve.best * (1 - 1e-12), -PACK, PACK
    while found == PACK and point + PACK < curve.size:
        point += PACK
        found = first_above(magnitude(load(basis, point)) * load(curve.priority, point), limit)
    point += found % PACK
    scale, sums, influence = 1 / basis[point], pack(0.0), pack(0.0)
    for i in range(0, curve.size, PACK):
        heights = load(basis, i) * scale
        store(basis, i, heights)
        sums += load(law.jets, i) * heights
        influence += load(curve.weight, i) * magnitude(heights)
    k = curve.points
    curve.places[k], curve.heights[k] = curve.place[point], curve.expected[point]
    curve.scales[k], curve.sums[k] = scale, total(sums)
    return point, total(influence)


@inline
def add_values(curve: Interpolant, values: Floats, width: int, nudge: float, out: Floats) -> float:
    """Pass through R and its slopes at the point just picked, and add that term to `out`.

    Returns the size of the term's coefficients.
    """
    k, steps, size = curve.points, curve.steps, 0.0
    for c in range(width):
        fitted = 0.0
        for j in range(k - 1, -1, -1):
            gap = curve.places[k] - curve.places[j]
            fitted = curve.scales[j] * (steps[c * MOST_POINTS + j] + gap * fitted)
        steps[c * MOST_POINTS + k] = step = values[c] - curve.heights[k] * fitted
        out[c] += curve.sums[k] * step
        size = max(size, abs(step) * (nudge if c else 1.0))
    return size


@inline
def advance(curve: Interpolant, point: int, error: float) -> float:
    """Make the next basis function. Returns the witness's mean relative error."""
    k, left, best = curve.points, pack(0.0), pack(0.0)
    step, witness_step, here = curve.steps[k], curve.misfit[point], curve.places[k]
    for i in range(0, curve.size, PACK):
        heights = load(curve.basis, i)
        misfit = load(curve.misfit, i) - witness_step * heights
        noise = load(curve.noise, i) + _WITNESS_ROUNDING * magnitude(heights)
        store(curve.fit, i, load(curve.fit, i) + step * heights)
        store(curve.misfit, i, misfit)
        store(curve.noise, i, noise)
        excess = magnitude(misfit) - noise
        left += if_above(excess, 0, load(curve.weight, i) * excess)
        heights *= load(curve.place, i) - here
        store(curve.basis, i, heights)
        best = larger(best, magnitude(heights) * load(curve.priority, i))
    curve.errors[k], curve.points, curve.best = error, k + 1, largest(best)
    return total(left)


@inline
def inherited_error(curve: Interpolant) -> float:
    """The most that the errors in R at the points can change the sum. Uses up `sums`."""
    weights, error = curve.sums, 0.0
    for k in range(curve.points - 1, -1, -1):
        weight, height = weights[k], curve.heights[k]
        error += abs(weight) * curve.errors[k]
        for j in range(k):
            height *= curve.scales[j]
            weights[j] -= height * weight
            height *= curve.places[k] - curve.places[j]
    return error
