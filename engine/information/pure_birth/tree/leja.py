"""Adaptive quadrature over a count: the sum of P(y) R(y), from R at a few values of y.

R(y), the information still to come, is nearly proportional to m(y) = E[D | y]. So R / m is
interpolated by a polynomial in log(y + 1), in Newton's form, at weighted Leja points. Each new
point is where the next basis function is largest, and the size of its term estimates the error.

Small terms alone can mislead. When p is close to 1, R has a kink near the previous count, where y
is too unlikely to be picked early. 1 / m has the same kink and is known everywhere, so it is
interpolated alongside as a test function. The sum is not accepted until that fits too.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, load, reduce_sum, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering.jets import MOST_PARTS
from popdesign.engine.information.pure_birth.filtering.nodes import Predictive, Step
from popdesign.engine.information.pure_birth.filtering.predict import means_after

MOST_POINTS = 128  # of a rule, which fixes the size of its struct
_MOST_COUNTS = 4096  # room for the widest table or Fourier grid
_PITCH = MOST_PARTS // 2
_TEST_ROUNDING = 2e-14  # the relative rounding error that each term adds to the test function
_LOGS = np.log1p(np.arange(256.0))

OverCounts: TypeAlias = Annotated[Floats, _MOST_COUNTS + 9 * LANES]
OverPoints: TypeAlias = Annotated[Floats, MOST_POINTS]


class LejaRule:
    """An interpolant under construction, with arrays over all counts and over the points so far."""

    size: int
    points: int
    time_step: float
    merit: float  # the largest |basis| * priority, which is 0 once every count is a point
    mean: OverCounts  # m
    x: OverCounts  # log(y + 1), up to a constant
    weight: OverCounts  # how much an error at this count matters
    priority: OverCounts  # the weight in the choice of Leja points
    basis: OverCounts  # the next basis function, which is 0 at the points
    fitted: OverCounts  # R as interpolated so far
    residual: OverCounts  # the residual of the test function
    rounding: OverCounts  # how much of the residual may be rounding error
    point_x: OverPoints
    point_mean: OverPoints
    scales: OverPoints  # the factor that makes each basis function 1 at its point
    expectations: OverPoints  # the expectation of each basis function
    errors: OverPoints  # the error of R at each point
    coefficients: Annotated[Floats, MOST_POINTS * _PITCH]  # [point, R or its gradient]


@in_place
def begin(rule: LejaRule, step: Step, least: int, predictive: Predictive, time_step: float) -> None:
    """Start a rule. A count matters if it is likely, or would be after a shift of `time_step`."""
    jets, cutoff, merit = predictive.jets, predictive.cutoff, splat(0.0)
    for i in range(0, predictive.size, LANES):
        weight = probability = load(jets, i)
        for c in range(2, step.parts, 2):
            shift = time_step * simd.absolute(load(jets, c * predictive.pitch + i))
            weight = simd.maximum(weight, shift)
        mean = where_above(probability, cutoff, means_after(step, least, predictive, i))
        priority = where_above(probability, cutoff, simd.sqrt(weight / mean))
        store(rule.mean, i, mean)
        store(rule.basis, i, mean)
        store(rule.weight, i, where_above(probability, cutoff, weight))
        store(rule.priority, i, priority)
        store(rule.fitted, i, splat(0.0))
        store(rule.residual, i, splat(1.0))
        store(rule.rounding, i, splat(0.0))
        merit = simd.maximum(merit, mean * priority)
    for i in range(predictive.size):
        rule.x[i] = _abscissa(predictive.counts[i], predictive.counts[0])
    rule.size, rule.points, rule.time_step = predictive.size, 0, time_step
    rule.merit = simd.reduce_max(merit)


@inline
def _abscissa(count: float, first: float) -> float:
    """Return log(count + 1). If the first count is large, subtract its value, to keep digits."""
    if first >= len(_LOGS):
        return math.log1p((count - first) / (1 + first))
    return _LOGS[int(count)] if count < len(_LOGS) else math.log(1 + count)


@inline
def pick_point(rule: LejaRule, predictive: Predictive) -> tuple[int, float]:
    """Return the next Leja point, and the factor by which an error in R there enters the sum."""
    basis, limit, point, lane = rule.basis, rule.merit * (1 - 1e-12), -LANES, LANES
    while lane == LANES and point + LANES < rule.size:
        point += LANES
        merits = simd.absolute(load(basis, point)) * load(rule.priority, point)
        lane = simd.first_above(merits, limit)
    point += lane % LANES
    scale, expectation, influence = 1 / basis[point], splat(0.0), splat(0.0)
    for i in range(0, rule.size, LANES):
        scaled = load(basis, i) * scale
        store(basis, i, scaled)
        expectation += load(predictive.jets, i) * scaled
        influence += load(rule.weight, i) * simd.absolute(scaled)
    k = rule.points
    rule.point_x[k], rule.point_mean[k] = rule.x[point], rule.mean[point]
    rule.scales[k], rule.expectations[k] = scale, reduce_sum(expectation)
    return point, reduce_sum(influence)


@inline
def add_values(rule: LejaRule, values: Floats, width: int, out: Floats) -> float:
    """Interpolate R and its gradient at the point just picked, and add the new term to `out`.

    Returns the size of the term's coefficients.
    """
    k, size = rule.points, splat(0.0)
    for c in range(0, width, LANES):
        fitted, is_used = splat(0.0), width - c - simd.iota()
        for j in range(k - 1, -1, -1):
            scale, gap = rule.scales[j], rule.point_x[k] - rule.point_x[j]
            fitted = scale * load(rule.coefficients, j * _PITCH + c) + (scale * gap) * fitted
        coefficients = where_above(is_used, 0, load(values, c) - rule.point_mean[k] * fitted)
        store(rule.coefficients, k * _PITCH + c, coefficients)
        store(out, c, load(out, c) + rule.expectations[k] * coefficients)
        size = simd.maximum(size, simd.absolute(coefficients))
    return max(abs(rule.coefficients[k * _PITCH]), rule.time_step * simd.reduce_max(size))


@inline
def advance(rule: LejaRule, point: int, error: float) -> float:
    """Make the next basis function, and return the test function's mean relative error."""
    k, test_error, merit = rule.points, splat(0.0), splat(0.0)
    coefficient, test_term = rule.coefficients[k * _PITCH], rule.residual[point]
    here = rule.point_x[k]
    for i in range(0, rule.size, LANES):
        basis = load(rule.basis, i)
        residual = load(rule.residual, i) - test_term * basis
        rounding = load(rule.rounding, i) + _TEST_ROUNDING * simd.absolute(basis)
        store(rule.fitted, i, load(rule.fitted, i) + coefficient * basis)
        store(rule.residual, i, residual)
        store(rule.rounding, i, rounding)
        excess = simd.absolute(residual) - rounding
        test_error += where_above(excess, 0, load(rule.weight, i) * excess)
        basis *= load(rule.x, i) - here
        store(rule.basis, i, basis)
        merit = simd.maximum(merit, simd.absolute(basis) * load(rule.priority, i))
    rule.errors[k], rule.points, rule.merit = error, k + 1, simd.reduce_max(merit)
    return reduce_sum(test_error)


@inline
def propagated_error(rule: LejaRule) -> float:
    """Bound the effect on the sum of the errors in R at the points. This spoils `expectations`."""
    weights, error = rule.expectations, 0.0
    for k in range(rule.points - 1, -1, -1):
        weight, basis_value = weights[k], rule.point_mean[k]
        error += abs(weight) * rule.errors[k]
        for j in range(k):
            basis_value *= rule.scales[j]
            weights[j] -= basis_value * weight
            basis_value *= rule.point_x[k] - rule.point_x[j]
    return error
