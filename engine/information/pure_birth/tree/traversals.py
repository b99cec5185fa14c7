"""Three traversals of the tree of sequences of counts: pruned, merged and sampled.

Times are positive and 0 < p < 1. A result is a jet: the information, and then its derivative
along each of the problem's directions.
"""

import math
import threading
from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.structs import Struct, allocate
from engine.costs.pure_birth import DEEPEST_TREE
from engine.information.merging.levels import FINEST_RTOL, Level, merged_information
from engine.information.pure_birth.filtering.hidden_chain import build_chain
from engine.information.pure_birth.filtering.jets import MOST_DIRECTIONS
from engine.information.pure_birth.filtering.nodes import Chain, Scratch, Step
from engine.information.pure_birth.scaling import ScaledProblem
from engine.information.pure_birth.tree import breadth_first as bfs
from engine.information.pure_birth.tree.depth_first import Frame, traverse
from engine.information.pure_birth.tree.features import cumulant_features
from engine.information.pure_birth.tree.tails import TAIL_SHARE

# These were set by trial. benchmarks/accuracy.py and the tests of gradients check them.
# With fewer expected births than the first, R is rough in the features, and the error estimate of
# merging is multiplied by the second.
_RARE_BIRTHS, _RARE_SAFETY = 0.01, 4.0
# These are shares of the length of the study: how far each traversal separates tied times, the
# shift over which a derivative is held to the tolerance, and the step for differences of features.
_PRUNED_GAP, _MERGED_GAP, _TIME_STEP, _FEATURE_STEP = 1e-10, 1e-5, 0.02, 1e-7
# The errors of a pruned tree's levels add up, so its tolerance is scaled by the first of these at
# two counts, and by the second for each further count.
_TWO_COUNT_FACTOR, _LEVEL_FACTOR = 1.4, 0.8
# If that falls short, a second attempt aims at this share of rtol, but tightens at most 100-fold.
_RETRY_SHARE, _LEAST_RETRY_FACTOR = 0.3, 0.01
# As a feature, the logarithm of the filtering mean is divided by this.
_LOG_MEAN_SCALE = 8

_thread_memory = threading.local()


def sum_information(problem: ScaledProblem, rtol: float, merge: bool) -> tuple[Floats, float]:
    """Return the jet of the information, and the error estimate of its value.

    Pruning has a cost exponential in n. Merging has a linear one, but reaches only FINEST_RTOL.
    """
    times, _, _, directions = problem
    if directions.shape[1] > MOST_DIRECTIONS:
        (jet, error), (rest, _) = (
            sum_information(problem._replace(directions=some), rtol, merge)
            for some in np.hsplit(directions, [MOST_DIRECTIONS])
        )
        return np.append(jet, rest[1:]), error
    traversal, gap = (_merged, _MERGED_GAP) if merge else (_pruned, _PRUNED_GAP)
    rtol = max(rtol, FINEST_RTOL) if merge else rtol
    if not directions.size:
        return traversal(problem, rtol)
    # At a tie of nearly perfect counts, the gradient rests on events too rare to follow. The times
    # are then separated a little, and the value is found without the gradient.
    is_steep = _chain(problem)[0].cutoff_factor < gap
    separated = times + is_steep * gap * times[-1] * np.arange(1, len(times) + 1)
    jet, error = traversal(problem._replace(times=separated), rtol)
    if is_steep or error > rtol * jet[0]:
        (jet[0],), error = traversal(problem._replace(directions=directions[:, :0]), rtol)
    return jet, error


def _pruned(problem: ScaledProblem, rtol: float) -> tuple[Floats, float]:
    times, _, x0, directions = problem
    shared = _chain(problem), _reused(Frame, DEEPEST_TREE), _reused(Scratch, 1), x0
    jet, time_step = np.empty(1 + directions.shape[1]), _TIME_STEP * times[-1]
    tolerance = problem.tolerance(rtol) * _TWO_COUNT_FACTOR * _LEVEL_FACTOR ** (len(times) - 2)
    error = traverse(*shared, tolerance, time_step, jet)
    if error > rtol * jet[0]:
        tolerance *= max(_RETRY_SHARE * rtol * jet[0] / error, _LEAST_RETRY_FACTOR)
        error = traverse(*shared, tolerance, time_step, jet)
    return jet, error


def _merged(problem: ScaledProblem, rtol: float) -> tuple[Floats, float]:
    times, p, x0, directions = problem
    n, width, step = len(times), 1 + directions.shape[1], _FEATURE_STEP * times[-1]
    frontier, tolerance = _Frontier(problem), problem.tolerance(rtol)
    # Where births are rare, the cumulants are as small as the probability of a birth.
    births = min(x0 * math.expm1(times[-1]), 1.0)

    def expand(depth: int, kept: Integers, importance: Floats) -> Level:
        # Half of a level's tolerance is common, and half favours the nodes that matter least.
        shares = 0.5 + 0.5 / (len(kept) * importance + 1e-30)
        information, rows = frontier.expand(depth, kept, tolerance / n * shares, np.empty(0))
        means = rows[:, bfs.MEAN]
        moments = rows[:, bfs.PROBABILITY + width :].reshape(len(rows), width, 2, bfs.MOMENTS).T
        # The features are differentiated by a small step along each direction.
        moments[:, :, 1:] = moments[:, :, :1] + step * moments[:, :, 1:]
        features = _features(means, moments, frontier.chain[min(depth + 1, n - 1)])
        features[..., 1:] /= births
        return Level(
            information[..., None],
            rows[:, bfs.PARENT].astype(np.int64),
            rows[:, bfs.PROBABILITY : bfs.PROBABILITY + width],
            features[0],
            (features[1:] - features[0]) / step,
            np.column_stack([means, moments[0, 0, 1:].T / step]),
        )

    safety = _RARE_SAFETY if births < _RARE_BIRTHS else 1.0
    found = merged_information(expand, n, width, (1 - 2 * TAIL_SHARE) * rtol / safety)
    # Rounding matters only for very many founders, of whom few are seen.
    rounding = 2e-15 * x0 / math.sqrt(1 + p * x0)
    jet, error = found.total[:, 0], safety * found.relative_error + rounding
    return jet, error * jet[0] + 2 * TAIL_SHARE * tolerance


def _features(means: Floats, moments: Floats, next_step: Step) -> Floats:
    """Return features over [jet, child, feature].

    `moments` are about `means`, over [order, value or derivative in log(lam), jet, child].
    """
    (shift, second, third, fourth), (d_first, d_second, d_third, _) = moments.swapaxes(0, 1)
    central = np.array([second, third - 3 * shift * second, fourth - 4 * shift * third])
    d_central = np.array([d_first, d_second - 2 * shift * d_first, d_third - 3 * shift * d_second])
    means = means + shift
    location = np.log(means) / _LOG_MEAN_SCALE
    variance = means * next_step.variance / next_step.expected**2
    return cumulant_features(location, central, d_central[:, None], variance, np.sqrt(means))


def sample(
    problem: ScaledProblem, tolerance: float, paths: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw sequences of counts, and follow each to an absolute tolerance.

    Returns:
        For each sequence, the sum of every count's information given those before it. And for
        every count but the last, the relative excess of E[D | counts] over its expectation.
    """
    n, frontier, mean = len(problem.times), _Frontier(problem), float(problem.x0)
    tolerances = np.full(paths, tolerance / n)
    totals, controls, kept = np.zeros(paths), np.empty((paths, n - 1)), np.zeros(paths, np.int64)
    for depth, step in enumerate(frontier.chain):
        information, rows = frontier.expand(depth, kept, tolerances, random.random(paths))
        totals, mean, kept = totals + information[:, 0], mean * (1 + step.odds), np.arange(paths)
        if depth < n - 1:
            controls[:, depth] = rows[:, bfs.MEAN] / mean - 1
    return totals, controls


class _Frontier:
    """The filtering distributions of the last level, and the rows that describe their children."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.chain, self._pool = _chain(problem), np.empty(0)
        columns = bfs.PROBABILITY + (1 + 2 * bfs.MOMENTS) * (1 + problem.directions.shape[1])
        self._root = self._rows = np.zeros((1, columns))
        self._root[0, [bfs.COUNT, bfs.MEAN]] = problem.x0

    def expand(
        self, depth: int, kept: Integers, tolerances: Floats, uniforms: Floats
    ) -> tuple[Floats, Floats]:
        """Return the information of the children kept, and the rows of their own children."""
        nodes, workspace = (self._rows if depth else self._root)[kept], _reused(bfs.Workspace, 1)
        self._pool, information, rows = bfs.expand(
            self.chain, depth, workspace, self._pool, nodes, tolerances, uniforms
        )
        self._rows = rows.reshape(-1, nodes.shape[1])
        return information, self._rows


def _chain(problem: ScaledProblem) -> Chain:
    chain = _reused(Step, len(problem.times))
    build_chain(chain, problem.times, np.ascontiguousarray(problem.directions, float), problem.p)
    return chain


def _reused(kind: type[Struct], size: int) -> Sequence[Struct]:
    """Return this thread's structs. Fresh memory costs more in page faults than a small tree."""
    kept: Sequence[Struct] = getattr(_thread_memory, kind.__name__, ())
    if len(kept) < size:
        setattr(_thread_memory, kind.__name__, kept := allocate(kind, size))
    return kept[:size]
