"""The prediction step: P(y) = sum over D of alpha(D) K(D, y), with its derivatives.

Here alpha is the filtering distribution, and K(D, y) is the probability of the count y given D.
K depends on lam and the times only through `Step.log_mean`, and its derivative in that is
D (K(D + 1, y) - K(D, y)). Summation by parts moves this difference operator onto alpha, where it
gives (D - 1) alpha(D - 1) - D alpha(D). So K itself needs no derivatives.
"""

import math

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import inline, shared
from popdesign.engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering import fourier, nodes
from popdesign.engine.information.pure_birth.filtering.jets import check_capacity, padded
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Predictive, Step
from popdesign.engine.information.pure_birth.filtering.table import Table, multiply, suits_table

_TABLE_ROUNDING = 2e-14  # the relative rounding error of a sum over the table
_ROUNDING_GROWTH = 0.1  # the share of that which each individual adds
_LONGEST_TAIL = 15.0  # a geometric tail falls by a factor of e within this many columns
_TABLE_MARGIN = 5  # a probability is trusted if it is this many times the table's own cutoff


@shared
def predict(
    step: Step,
    table: Table,
    filtered: Filtered,
    cutoff: float,
    scratch: nodes.Scratch,
    out: Predictive,
) -> None:
    """Compute the distribution of the next count. Probabilities below `cutoff` may be left out."""
    parts = step.parts + (0 if step.is_last else 2)
    if suits_table(step, filtered):
        out.cutoff = max(cutoff / min(1 + step.odds, _LONGEST_TAIL), _TABLE_MARGIN * table.cutoff)
        pitch = padded(filtered.size + 2)
        _difference(step, filtered, scratch, pitch)
        _chain_rule(step, scratch, pitch)
        multiply(step, table, filtered, scratch, parts, out)
        growth = _ROUNDING_GROWTH * filtered.least / math.sqrt(1 + table.origin)
        out.rounding = _TABLE_ROUNDING * (1 + growth)
    else:
        out.cutoff, out.rounding = max(cutoff, fourier.LEAST_CUTOFF), fourier.ROUNDING
        grid = fourier.choose_grid(step, filtered, out.cutoff)
        pitch = 2 * padded(grid.harmonics)
        check_capacity(parts * pitch)
        fourier.transform(step, filtered, grid, scratch.inputs, scratch.differences, pitch)
        _chain_rule(step, scratch, pitch)
        fourier.invert(step, filtered.least, grid, scratch.combined, parts, pitch, out)


@inline
def count_information(predictive: Predictive, parts: int, out: Floats) -> None:
    """Compute the next count's information, the sum of P'^2 / P, and then its gradient."""
    jets, pitch, squares = predictive.jets, predictive.pitch, splat(0.0)
    for j in range(0, predictive.size, LANES):
        value, derivative = load(jets, j), load(jets, pitch + j)
        squares += where_above(value, predictive.cutoff, derivative / value * derivative)
    out[0] = reduce_sum(squares)
    for c in range(2, parts, 2):
        terms = splat(0.0)
        for j in range(0, predictive.size, LANES):
            value, at = load(jets, j), c * pitch + j
            score = where_above(value, predictive.cutoff, load(jets, pitch + j) / value)
            terms += score * (2 * load(jets, at + pitch) - score * load(jets, at))
        out[c // 2] = reduce_sum(terms)


@inline
def means_given(step: Step, least: int, predictive: Predictive, column: int) -> tuple[float, float]:
    """Return the means of D - y before the step and of D after it, given the y in `column`."""
    at, scale = step.parts * predictive.pitch + column, 1 / predictive.jets[column]
    offset = max(predictive.jets[at] * scale, 0.0)
    before = least + offset
    correction = step.odds / step.expected * predictive.jets[at + predictive.pitch] * scale
    after = (1 + step.odds) * (before + correction)
    return float(least - int(predictive.counts[column])) + offset, max(after, before)


@inline
def means_after(step: Step, least: int, predictive: Predictive, start: int) -> simd.Vector:
    """Return the second of `means_given` for the vector of columns from `start`."""
    at, scale = step.parts * predictive.pitch + start, 1 / load(predictive.jets, start)
    offset = load(predictive.jets, at) * scale
    before = least + where_above(offset, 0, offset)
    correction = step.odds / step.expected * load(predictive.jets, at + predictive.pitch) * scale
    return simd.maximum((1 + step.odds) * (before + correction), before)


@inline
def _difference(step: Step, filtered: Filtered, scratch: nodes.Scratch, pitch: int) -> None:
    """Copy alpha and apply the difference operator, as `fourier.transform` does for frequencies."""
    parts = step.parts
    for i in range(0, pitch, LANES):
        seen = filtered.least + i + iota()
        for c in range(parts):
            here, below = _lagged(filtered, c, i, 0), _lagged(filtered, c, i, 1)
            store(scratch.inputs, c * pitch + i, here)
            store(scratch.differences, c * pitch + i, (seen - 1) * below - seen * here)
        if not step.is_last:
            store(scratch.inputs, parts * pitch + i, (i + iota()) * load(scratch.inputs, i))
        if parts > 2:
            once = (seen - 2) * _lagged(filtered, 0, i, 2) - (seen - 1) * _lagged(filtered, 0, i, 1)
            twice = (seen - 1) * once - seen * load(scratch.differences, i)
            store(scratch.differences, parts * pitch + i, twice)


@inline
def _lagged(filtered: Filtered, part: int, start: int, lag: int) -> simd.Vector:
    """Load a vector of one part from `start - lag`, with zeros before the part begins."""
    entries = load(filtered.jets, part * filtered.pitch + start - lag)
    return where_above(start + iota(), lag - 0.5, entries)


@inline
def _chain_rule(step: Step, scratch: nodes.Scratch, pitch: int) -> None:
    """Combine alpha and its differences into the weights of K, for each part of the result."""
    inputs, differences, out = scratch.inputs, scratch.differences, scratch.combined
    rate, parts = step.log_mean, step.parts
    for i in range(0, pitch, LANES):
        difference = load(differences, i)
        store(out, i, load(inputs, i))
        store(out, pitch + i, load(inputs, pitch + i) + rate[1] * difference)
        for c in range(2, parts, 2):
            at = c * pitch + i
            along = load(differences, pitch + i) + rate[1] * load(differences, parts * pitch + i)
            mixed = rate[1] * load(differences, at) + rate[c] * along + rate[c + 1] * difference
            store(out, at, load(inputs, at) + rate[c] * difference)
            store(out, at + pitch, load(inputs, at + pitch) + mixed)
        if not step.is_last:
            store(out, parts * pitch + i, load(inputs, parts * pitch + i))
            store(out, (parts + 1) * pitch + i, difference)
