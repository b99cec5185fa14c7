"""The sum of P(y) R(y) over all counts y, from R at a few of them.

R(y), the information still to come, is nearly proportional to m(y) = E[D | y]. So R / m is
interpolated by a polynomial in log(y + 1), in Newton's form, at weighted Leja points: each new
point is where the next basis function is largest, and the size of its term estimates the error.

Small terms alone can mislead: R has a kink near the last count when p is close to 1, at counts
too unlikely to be picked early. 1 / m has the same kink and is known everywhere, so it is
interpolated alongside as a witness, and the sum is not accepted until the witness fits too.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.jit import kernel

MOST_POINTS = 128
_WITNESS_ROUNDING = 2e-14


class Interpolant(NamedTuple):
    """Arrays over the counts, and then over the points picked so far."""

    chance: Floats
    expected: Floats  # m
    place: Floats  # log(y + 1)
    weight: Floats  # how much an error at this count matters
    priority: Floats
    basis: Floats  # the next basis function, which is zero at the points picked
    fit: Floats  # R as interpolated so far
    misfit: Floats  # what interpolation has left of the witness
    noise: Floats  # how much of that may be rounding
    points: Integers
    scales: Floats  # what each basis function was divided by, to be 1 at its point
    sums: Floats  # of each basis function against P
    steps: Floats  # its coefficients in R and in each slope of R


@kernel
def start_interpolant(
    first: int, stride: int, chance: Floats, weight: Floats, expected: Floats, width: int
) -> Interpolant:
    """An empty interpolant over y = first, first + stride, ..."""
    size = len(chance)
    place, priority, misfit = np.empty(size), np.empty(size), np.ones(size)
    for i in range(size):
        place[i] = np.log(1 + first + i * stride)
        priority[i] = np.sqrt(weight[i] / expected[i])
    most = min(size, MOST_POINTS)
    points, scales, sums = np.empty(most, np.int64), np.empty(most), np.empty(most)
    basis, fit, noise, steps = (
        expected.copy(),
        np.zeros(size),
        np.zeros(size),
        np.empty((most, width)),
    )
    return Interpolant(
        chance,
        expected,
        place,
        weight,
        priority,
        basis,
        fit,
        misfit,
        noise,
        points,
        scales,
        sums,
        steps,
    )


@kernel
def pick_point(curve: Interpolant, k: int) -> tuple[int, float]:
    """Choose point k. Also returns by how much an error in R there would count."""
    basis, priority, weight, chance = curve.basis, curve.priority, curve.weight, curve.chance
    point, best = 0, -1.0
    for i in range(len(basis)):
        if abs(basis[i]) * priority[i] > best:
            point, best = i, abs(basis[i]) * priority[i]
    scale = 1 / basis[point]
    total = influence = 0.0
    for i in range(len(basis)):
        basis[i] *= scale
        total += chance[i] * basis[i]
        influence += weight[i] * abs(basis[i])
    curve.points[k], curve.scales[k], curve.sums[k] = point, scale, total
    return point, influence


@kernel
def add_values(curve: Interpolant, k: int, values: Floats) -> float:
    """Pass through R and its slopes at point k. Returns the witness's mean relative error."""
    point, steps, place = curve.points[k], curve.steps, curve.place
    for c in range(len(values)):
        steps[k, c] = values[c]
    height = curve.expected[point]
    for j in range(k):
        height *= curve.scales[j]
        for c in range(len(values)):
            steps[k, c] -= height * steps[j, c]
        height *= place[point] - place[curve.points[j]]

    basis, fit, misfit, noise, weight = (
        curve.basis,
        curve.fit,
        curve.misfit,
        curve.noise,
        curve.weight,
    )
    step, witness_step, here = steps[k, 0], misfit[point], place[point]
    left = 0.0
    for i in range(len(basis)):
        fit[i] += step * basis[i]
        misfit[i] -= witness_step * basis[i]
        noise[i] += _WITNESS_ROUNDING * abs(basis[i])
        basis[i] *= place[i] - here
        left += weight[i] * max(abs(misfit[i]) - noise[i], 0.0)
    return left


@kernel
def inherited_error(curve: Interpolant, size: int, errors: Floats) -> float:
    """The most that errors in R at the first `size` points can change the sum."""
    points, place, weights = curve.points, curve.place, curve.sums[:size].copy()
    total = 0.0
    for k in range(size - 1, -1, -1):
        total += abs(weights[k]) * errors[k]
        height = curve.expected[points[k]]
        for j in range(k):
            height *= curve.scales[j]
            weights[j] -= height * weights[k]
            height *= place[points[k]] - place[points[j]]
    return total
