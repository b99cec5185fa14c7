"""The exact information of any birth-death model, from its transition matrices.

Perfect counts have a sum of their own. Imperfect ones need a filter, which follows every sequence
of counts where that is cheap or many digits are asked for, and otherwise merges them.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.costs import finite_state as costs
from engine.information.base import Differentiated, Estimate, Experiment, Method, one_by_one
from engine.information.finite_state.chains import chain_for, sizes_for
from engine.information.finite_state.perfect import PerfectCounts
from engine.information.finite_state.sequences import over_sequences
from engine.information.matrices import relative_difference
from engine.information.merging import levels

# These were set by trial. They trade speed for safety, and benchmarks/everyday checks them.
# A reported value comes from a chain this much finer than rtol, and is compared with a coarse one.
# If they differ too much, both are refined up to so many times.
_FINER, _REFINEMENTS = 10, 2
# Merging may use this share of rtol. Its error estimate is mostly this many times the true error.
_MERGING_SHARE, _CAUTION = 0.7, 4
# Merging has a safety factor that suits pure birth. Here this share of it covers the error.
_ESTIMATE_SHARE = 0.5
# With so many nodes, nine in ten errors for six counts and two unknowns are below the tolerance.
_NODES, _NODES_RTOL = 24, 1.5e-3
# Fewer nodes than this tolerance needs would mislead a search.
_LOOSEST_NODES_RTOL = 5e-3
# The nodes needed go as these powers of the tolerance, the number of counts and that of unknowns.
_RTOL_POWER, _COUNTS_POWER, _UNKNOWNS_POWER = -0.4, 0.3, 0.6
# The steps of a search share a chain of the first tolerance, which saves time. Those at the second
# or above have a chain that is ten times as coarse.
_SEARCH_CHAIN_RTOL, COARSEST_RTOL = 1e-3, 3e-2
# For a gradient, ties are opened by this share of the study times rtol^0.75, since some counts are
# impossible at a tie. Those are followed if the second share of the study makes them probable.
_OPENING, _LOOKAHEAD = 0.03, 1e-3
# The relative rounding error is the first of these, and the second more for each expected event.
_ROUNDING, _EVENT_ROUNDING = 1e-11, 1e-15


class _Sum(NamedTuple):
    matrix: Floats
    error: float  # relative, and without that of the chain
    nodes: int


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """The error is that of merging, and the difference that a coarser chain makes."""
    if _tells_nothing(experiment, times[-1]):
        return Estimate(np.zeros((len(experiment.unknowns),) * 2), 0.0)
    n, gaps, merges = len(times), np.diff(times, prepend=0.0), _cost(experiment, times, rtol)[1]
    rtol = max(rtol, levels.FINEST_RTOL * merges)
    tolerance, nodes = rtol / _FINER, merges * _nodes(experiment, n, rtol / _CAUTION)
    found = _sum(experiment, gaps, tolerance, nodes, rtol)
    coarse = _sum(experiment, gaps, rtol, found.nodes, math.inf)
    for _ in range(_REFINEMENTS):
        allowed = max(rtol - found.error - tolerance, found.error / 2)
        if relative_difference(found.matrix, coarse.matrix) <= allowed:
            break
        if sizes_for(experiment, n, tolerance / _FINER, _least(gaps)) is not None:
            tolerance /= _FINER
            coarse, found = found, _sum(experiment, gaps, tolerance, found.nodes, rtol)
    # The two chains can agree by chance, so the finer one's tolerance is added.
    error = found.error + relative_difference(found.matrix, coarse.matrix) + tolerance
    return Estimate((found.matrix + found.matrix.T) / 2, float(error * np.abs(found.matrix).max()))


def _sum(experiment: Experiment, gaps: Floats, tolerance: float, nodes: int, rtol: float) -> _Sum:
    """On a chain of some tolerance, merge into so many nodes, or more if `rtol` needs them.

    With 0 nodes, nothing is merged.
    """
    chain = chain_for(experiment, len(gaps), tolerance, _least(gaps))
    # Each squaring doubles the rounding error, so it grows with the number of events.
    rounding = _ROUNDING + _EVENT_ROUNDING * chain.transitions.rate * float(gaps.sum())
    if experiment.observation.counts.is_perfect:
        return _Sum(PerfectCounts(experiment, len(gaps), tolerance).information(gaps), rounding, 0)
    if not nodes:
        return _Sum(over_sequences(chain, gaps), rounding, 0)
    from engine.information.finite_state.merged import MergedFilter

    aim, k = _MERGING_SHARE * rtol / _ESTIMATE_SHARE, len(experiment.unknowns)
    found, nodes = levels.refined_sum(
        MergedFilter(chain, gaps).expand, len(gaps), nodes, aim, chain.weights
    )
    return _Sum(found.total.reshape(k, k), rounding + _ESTIMATE_SHARE * found.relative_error, nodes)


def _matrix(experiment: Experiment, times: Floats, rtol: float) -> Floats:
    """Return the matrix without an error, as a search needs it."""
    if _tells_nothing(experiment, times[-1]):
        return np.zeros((len(experiment.unknowns),) * 2)
    n, gaps = len(times), np.diff(times, prepend=0.0)
    if experiment.observation.counts.is_perfect:
        return PerfectCounts(experiment, n, _search_rtol(rtol)).differentiated(gaps)[0]
    from engine.information.finite_state.merged import MergedFilter

    chain, nodes = chain_for(experiment, n, _search_rtol(rtol)), _nodes(experiment, n, rtol)
    total = levels.merged_sum(MergedFilter(chain, gaps).expand, n, nodes, chain.weights).total
    return total.reshape(len(experiment.unknowns), -1)


def _gradient(
    experiment: Experiment, times: Floats, rtol: float, directions: Floats
) -> Differentiated:
    n, k, horizon = len(times), len(experiment.unknowns), experiment.horizon
    if _tells_nothing(experiment, horizon):
        return Differentiated(np.zeros((k, k)), lambda _: np.zeros(directions.shape[1]))
    gaps, moves = np.diff(times, prepend=0.0), np.diff(directions, axis=0, prepend=0.0)
    if experiment.observation.counts.is_perfect:
        matrix, derivatives = PerfectCounts(experiment, n, _search_rtol(rtol)).differentiated(gaps)
        return Differentiated(matrix, lambda w: np.tensordot(derivatives, w) @ moves)
    from engine.information.finite_state.merged import MergedFilter

    chain = chain_for(experiment, n, _search_rtol(rtol))
    opening = _OPENING * rtol**0.75 * min(horizon, 1e3 / chain.transitions.rate)
    forward = MergedFilter(chain, np.maximum(gaps, opening), _LOOKAHEAD * horizon)
    found = levels.merged_sum(forward.expand, n, _nodes(experiment, n, rtol), chain.weights)
    return Differentiated(found.total.reshape(k, k), lambda w: forward.gradient(found, w) @ moves)


def _tells_nothing(experiment: Experiment, last_time: float) -> bool:
    return experiment.p == 0 or (last_time == 0 and not experiment.learns_at_start)


def _least(gaps: Floats) -> float:
    return float(min(gaps[gaps > 0], default=0))


def least_gap(experiment: Experiment, n: int) -> float:
    """Return the shortest gap that a search can judge, which is 0 unless counts are perfect."""
    if not experiment.observation.counts.is_perfect:
        return 0.0
    return PerfectCounts(experiment, n, _SEARCH_CHAIN_RTOL).least_gap


def _search_rtol(rtol: float) -> float:
    coarsest = _SEARCH_CHAIN_RTOL * (10 if rtol >= COARSEST_RTOL else 1)
    return min(10.0 ** math.floor(math.log10(4 * rtol)), coarsest)


def _nodes(experiment: Experiment, n: int, rtol: float) -> int:
    rtol = min(rtol, _LOOSEST_NODES_RTOL)
    nodes = _NODES * (rtol / _NODES_RTOL) ** _RTOL_POWER * (n / 6) ** _COUNTS_POWER
    return levels.bounded_nodes(nodes * (len(experiment.unknowns) / 2) ** _UNKNOWNS_POWER)


def _cost(experiment: Experiment, times: Floats, rtol: float) -> tuple[float, bool]:
    """Return the estimated seconds for a value with its error, and whether to merge nodes."""
    gaps, counts = np.diff(times, prepend=0.0), experiment.observation.counts
    if _tells_nothing(experiment, times[-1]):
        return 0.0, False
    if counts.is_perfect:
        return PerfectCounts(experiment, len(times), rtol / _FINER).checked_seconds(gaps), False
    if (sizes := sizes_for(experiment, len(times), rtol / _FINER)) is None:
        return math.inf, True
    chain = _dimensions(experiment, gaps, sizes)
    tree = chain.checked(chain.sequences_seconds(counts.p * sizes[-1], rtol))
    nodes = _nodes(experiment, len(times), rtol / _CAUTION)
    return levels.cheaper_traversal(tree, chain.checked(chain.merged_seconds(nodes)), rtol)


def _search_seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    n, gaps = len(times), np.diff(times, prepend=0.0)
    if _tells_nothing(experiment, times[-1]):
        return 0.0
    if experiment.observation.counts.is_perfect:
        return PerfectCounts(experiment, n, _search_rtol(rtol)).search_seconds()
    if (sizes := sizes_for(experiment, n, _search_rtol(rtol))) is None:
        return math.inf
    return _dimensions(experiment, gaps, sizes).merged_seconds(_nodes(experiment, n, rtol))


def _dimensions(experiment: Experiment, gaps: Floats, sizes: Integers) -> costs.Chain:
    spacing = np.diff(sizes, prepend=sizes[0] - 1)[(middle := len(sizes) // 2)]
    deviation = math.sqrt(experiment.p * sizes[middle] + 1) / max(experiment.p * spacing, 1)
    roots = len(experiment.observation.initial.members[1])
    return costs.Chain(len(gaps), len(experiment.unknowns), len(sizes), deviation, roots)


FINITE_STATE = Method(
    "exact",
    lambda experiment, times, rtol: _cost(experiment, times, rtol)[0],
    _evaluate,
    one_by_one(_matrix),
    _gradient,
    batch_seconds=_search_seconds,
)
