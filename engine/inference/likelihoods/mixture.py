"""The likelihood of series whose initial sizes come from one distribution, of unknown shape.

That distribution is profiled out by nonparametric maximum likelihood (Kiefer and Wolfowitz). A
family with two parameters would not do: a negative binomial cannot be narrower than a Poisson
distribution, and biases the growth rate of 200 equal starts by two standard errors.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.markov.filters.forward import InitialLikelihoods
from engine.observation.base import vague_prior
from engine.observation.filtered import TabulatedSize

# The vague prior counts for this share of a series. That keeps every weight above 0, so that the
# maximum is unique and smooth in the rates.
_PRIOR_SHARE = 0.05
# Steps of EM give Newton's method a start, and that stops when a step promises less than this.
_EM_STEPS, _MOST_STEPS, _GAIN = 40, 100, 1e-12


class Mixture(NamedTuple):
    """The weight of each of some sizes."""

    support: Integers
    weights: Floats

    def sizes(self, unknowns: Sequence[str]) -> TabulatedSize:
        """As a distribution, which takes no account of doubt about the unknowns."""
        sizes = np.arange(self.support[0], self.support[-1] + 1)
        table = np.zeros((1 + len(unknowns), len(sizes)))
        table[0] = -np.inf
        table[0, self.support - sizes[0]] = np.log(self.weights / self.weights.sum())
        return TabulatedSize(tuple(unknowns), sizes, table)


def pooled(found: InitialLikelihoods) -> tuple[float, Floats, Mixture]:
    """The log-likelihood given the first counts, its gradient, and the estimated distribution."""
    support, columns = np.unique(found.sizes, return_inverse=True)
    prior = _PRIOR_SHARE * vague_prior(support)
    if not found.constants[0] > -np.inf:
        return -np.inf, found.constants[1:], Mixture(support, prior)

    def profiled(log_jet: Floats) -> tuple[Floats, Floats]:
        likelihoods = np.zeros((found.series[-1] + 1, len(support)))
        # Products of smaller numbers would be subnormal, which is slow.
        likelihoods[found.series, columns] = each = np.exp(log_jet[0].clip(-200))
        totals = likelihoods @ (weights := _weights(likelihoods, prior))
        value = np.log(totals).sum() - weights.sum() + prior @ np.log(weights)
        # At their maximum, the weights' own change adds nothing to the gradient.
        posterior = each * weights[columns] / totals[found.series]
        return np.append(value, log_jet[1:] @ posterior), weights

    of_all, weights = profiled(found.of_all)
    total = found.constants + of_all - profiled(found.of_first)[0]
    return total[0], total[1:], Mixture(support, weights)


def _weights(likelihoods: Floats, prior: Floats) -> Floats:
    """Maximise Σ log(L w) - Σ w + Σ prior log(w), by a primal-dual interior-point method."""
    alike = Counter(row.tobytes() for row in likelihoods)
    rows, repeats = np.array([*map(np.frombuffer, alike)]), np.array([*alike.values()])
    weights = prior
    for _ in range(_EM_STEPS):
        weights = prior + weights * (repeats / (rows @ weights) @ rows)
    duals = prior / weights
    for _ in range(_MOST_STEPS):
        totals = rows @ weights
        gradient = repeats / totals @ rows - 1 + prior / weights
        step = _solved(rows * (np.sqrt(repeats) / totals)[:, None], duals / weights, gradient)
        dual_step = (prior - duals * (weights + step)) / weights
        weights, duals = _inside(weights, step), _inside(duals, dual_step)
        if gradient @ step < _GAIN:
            break
    return weights


def _solved(rows: Floats, diagonal: Floats, target: Floats) -> Floats:
    """Solve (rowsᵀ rows + diagonal) x = target, by Woodbury's identity if the rows are few."""
    if len(rows) >= len(diagonal):
        return np.asarray(np.linalg.solve(rows.T @ rows + np.diag(diagonal), target), float)
    divided = rows / diagonal
    inner = np.linalg.solve(np.eye(len(rows)) + divided @ rows.T, divided @ target)
    return np.asarray(target / diagonal - inner @ divided)


def _inside(values: Floats, step: Floats) -> Floats:
    """Take as much of the step as leaves every value a twentieth of itself."""
    return np.asarray(values + step / max((-step / values).max() / 0.95, 1))
