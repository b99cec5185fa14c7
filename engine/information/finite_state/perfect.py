"""The information in perfect counts. They form a Markov chain, so it is a sum over transitions.

Within a segment, what a transition tells depends only on its gap and on the size at its start, and
is smooth in both. So each gap has a grid that resolves it, the starts lie on the coarsest grid, and
a search interpolates between a few gaps. A transition that spans a change is computed afresh.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.finite_state import costs
from popdesign.engine.information.finite_state.hidden_chain import GAP_RATIO, Chains, HiddenChain
from popdesign.engine.information.method import ROUGH_RTOL
from popdesign.engine.markov.grid import interpolation, is_thinned
from popdesign.engine.markov.jets import Banded
from popdesign.engine.study.segments import Leg

_TABLE_GAPS = 24  # that a table has at the tolerance of a rough search: accuracy against set-up
_CROWDING = 4  # they crowd towards 0 as this power
_TABLE_USES = 200  # values that share the cost of a table
_FINEST_TABLE_RTOL = 1e-5  # below this, a table would have so many that none would be used twice
_OPENING = 1e-3  # a tie is opened by this share of the study times rtol, to find its derivative
_LEAST = -1  # a table keeps the shortest gap that can be resolved under this index

# For a leg: the information, its derivative in the leg's end and, if that does not cancel with the
# derivative in its beginning, the sum of the two. Each is over [start, unknown, unknown]. The first
# start is the initial distribution, and the others are the sizes of the coarsest grid.
Transition = Callable[[Leg], Floats]


class PerfectCounts:
    """The information of n perfect counts, to a tolerance."""

    def __init__(self, chains: Chains, experiment: Experiment, n: int, rtol: float) -> None:
        self._chains, self._experiment, self._n, self._rtol = chains, experiment, n, rtol
        self._intervals = round(_TABLE_GAPS * (ROUGH_RTOL / rtol) ** 0.25)
        self._opening = _OPENING * experiment.horizon * rtol
        self._is_tabulated = rtol >= _FINEST_TABLE_RTOL
        key = experiment.timeline, experiment.horizon, experiment.unknowns, n, rtol
        self._table = chains.tables.setdefault(key, {})

    def information(self, times: Floats) -> Floats:
        """Return the matrix, from the transitions over these very gaps."""
        return self._summed(times, self._transition)[0]

    def differentiated(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the matrix as a search needs it, and its derivative in each gap."""
        return self._summed(times, self._interpolated if self._is_tabulated else self._affordable)

    def checked_seconds(self, times: Floats) -> float:
        """Estimate the time for `information`, here and on coarser grids."""
        each = [self._seconds(gap) for gap in set(np.diff(times, prepend=0.0))]
        total = costs.GRID_SECONDS + (sum(each) + 3 * max(each))  # with the set-up of the chains
        return len(self._experiment.segments) * costs.CHECKED_CHAINS * total

    def search_seconds(self) -> float:
        """Estimate the time for `differentiated`, with its share of the table."""
        horizon, least = self._experiment.horizon, self.least_gap
        if self._n * least > horizon:
            return math.inf
        if not self._is_tabulated:
            return self._n * self._seconds(horizon / self._n)
        gaps = (self._tabulated_gap(i + 1) for i in range(self._intervals))
        table = sum(self._seconds(gap) for gap in gaps if gap >= least)
        changes = len(self._experiment.segments) - 1
        spanning = changes * self._seconds(horizon / self._n) if changes else 0.0
        return self._n * costs.OVERHEAD_SECONDS + (1 + changes) * table / _TABLE_USES + spanning

    @cached_property
    def least_gap(self) -> float:
        """The shortest gap that a grid can resolve. It is 0 if every size can be followed."""
        gap, least = self._experiment.horizon, math.inf
        while (sizes := self._sizes(gap)) is not None:
            if not is_thinned(sizes) or gap < self._opening:
                return 0.0
            gap, least = gap / GAP_RATIO, gap
        return least

    def _seconds(self, gap: float) -> float:
        starts, sizes = self._sizes(self._experiment.horizon), self._sizes(gap)
        if starts is None or sizes is None:
            return math.inf
        return 5e-4 + 1e-7 * (1 + len(self._experiment.unknowns)) * len(starts) * len(sizes)

    def _sizes(self, gap: float) -> Integers | None:
        return self._chains.sizes(self._experiment, self._n, self._rtol, gap)

    @cached_property
    def _starts(self) -> HiddenChain:
        """The chain on the coarsest grid, without derivatives."""
        experiment = replace(self._experiment, unknowns=())
        return self._chains.chain(experiment, self._n, self._rtol, experiment.horizon)

    def _summed(self, times: Floats, transition: Transition) -> tuple[Floats, Floats]:
        chain, legs = self._starts, self._experiment.timeline.legs(times)
        each = {leg: transition(list(leg)) for leg in set(map(tuple, legs))}
        first, sizes = each[tuple(legs[0])][:, 0], chain.weights[None] @ chain.initial
        total, derivatives = first[0].copy(), np.zeros((len(legs), *first[0].shape))
        derivatives[0] = first[1]
        for i, leg in enumerate(legs[1:], 1):
            for factor in chain.factors(legs[i - 1]):
                sizes = factor.applied_to(sizes)
            weights = np.vstack([sizes[0], chain.flow(leg[0][0], sizes)[0]])
            found, moved = np.tensordot(weights, each[tuple(leg)][:, 1:], (1, 1))
            total += found[0]
            derivatives[i] = found[1]
            # Each earlier gap moves the distribution of the start, and both ends of the leg.
            derivatives[:i] += moved[0] + found[2:].sum(axis=0)
        return total, derivatives

    def _interpolated(self, leg: Leg) -> Floats:
        """Hermite's cubic through the two nearest gaps of the table."""
        (segment, gap), horizon, intervals = leg[0], self._experiment.horizon, self._intervals
        if len(leg) > 1 or gap < (least := self.least_gap):
            return self._affordable(leg)
        index = min(int(intervals * (gap / horizon) ** (1 / _CROWDING) + 1e-9), intervals - 1)
        ends = {i: self._tabulated_gap(i) for i in (index, index + 1)}
        if ends[index] < least < ends[index + 1]:
            ends = {_LEAST: least, index + 1: ends[index + 1]}
        start, end = ends.values()
        (value, slope), (last, last_slope) = (self._entry(segment, *pair) for pair in ends.items())
        secant, s = (last - value) / (width := end - start), (gap - start) / width
        second, third = 3 * secant - 2 * slope - last_slope, slope + last_slope - 2 * secant
        cubic = value + s * width * (slope + s * (second + s * third))
        return np.array([cubic, slope + s * (2 * second + 3 * s * third)])

    def _tabulated_gap(self, index: int) -> float:
        return float(self._experiment.horizon * (index / self._intervals) ** _CROWDING)

    def _entry(self, segment: int, index: int, gap: float) -> Floats:
        if (found := self._table.get(key := (self._experiment.segments[segment], index))) is None:
            found = self._table[key] = self._affordable([(segment, gap)])
        return found

    def _affordable(self, leg: Leg) -> Floats:
        """What a gap too short to resolve tells is taken to be linear in its length."""
        if sum(time for _, time in leg) >= (least := max(self.least_gap, self._opening)):
            return self._transition(leg)
        shortest = np.array([self._entry(i, _LEAST, least)[0] for i, _ in leg])
        at_once = np.zeros_like(shortest[0])
        at_once[0] = self._initial_information
        slopes = (shortest - at_once) / least
        value = at_once + sum(time * slope for (_, time), slope in zip(leg, slopes, strict=True))
        return np.array([value, slopes[-1], *([slopes[-1] - slopes[0]] if len(leg) > 1 else [])])

    @cached_property
    def _initial_information(self) -> Floats:
        """That of a count at time 0."""
        experiment, first = self._experiment, self._experiment.segments[0]
        (members, weights), own = experiment.timeline.initial.members, first.start.parameters
        names, slopes = experiment.unknowns, np.eye(len(experiment.unknowns))
        if own and first.covariates:
            jacobian = first.parameters.jacobian(dict(first.covariates), names)
            names, slopes = tuple(own), np.array([jacobian[name] for name in own])
        each = np.tensordot(weights, [member.information(names) for member in members], 1)
        return np.asarray(slopes.T @ each @ slopes)

    def _transition(self, leg: Leg) -> Floats:
        gap, starts = sum(time for _, time in leg), self._starts.sizes
        chain = self._chains.chain(self._experiment, self._n, self._rtol, gap)
        roots, emission = len(chain.weights), chain.emission(leg)
        rows = np.zeros((len(chain.initial), roots + len(starts), len(chain.sizes)))
        rows[:, :roots] = chain.initial
        rows[0, roots:] = interpolation(chain.sizes, starts.clip(*chain.sizes[[0, -1]])).toarray()
        sizes = chain.matrix(leg, Banded.of(rows)).dense()
        counts, changes = sizes, [chain.flow(leg[-1][0], sizes)]
        if len(leg) > 1:
            early = chain.matrix(leg, Banded.of(chain.flow(leg[0][0], rows))).dense()
            changes.append(changes[0] - early)
        if is_thinned(chain.sizes):
            counts, *changes = map(emission.matrix.applied_to, [counts, *changes])
        scores = counts[1:] * emission.inverse_probabilities(sizes, counts)
        by_start = scores.transpose(1, 0, 2)
        halves = [by_start @ (x[1:] - scores * x[0] / 2).transpose(1, 2, 0) for x in changes]
        information = by_start @ counts[1:].transpose(1, 2, 0)
        each = np.array([information, *(half + half.swapaxes(1, 2) for half in halves)])
        each[:, roots - 1] = np.tensordot(chain.weights, each[:, :roots], (0, 1))
        return each[:, roots - 1 :]
