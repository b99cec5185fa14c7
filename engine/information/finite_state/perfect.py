"""The information in perfect counts. They form a Markov chain, so it is a sum over transitions.

What a transition tells depends only on its gap and on the size at its start, and is smooth in both.
So each gap has a grid that resolves it, the starts lie on the coarsest grid, and a search
interpolates between a few gaps.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from engine.arrays import Floats
from engine.costs import finite_state as costs
from engine.information.base import Experiment
from engine.information.finite_state.chains import (
    GAP_RATIO,
    chain_for,
    key_of,
    sizes_for,
)
from engine.markov.banded import Banded
from engine.markov.grid import interpolation

# These were set by trial. At this tolerance a table has so many gaps, which crowd towards 0 as this
# power. Below the last tolerance it would have so many that none would be used twice.
_TABLE_RTOL, _TABLE_GAPS, _CROWDING, _FINEST_TABLE_RTOL = 1e-3, 24, 4, 1e-5
# A tie is opened by this share of the study times the tolerance, to find its derivative.
_OPENING = 1e-3
# The table keeps the shortest gap that can be resolved under this index.
_LEAST = -1

# For a gap: the information and its derivative in the gap, over [2, start, unknown, unknown].
# The first start is the initial distribution, and the others are the sizes of the coarsest grid.
Transition = Callable[[float], Floats]


class PerfectCounts:
    """The information of n perfect counts, to a tolerance."""

    def __init__(self, experiment: Experiment, n: int, rtol: float) -> None:
        self._experiment, self._n, self._rtol = experiment, n, rtol
        self._without_derivatives = replace(experiment, unknowns=())
        self._intervals = round(_TABLE_GAPS * (_TABLE_RTOL / rtol) ** 0.25)
        self._opening = _OPENING * experiment.horizon * rtol
        self._is_tabulated = rtol >= _FINEST_TABLE_RTOL
        self._table = experiment.tables.setdefault(key_of(experiment, n, rtol), {})

    def information(self, gaps: Floats) -> Floats:
        """Return the matrix, from the transitions over these very gaps."""
        return self._summed(gaps, self._transition)[0]

    def differentiated(self, gaps: Floats) -> tuple[Floats, Floats]:
        """Return the matrix as a search needs it, and its derivative in each gap."""
        return self._summed(gaps, self._interpolated if self._is_tabulated else self._affordable)

    def checked_seconds(self, gaps: Floats) -> float:
        """Estimate the time for `information`, here and on coarser grids."""
        return costs.checked_transitions_seconds([self._seconds(gap) for gap in set(gaps)])

    def search_seconds(self) -> float:
        """Estimate the time for `differentiated`, with its share of the table."""
        horizon, least = self._experiment.horizon, self.least_gap
        if self._n * least > horizon:
            return math.inf
        if not self._is_tabulated:
            return self._n * self._seconds(horizon / self._n)
        gaps = (self._tabulated_gap(i + 1) for i in range(self._intervals))
        return costs.tabulated_seconds(self._n, sum(self._seconds(x) for x in gaps if x >= least))

    @cached_property
    def least_gap(self) -> float:
        """The shortest gap that a grid can resolve. It is 0 if every size can be followed."""
        gap, least = self._experiment.horizon, math.inf
        while (sizes := sizes_for(self._experiment, self._n, self._rtol, gap)) is not None:
            if sizes[-1] - sizes[0] < len(sizes) or gap < self._opening:
                return 0.0
            gap, least = gap / GAP_RATIO, gap
        return least

    def _seconds(self, gap: float) -> float:
        experiment = self._experiment
        starts, sizes = (
            sizes_for(experiment, self._n, self._rtol, x) for x in (experiment.horizon, gap)
        )
        if starts is None or sizes is None:
            return math.inf
        return costs.transition_seconds(len(experiment.unknowns), len(starts), len(sizes))

    def _summed(self, gaps: Floats, transition: Transition) -> tuple[Floats, Floats]:
        chain = chain_for(self._without_derivatives, self._n, self._rtol, self._experiment.horizon)
        sizes, starts = chain.weights[None] @ chain.initial, []
        for gap in gaps[:-1]:
            for factor in chain.transitions.factors(gap):
                sizes = factor.applied_to(sizes)
            starts.append(sizes)
        each = {gap: transition(gap) for gap in set(gaps)}
        first, derivatives = each[gaps[0]][:, 0], np.zeros((len(gaps), *each[gaps[0]].shape[2:]))
        total, derivatives[0] = first[0].copy(), first[1]
        for i, start in enumerate(starts, 1):
            weights = np.vstack([start[0], chain.transitions.generator.applied_to(start)[0]])
            (value, slope), (moved, _) = np.tensordot(weights, each[gaps[i]][:, 1:], (1, 1))
            total += value
            derivatives[i] = slope
            derivatives[:i] += moved  # Each earlier gap moves the distribution of the start.
        return total, derivatives

    def _interpolated(self, gap: float) -> Floats:
        """Hermite's cubic through the two nearest gaps of the table."""
        horizon, intervals = self._experiment.horizon, self._intervals
        index = min(int(intervals * (gap / horizon) ** (1 / _CROWDING) + 1e-9), intervals - 1)
        ends = {i: self._tabulated_gap(i) for i in (index, index + 1)}
        if gap < (least := self.least_gap):
            return self._affordable(gap)
        if ends[index] < least < ends[index + 1]:
            ends = {_LEAST: least, index + 1: ends[index + 1]}
        for i in ends.keys() - self._table.keys():
            self._table[i] = self._affordable(ends[i])
        start, end = ends.values()
        (value, slope), (last, last_slope) = (self._table[i] for i in ends)
        secant, s = (last - value) / (width := end - start), (gap - start) / width
        second, third = 3 * secant - 2 * slope - last_slope, slope + last_slope - 2 * secant
        return np.array(
            [
                value + s * width * (slope + s * (second + s * third)),
                slope + s * (2 * second + 3 * s * third),
            ]
        )

    def _tabulated_gap(self, index: int) -> float:
        return float(self._experiment.horizon * (index / self._intervals) ** _CROWDING)

    def _affordable(self, gap: float) -> Floats:
        """What a gap too short to resolve tells is taken to be linear in its length."""
        if gap >= (least := max(self.least_gap, self._opening)):
            return self._transition(gap)
        if _LEAST not in self._table:
            self._table[_LEAST] = self._transition(least)
        at_once = np.zeros_like(self._table[_LEAST][0])
        at_once[0] = self._initial_information
        slope = (self._table[_LEAST][0] - at_once) / least
        return np.array([at_once + gap * slope, slope])

    @cached_property
    def _initial_information(self) -> Floats:
        """That of a count at time 0."""
        members, weights = self._experiment.observation.initial.members
        each = [member.information(self._experiment.unknowns) for member in members]
        return np.tensordot(weights, each, 1)

    def _transition(self, gap: float) -> Floats:
        experiment, n, rtol = self._experiment, self._n, self._rtol
        chain = chain_for(experiment, n, rtol, gap)
        starts = chain_for(self._without_derivatives, n, rtol, experiment.horizon).sizes
        roots = len(chain.weights)
        rows = np.zeros((len(chain.initial), roots + len(starts), len(chain.sizes)))
        rows[:, :roots] = chain.initial
        rows[0, roots:] = interpolation(chain.sizes, starts.clip(*chain.sizes[[0, -1]])).toarray()
        sizes = chain.transitions.matrix(gap, Banded.of(rows)).dense()
        counts, change = sizes, chain.transitions.generator.applied_to(sizes)
        if chain.is_thinned:
            counts, change = chain.emission.applied_to(counts), chain.emission.applied_to(change)
        scores = counts[1:] * chain.inverse_probabilities(sizes, counts)
        by_start = scores.transpose(1, 0, 2)
        half = by_start @ (change[1:] - scores * change[0] / 2).transpose(1, 2, 0)
        each = np.array([by_start @ counts[1:].transpose(1, 2, 0), half + half.swapaxes(1, 2)])
        each[:, roots - 1] = np.tensordot(chain.weights, each[:, :roots], (0, 1))
        return each[:, roots - 1 :]
