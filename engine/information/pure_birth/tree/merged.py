"""Sum the information over a tree whose levels are merged, and go back for its gradient.

The cost is linear in the number of counts. The backward pass costs about as much as the sum,
however many times are to move.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.information.merging import levels
from popdesign.engine.information.merging.levels import FINEST_RTOL, Level, MergedSum
from popdesign.engine.information.pure_birth.filtering import hidden_chain
from popdesign.engine.information.pure_birth.filtering.jets import MOST_DIRECTIONS
from popdesign.engine.information.pure_birth.scaling import ScaledProblem
from popdesign.engine.information.pure_birth.tree import breadth_first as bfs
from popdesign.engine.information.pure_birth.tree.frontier import Frontier, chain_for

_RARE_BIRTHS = 0.01  # with fewer expected births, R is rough in the features
_RARE_SAFETY = 4.0  # and the error estimate is multiplied by this
_GAP = 1e-5  # this share of the study separates ties, if the gradient would rest on rarer events
_MANY_FOUNDERS = 10_000  # with more, the children lie very close
_SLOPE_NOISE = 1e-3  # and an interpolant's slopes over a smaller deviation would be noise
_MOST_KEPT = 20_000  # nodes in all for a backward pass, which keeps about 10 kB for each
_ENOUGH_NODES = 80  # but a level gets at least so many
_LEAST_VARIANCE = 0.3  # is added to each, as even a perfect count sees only whole individuals
# For each feature: its order, whether it is a derivative, and a divisor that evens out its effect.
_ORDERS = np.array([0, 2, 3, 4, 1, 2, 3])
_IS_DERIVATIVE = np.array([0, 0, 0, 0, 1, 1, 1])
_DIVISORS = np.array([8, 1, 3, 12, 1, 2, 6.0])[:, None]


def sum_merged(problem: ScaledProblem, rtol: float) -> tuple[Floats, float]:
    """Return the information followed by its derivatives, and the error of the first."""
    rtol = max(rtol, FINEST_RTOL)
    if not problem.directions.size:
        return _value(problem, rtol)
    moved = problem = problem.after_start()
    (scores, cutoff_factor), times = _score_derivatives(problem), problem.times
    if is_steep := cutoff_factor < _GAP:
        moved = problem._replace(times=times + _GAP * times[-1] * np.arange(1, len(times) + 1))
        scores, cutoff_factor = _score_derivatives(moved)
    tree = _Tree(moved, rtol, cutoff_factor * hidden_chain.gradient_factor(problem.x0))
    nodes = min(tree.nodes, max(_MOST_KEPT // len(times), _ENOUGH_NODES))
    found = levels.merged_sum(tree.expand, len(times), nodes)
    gradient = tree.gradient(found).ravel() @ scores
    value, error = _value(problem, rtol) if is_steep else tree.value(found)
    return np.append(value, gradient), error


def _value(problem: ScaledProblem, rtol: float) -> tuple[Floats, float]:
    """Keep more nodes until the error is within `rtol`, or there is no more room."""
    tree = _Tree(problem := problem.informative(), rtol)
    found, _ = levels.refined_sum(tree.expand, len(problem.times), tree.nodes, tree.rtol)
    value, error = tree.value(found)
    return np.array([value]), error


def _score_derivatives(problem: ScaledProblem) -> tuple[Floats, float]:
    """Return how the steps' scores change, over [entry of the gradient in them, direction].

    Also returns the factor by which cutoffs must be lowered to follow those changes.
    """
    blocks, factor, directions = [], 1.0, problem.directions
    for first in range(0, directions.shape[1], MOST_DIRECTIONS):
        some = directions[:, first : first + MOST_DIRECTIONS]
        steps = np.asarray(chain_for(problem._replace(directions=some)))
        scores = np.stack([steps["score_before"], steps["score_after"]], axis=1)
        jets = scores[..., 2 : 2 + 2 * some.shape[1]].reshape(len(steps), 2, -1, 2)
        blocks.append(jets.swapaxes(2, 3).reshape(-1, some.shape[1]))
        factor = min(factor, steps["cutoff_factor"][0])
    return np.hstack(blocks), factor


class _Features:
    """A few numbers that summarise each filtering distribution, so that similar nodes can merge.

    They are the logarithm of its mean, and then its further cumulants and their derivatives in
    log(lam), in units of the next count's spread.

    Args:
        cumulants: Over [cumulant, distribution], in the order of a child's row.
        noise: The variance with which the next count measures D, for each individual.
        births: Where births are rare, the cumulants are as small as this probability of one.
    """

    def __init__(self, cumulants: Floats, noise: float, births: float) -> None:
        self._means, self._noise = cumulants[0], noise
        self._spread = noise * self._means + cumulants[1] + _LEAST_VARIANCE
        powers = np.cumprod(np.broadcast_to(self._spread**-0.5, (4, len(self._means))), axis=0)
        self._units = powers[_ORDERS - 1] / (births * _DIVISORS)
        self._units[_IS_DERIVATIVE > 0] /= np.sqrt(self._means)
        self._units[0] = 1 / (_DIVISORS[0] * self._means)
        self.values = cumulants * self._units
        self.values[0] = np.log(self._means) / _DIVISORS[0]

    def adjoint(self, given: Floats) -> Floats:
        """From a gradient in the features, return that in the cumulants."""
        gradient, products = given * self._units, given * self.values
        in_spread = (_ORDERS @ products) / (-2 * self._spread)
        gradient[0] += self._noise * in_spread - (_IS_DERIVATIVE @ products) / (2 * self._means)
        gradient[1] += in_spread
        return np.asarray(gradient)


class _Tree:
    """Expands the levels for `merged_sum`. Given a `cutoff_factor`, it can then go back."""

    def __init__(
        self, problem: ScaledProblem, rtol: float, cutoff_factor: float | None = None
    ) -> None:
        times, p, x0, _ = problem
        self._births = min(x0 * math.expm1(times[-1]), 1.0)
        self._safety = _RARE_SAFETY if self._births < _RARE_BIRTHS else 1.0
        self._tolerance = problem.tolerance(rtol)
        # Rounding matters only for very many founders, of whom few are seen.
        self._rounding = 2e-15 * x0 / math.sqrt(1 + p * x0)
        self.rtol = max((1 - 2 * hidden_chain.TAIL_SHARE) * rtol / self._safety, FINEST_RTOL)
        self.nodes = levels.usual_nodes(len(times), self.rtol)
        self._frontier = Frontier(problem, cutoff_factor)
        self._has_noisy_slopes = self._frontier.goes_back and x0 > _MANY_FOUNDERS
        self._features: dict[int, _Features] = {}

    def expand(self, depth: int, kept: Integers, importance: Floats) -> Level:
        chain = self._frontier.chain
        # Half of a level's tolerance is common, and half favours the nodes that matter least.
        shares = 0.5 + 0.5 / (len(kept) * importance + 1e-30)
        level = self._frontier.expand(depth, kept, self._tolerance / len(chain) * shares)
        rows, features = level.children.T, np.empty(0)
        if depth < len(chain) - 1:
            noise = chain[depth + 1].variance / chain[depth + 1].expected ** 2
            made = _Features(rows[bfs.MEAN :], noise, self._births)
            features = made.values.T
            if self._frontier.goes_back:
                self._features[depth] = made
        parents, information = rows[bfs.PARENT].astype(np.int64), level.information[:, None]
        found = Level(information, parents, rows[bfs.PROBABILITY], features, rows[bfs.MEAN])
        return found._replace(noise=_SLOPE_NOISE) if self._has_noisy_slopes else found

    def value(self, found: MergedSum) -> tuple[float, float]:
        """Return the information and its error."""
        value, error = found.total.item(), self._safety * found.relative_error + self._rounding
        return value, error * value + 2 * hidden_chain.TAIL_SHARE * self._tolerance

    def gradient(self, found: MergedSum) -> Floats:
        """Return the gradient in the steps' scores, over [step, before or after, part]."""
        weights = [np.ones(1), *(merge.weights for merge in found.merges)]
        return self._frontier.gradient(lambda depth: self._seeds(found, depth, weights[depth]))

    def _seeds(self, found: MergedSum, depth: int, weights: Floats) -> Floats:
        """Return the gradient of the information in what describes each child."""
        rows = self._frontier.levels[depth].children
        parents, scores = rows[:, bfs.PARENT].astype(np.int64), rows[:, bfs.SCORE]
        masses, seeds = weights[parents] * rows[:, bfs.PROBABILITY], np.zeros_like(rows)
        later = self._later(found, depth, masses, seeds) if depth < len(found.merges) else 0.0
        # The probabilities add up to 1, so the mean may be taken away. Cut tails then do no harm.
        centred = scores**2 + later - found.remaining[depth][parents, 0]
        seeds[:, bfs.PROBABILITY] = masses * centred
        seeds[:, bfs.SCORE] = 2 * masses * scores
        return seeds

    def _later(self, found: MergedSum, depth: int, masses: Floats, seeds: Floats) -> Floats:
        """Return the information that remains after each child, from that after those kept.

        As far as those kept do not stand for the others, it changes with the others' cumulants.
        That gradient is put in `seeds`.
        """
        merge, remaining = found.merges[depth], found.remaining[depth + 1][:, 0]
        if merge.interpolation is None:
            return remaining
        means = self._frontier.levels[depth].children[:, bfs.MEAN]
        jets, left_out = merge.interpolation.jets(remaining / means[merge.kept]), masses.copy()
        left_out[merge.kept] -= merge.weights
        seeds[:, bfs.MEAN :] = self._features[depth].adjoint(left_out * means * jets[1:]).T
        seeds[:, bfs.MEAN] += left_out * jets[0]
        return np.asarray(means * jets[0])
