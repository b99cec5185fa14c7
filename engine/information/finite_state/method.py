"""The exact information of any birth-death model, from its transition matrices.

The sizes are truncated at a bound that is hardly ever passed. Perfect counts form a Markov chain,
so their information is a sum over transitions. Imperfect ones need a filter.
"""

import math

import numpy as np

from engine.arrays import Floats
from engine.costs.information import finite_state_seconds
from engine.errors import TooCostlyError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.finite_state import filters
from engine.information.merging.levels import FINEST_RTOL, cheaper_traversal, usual_nodes
from engine.markov.generator import jet_product, transition_jets
from engine.markov.truncation import MOST_JET_STATES, size_bound

# These were set by trial. They trade speed for safety, and tests/engine/test_matrices.py and
# test_many_counts.py check that the error covers the true one.
# What is cut off has scores far larger than usual, so its probability is held this far below rtol.
_TAIL_FACTOR = 1e-4
# The error is found by raising the bound on the size by this factor. The cutoff on a sequence's
# probability then falls by its 20th power, which is about 40.
_CHECK_MARGIN = 1.2
# Merging may use the first share of rtol, and the second is charged for what is cut off.
_MERGING_SHARE, _TAIL_SHARE = 0.8, 0.1
# The relative rounding error is the first of these, and the second more for each expected event.
_ROUNDING, _EVENT_ROUNDING = 1e-11, 1e-15


def _size_bound(experiment: Experiment, rtol: float) -> int | None:
    """Return a size that is hardly ever passed before the horizon, or None if that is too large."""
    bounds = experiment.size_bounds
    if rtol not in bounds:
        initial, tail = experiment.observation.initial, max(rtol * _TAIL_FACTOR, 1e-18)
        bounds[rtol] = size_bound(experiment.model, initial, experiment.horizon, tail)
    return bounds[rtol]


def _information(
    experiment: Experiment, times: Floats, rtol: float, margin: float = 1.0
) -> tuple[Floats, float]:
    """Return the matrix, and the error from merging if any. A `margin` cuts off less."""
    model, unknowns, counts = experiment.model, experiment.unknowns, experiment.observation.counts
    if (bound := _size_bound(experiment, rtol)) is None:
        raise TooCostlyError(
            f"{model!r} needs over {MOST_JET_STATES} states. Use method 'diffusion'."
        )
    if experiment.p == 0:
        return np.zeros((len(unknowns),) * 2), 0.0
    sizes = np.arange(states := int(min(margin * bound, model.largest)) + 1)
    if states not in experiment.transitions:
        rates = model.rate_table(sizes.astype(float), unknowns)
        experiment.transitions[states] = transition_jets(*rates)
    steps = list(map(experiment.transitions[states], np.diff(times, prepend=0.0)))
    initial = np.zeros((len(steps[0]), 1, states))
    initial[0, 0] = experiment.observation.initial.pmf(sizes)
    if counts.is_perfect:
        return _over_transitions(initial, steps), 0.0
    values = np.arange(counts.largest_count(states - 1) + 1)
    emission = counts.table(values, sizes[:, None], unknowns)
    if _cost(experiment, len(times), rtol)[1]:
        cutoff, rtol = max(rtol, FINEST_RTOL) * _TAIL_FACTOR / len(times), _MERGING_SHARE * rtol
        return filters.over_merged_nodes(initial, steps, emission, counts, cutoff, rtol)
    cutoff = rtol * _TAIL_FACTOR / 100 / margin**20
    return filters.over_sequences(initial, steps, emission, cutoff), 0.0


def _over_transitions(initial: Floats, steps: list[Floats]) -> Floats:
    """Sum the expected information of each perfect count, given the one before."""
    total, probabilities = np.zeros((len(initial) - 1,) * 2), initial[0, 0]
    # The initial size is not counted, so the first count has its marginal distribution.
    for step in [np.broadcast_to(jet_product(initial, steps[0]), steps[0].shape), *steps[1:]]:
        total += filters.outcome_information(step * probabilities[:, None])
        probabilities = probabilities @ step[0]
    return total


def _cost(experiment: Experiment, n: int, rtol: float) -> tuple[float, bool]:
    """Return the estimated seconds, and whether to merge nodes."""
    if (bound := _size_bound(experiment, rtol)) is None:
        return math.inf, False
    counts, p, nodes = experiment.observation.counts, experiment.p, 2 * usual_nodes(n, rtol)
    matrices, unmerged, merged = finite_state_seconds(
        n, len(experiment.unknowns), bound, counts.largest_count(bound), p * bound, nodes
    )
    if p == 0 or counts.is_perfect:
        return matrices, False
    seconds, merges = cheaper_traversal(unmerged, merged, rtol)
    return matrices + seconds, merges


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """Estimate the error of truncation by computing the matrix with and without a margin.

    Merging errs far more than truncation, so then truncation is only charged a share of `rtol`.
    """
    matrix, error = _information(experiment, times, rtol, _CHECK_MARGIN)
    if error:
        error += _TAIL_SHARE * max(rtol, FINEST_RTOL) * np.abs(matrix).max()
    else:
        error = np.abs(matrix - _information(experiment, times, rtol)[0]).max()
    # Each squaring doubles the rounding error, so it grows with the number of events.
    rates = experiment.model.rate_table(np.arange((_size_bound(experiment, rtol) or 0) + 1.0))
    rounding = _ROUNDING + _EVENT_ROUNDING * np.add(*rates).max() * times[-1]
    return Estimate(matrix, float(error + rounding * np.abs(matrix).max()))


FINITE_STATE = Method(
    "exact",
    lambda experiment, times, rtol: _cost(experiment, len(times), rtol)[0],
    _evaluate,
    one_by_one(lambda *arguments: _information(*arguments)[0]),
)
