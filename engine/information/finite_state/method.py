"""The exact information of any birth-death model, from its transition matrices.

Perfect counts have a sum of their own. Imperfect ones need a filter, which follows every sequence
of counts where that is cheap or many digits are asked for, and otherwise merges them.
"""

import math
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats
from popdesign.engine.information.base import Differentiated, Estimate, Experiment
from popdesign.engine.information.finite_state.costs import FilterCosts
from popdesign.engine.information.finite_state.hidden_chain import Chains, HiddenChain
from popdesign.engine.information.finite_state.perfect import PerfectCounts
from popdesign.engine.information.matrices import relative_difference
from popdesign.engine.information.merging import levels
from popdesign.engine.information.merging.cholesky import chunks
from popdesign.engine.information.method import (
    COARSEST_RTOL,
    DEFAULT_RTOL,
    ROUGH_RTOL,
    Choice,
    Cost,
    Landscape,
    Method,
)
from popdesign.engine.models.queues import Loss

if TYPE_CHECKING:
    from popdesign.engine.information.finite_state.merged import MergedFilter

# These trade speed for the safety of the reported error.
_FINER = 10  # a reported value comes from a chain so much finer than rtol, beside a coarse one
_REFINEMENTS = 2  # of both, if they differ too much
_MERGING_SHARE = 0.7  # of rtol, that merging may use
_ESTIMATE_SHARE = 0.5  # of merging's error estimate, whose safety factor suits pure birth
_CAUTION = 4  # that estimate is mostly so many times the true error
_LOOSEST_NODES_RTOL = 5e-3  # fewer nodes than this needs would mislead a search
_CUTOFF = 1e-6  # of rtol, below which an unmerged sequence is dropped: very many are rare
_CHUNK_NUMBERS = 125_000  # sequences are filtered 1 MB at a time, to stay in the processor's cache
_FEWEST_SEQUENCES = 64  # but no fewer at a time, to save calls to NumPy
# Some counts are impossible at a tie, and yet they bear on the gradient.
_OPENING = 0.03  # so ties are opened by this share of the study, times rtol^0.75
_LOOKAHEAD = 1e-3  # and counts are followed if this share of the study makes them probable
# The tolerances that a value may settle for, and those of a search, from the cheapest.
_RTOLS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_SEARCH_RTOLS = (2e-3, 1e-3, 5e-4, 2e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
_USUAL_SEARCH_RTOL = 5e-4  # down to this, a search waits longer


class _Sum(NamedTuple):
    matrix: Floats
    error: float  # relative, and without that of the chain
    nodes: int


class FiniteState(Method):
    """Follows the distribution of the size on a truncated, thinned grid."""

    name = "exact"
    has_gradient = True
    landscape = Landscape.ROUGH
    example = Loss(1.0, 1.0, 8)

    def __init__(self) -> None:
        self._chains = Chains()

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        return self._cost(experiment, times, rtol)[0]

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        """The error is that of merging, and the difference that a coarser chain makes."""
        if _tells_nothing(experiment, times[-1]):
            return Estimate(np.zeros((len(experiment.unknowns),) * 2), 0.0)
        n, merges = len(times), self._cost(experiment, times, rtol)[1]
        rtol = max(rtol, levels.FINEST_RTOL * merges)
        tolerance, nodes = rtol / _FINER, merges * _nodes(experiment, n, rtol / _CAUTION)
        found = self._sum(experiment, times, tolerance, nodes, rtol)
        coarse = self._sum(experiment, times, rtol, found.nodes, math.inf)
        for _ in range(_REFINEMENTS):
            allowed = max(rtol - found.error - tolerance, found.error / 2)
            if relative_difference(found.matrix, coarse.matrix) <= allowed:
                break
            if self._chains.sizes(experiment, n, tolerance / _FINER, _least(times)) is not None:
                tolerance /= _FINER
                coarse, found = found, self._sum(experiment, times, tolerance, found.nodes, rtol)
        # The two chains can agree by chance, so the finer one's tolerance is added.
        error = found.error + relative_difference(found.matrix, coarse.matrix) + tolerance
        largest = np.abs(found.matrix).max()
        return Estimate((found.matrix + found.matrix.T) / 2, float(error * largest))

    def gradient(
        self, experiment: Experiment, times: Floats, rtol: float, directions: Floats
    ) -> Differentiated:
        n, k, horizon = len(times), len(experiment.unknowns), experiment.horizon
        if _tells_nothing(experiment, horizon):
            return Differentiated(np.zeros((k, k)), lambda _: np.zeros(directions.shape[1]))
        moves = np.diff(directions, axis=0, prepend=0.0)
        if experiment.is_perfect:
            matrix, slopes = self._perfect(experiment, n, _chain_rtol(rtol)).differentiated(times)
            return Differentiated(matrix, lambda w: np.tensordot(slopes, w) @ moves)
        chain = self._chains.chain(experiment, n, _chain_rtol(rtol))
        opening = _OPENING * rtol**0.75 * min(horizon, 1e3 / chain.rate)
        forward = _merged_filter(chain, times, opening, _LOOKAHEAD * horizon)
        found = levels.merged_sum(forward.expand, n, _nodes(experiment, n, rtol), chain.weights)
        matrix = found.total.reshape(k, k)
        return Differentiated(matrix, lambda w: forward.gradient(found, w) @ moves)

    def affordable(
        self, experiment: Experiment, times: Floats, rtol: float, is_auto: bool, is_search: bool
    ) -> Choice:
        """A tolerance that the user chose, or left to method 'exact', is worth a longer wait."""
        choice = self.costed(experiment, times, rtol)
        if rtol != DEFAULT_RTOL:
            wait = limits.COMFORTABLE_SECONDS if is_auto else math.inf
        elif is_search:
            wait = limits.DESIGN_VALUE_SECONDS
        else:
            is_hurried = is_auto or choice.seconds > limits.MOST_SECONDS
            wait = limits.VALUE_SECONDS if is_hurried else math.inf
        if choice.seconds <= wait:
            return choice
        # The grids for loose tolerances are the cheapest to make, so those are costed first.
        looser = (self.costed(experiment, times, r) for r in _RTOLS if r > rtol)
        loosest = next(looser, choice)
        return [loosest, *takewhile(lambda finer: finer.seconds <= wait, looser)][-1]

    def matrix(self, experiment: Experiment, times: Floats, rtol: float) -> Floats:
        n, k = len(times), len(experiment.unknowns)
        if _tells_nothing(experiment, times[-1]):
            return np.zeros((k, k))
        if experiment.is_perfect:
            return self._perfect(experiment, n, _chain_rtol(rtol)).differentiated(times)[0]
        chain = self._chains.chain(experiment, n, _chain_rtol(rtol))
        expand, nodes = _merged_filter(chain, times).expand, _nodes(experiment, n, rtol)
        return levels.merged_sum(expand, n, nodes, chain.weights).total.reshape(k, k)

    def batch_seconds(
        self, experiment: Experiment, times: Floats, rtol: float, scenarios: int = 1
    ) -> float:
        n = len(times)
        if _tells_nothing(experiment, times[-1]):
            return 0.0
        if experiment.is_perfect:
            return scenarios * self._perfect(experiment, n, _chain_rtol(rtol)).search_seconds()
        if (sizes := self._chains.sizes(experiment, n, _chain_rtol(rtol))) is None:
            return math.inf
        costs = FilterCosts(experiment, n, sizes)
        return scenarios * costs.merged_seconds(_nodes(experiment, n, rtol))

    def search_rtol(self, cost: Cost, n: int, rtol: float, asked: float, scenarios: int) -> float:
        """The peaks are flat, so even the loosest of these finds efficient times."""

        def is_quick(rtol: float) -> bool:
            each = cost(rtol)
            is_needed = rtol >= _USUAL_SEARCH_RTOL and each < limits.QUICK_SEARCH_SECONDS
            return is_needed or scenarios * each <= limits.FINE_SEARCH_SECONDS

        quick = takewhile(is_quick, (r for r in _SEARCH_RTOLS if r >= asked))
        return min(quick, default=max(asked, _SEARCH_RTOLS[0]))

    def least_gap(self, experiment: Experiment, n: int) -> float:
        """Only perfect counts have one."""
        return self._perfect(experiment, n, ROUGH_RTOL).least_gap if experiment.is_perfect else 0.0

    def _perfect(self, experiment: Experiment, n: int, rtol: float) -> PerfectCounts:
        return PerfectCounts(self._chains, experiment, n, rtol)

    def _sum(
        self, experiment: Experiment, times: Floats, tolerance: float, nodes: int, rtol: float
    ) -> _Sum:
        """On a chain of some tolerance, merge into so many nodes, or more if `rtol` needs them.

        With 0 nodes, nothing is merged.
        """
        n, k = len(times), len(experiment.unknowns)
        chain = self._chains.chain(experiment, n, tolerance, _least(times))
        # Each squaring doubles the rounding error, so it grows with the number of events.
        rounding = 1e-11 + 1e-15 * chain.rate * float(times[-1])
        if experiment.is_perfect:
            return _Sum(self._perfect(experiment, n, tolerance).information(times), rounding, 0)
        if not nodes:
            return _Sum(_over_sequences(chain, times), rounding, 0)
        expand, aim = _merged_filter(chain, times).expand, _MERGING_SHARE * rtol / _ESTIMATE_SHARE
        found, nodes = levels.refined_sum(expand, n, nodes, aim, chain.weights)
        error = rounding + _ESTIMATE_SHARE * found.relative_error
        return _Sum(found.total.reshape(k, k), error, nodes)

    def _cost(self, experiment: Experiment, times: Floats, rtol: float) -> tuple[float, bool]:
        """Return the estimated seconds for a value with its error, and whether to merge nodes."""
        n = len(times)
        if _tells_nothing(experiment, times[-1]):
            return 0.0, False
        if experiment.is_perfect:
            return self._perfect(experiment, n, rtol / _FINER).checked_seconds(times), False
        if (sizes := self._chains.sizes(experiment, n, rtol / _FINER)) is None:
            return math.inf, True
        costs = FilterCosts(experiment, n, sizes)
        tree = costs.sequences_seconds(rtol)
        merged = costs.merged_seconds(_nodes(experiment, n, rtol / _CAUTION))
        return levels.cheaper_traversal(costs.checked(tree), costs.checked(merged), rtol)


def _over_sequences(chain: HiddenChain, times: Floats) -> Floats:
    """Return the sum of L' L'ᵀ / L, where L is the probability of a sequence of counts.

    The cost is exponential in the number of counts, but no digit is lost to merging.
    """
    legs = chain.experiment.timeline.legs(times)
    steps = [chain.matrix(leg) for leg in legs]

    def descend(filtered: Floats, depth: int) -> Floats:
        predicted, emission = steps[depth].applied_to(filtered), chain.emission(legs[depth])
        jets = emission.matrix.applied_to(predicted)
        if depth == len(legs) - 1:
            scaled = jets[1:] * np.sqrt(emission.inverse_probabilities(predicted, jets))
            return np.asarray((scaled := scaled.reshape(len(scaled), -1)) @ scaled.T)
        total = np.zeros((len(filtered) - 1,) * 2)
        parents, counts = np.nonzero(jets[0] > _CUTOFF * chain.rtol)
        size = max(_CHUNK_NUMBERS // predicted[:, 0].size, _FEWEST_SEQUENCES)
        for part in chunks(len(counts), size):
            total += descend(emission.update(predicted[:, parents[part]], counts[part]), depth + 1)
        return total

    return descend(chain.initial * chain.weights[:, None], 0)


def _merged_filter(chain: HiddenChain, times: Floats, *ties: float) -> "MergedFilter":
    """Importing it imports numba, which the other sums need not wait for."""
    from popdesign.engine.information.finite_state.merged import MergedFilter

    return MergedFilter(chain, times, *ties)


def _tells_nothing(experiment: Experiment, last_time: float) -> bool:
    return experiment.is_unseen or (last_time == 0 and not experiment.learns_at_start)


def _least(times: Floats) -> float:
    gaps = np.diff(times, prepend=0.0)
    return float(min(gaps[gaps > 0], default=0))


def _chain_rtol(rtol: float) -> float:
    """The steps of a search share a few chains, which saves making more."""
    coarsest = ROUGH_RTOL * (10 if rtol >= COARSEST_RTOL else 1)
    return min(10.0 ** math.floor(math.log10(4 * rtol)), coarsest)


def _nodes(experiment: Experiment, n: int, rtol: float) -> int:
    """A power law, fitted so that nine errors in ten are below the tolerance."""
    nodes = 24 * (min(rtol, _LOOSEST_NODES_RTOL) / 1.5e-3) ** -0.4 * (n / 6) ** 0.3
    return levels.bounded_nodes(nodes * (len(experiment.unknowns) / 2) ** 0.6)
