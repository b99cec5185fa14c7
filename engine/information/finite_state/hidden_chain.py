"""A population and its counts as a hidden Markov chain, on as few states as a tolerance allows."""

import math
from functools import cached_property

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError
from engine.information.base import Experiment
from engine.information.finite_state.sizes import followed_counts
from engine.markov.banded import Banded
from engine.markov.grid import interpolation, summation_weights
from engine.markov.jets import Transitions, generator_jet

# An outcome of a smaller probability counts as impossible, and must have a negligible derivative.
# Transition probabilities are set to 0 at the last, safely below that and above subnormal products.
_IMPOSSIBLE, _NEGLIGIBLE, _FLUSHED = 1e-120, 1e-20, 1e-140
# On a thinned grid, terms of both signs are summed. A probability is lost in their error if it is
# below the first of these, or below the second share of their size. That share was set by trial.
_ROUNDING, _CANCELLED = 1e-16, 0.05
# The series for a transition matrix stops at a term this far below the tolerance.
_SERIES_SHARE = 1e-3
# So many powers of the size are summed for the features of a filtering distribution.
_MOMENTS = 4


class HiddenChain:
    """Its tables are jets, and are made when they are first read."""

    def __init__(self, experiment: Experiment, sizes: Integers, rtol: float) -> None:
        self.experiment, self.sizes, self.rtol = experiment, sizes, rtol
        self.is_thinned = bool(sizes[-1] - sizes[0] >= len(sizes))
        self._negligible = _ROUNDING if self.is_thinned else _FLUSHED

    @cached_property
    def transitions(self) -> Transitions:
        """The transition matrices."""
        experiment = self.experiment
        rates = experiment.model.rate_table(self.sizes.astype(float), experiment.unknowns)
        terms = next(j for j in range(40) if math.factorial(j) * self.rtol * _SERIES_SHARE > 1)
        generator = generator_jet(self.sizes, *rates)
        return Transitions(generator, experiment.horizon, terms, self._negligible)

    @cached_property
    def initial(self) -> Floats:
        """The distribution of each population that starts differently, over [jet, root, size]."""
        distribution, unknowns = self.experiment.observation.initial, self.experiment.unknowns
        least, most = distribution.plausible_range(1.3, self.sizes[-1])
        support = np.arange(max(least, self.sizes[0]), most + 1)
        basis = interpolation(self.sizes, support)
        jets = [member.jet(support, unknowns) @ basis for member in distribution.members[0]]
        return np.ascontiguousarray(np.stack(jets, axis=1))

    @property
    def weights(self) -> Floats:
        """How many populations each of those stands for."""
        return self.experiment.observation.initial.members[1]

    @cached_property
    def counts(self) -> Integers:
        """The values of a count that are followed."""
        if self.experiment.observation.counts.is_perfect:
            return self.sizes
        return followed_counts(self.experiment, self.sizes, self.rtol)

    @cached_property
    def emission(self) -> Banded:
        """The probability of each count, and of those that it stands for, given the size."""
        return Banded.of(self._table, self._negligible)

    @cached_property
    def _table(self) -> Floats:
        """The emission over [jet, size, count], without the derivatives if they are all 0."""
        distribution, weights = self.experiment.observation.counts, summation_weights(self.counts)
        if distribution.is_perfect:
            # Galerkin's method: the mass matrix takes a smooth density to its weights on the grid.
            basis = interpolation(self.sizes, np.arange(self.sizes[0], self.sizes[-1] + 1))
            return np.linalg.inv((basis.T @ basis).toarray())[None] * weights
        jet = distribution.table(self.counts, self.sizes[:, None], self.experiment.unknowns)
        return (jet if jet[1:].any() else jet[:1]) * weights

    @cached_property
    def centres(self) -> Floats:
        """The size that each count suggests."""
        return np.asarray((self.counts / self.experiment.p).clip(self.sizes[0], self.sizes[-1]))

    @cached_property
    def moments(self) -> Banded:
        """The emission times each power of the size less the centre, count by count."""
        offsets, tables = self.sizes[:, None] - self.centres, [self._table]
        while len(tables) < _MOMENTS:
            tables.append(tables[-1] * offsets)
        return Banded.of(
            np.stack(tables, axis=3).reshape(*self._table.shape[:2], -1), self._negligible
        )

    @property
    def numbers(self) -> float:
        """About how many numbers the tables hold."""
        return self.transitions.numbers + (2 + _MOMENTS) * len(self.sizes) ** 2

    def inverse_probabilities(self, predicted: Floats, predictive: Floats) -> Floats:
        """From distributions of the size and of the count, return 1 / P(count), or else 0."""
        if self.is_thinned:
            terms = self._emission_sizes.applied_to(np.abs(predicted[:1]))[0]
            possible = predictive[0] > _CANCELLED * terms + 100 * _ROUNDING
        else:
            possible = predictive[0] > _IMPOSSIBLE
            if np.abs(predictive[1:] * ~possible).max() > _NEGLIGIBLE:
                raise InputError(
                    "the information is infinite, because an unknown is 0 and any other value "
                    "would allow counts that are now impossible. Give it a value above 0, or make "
                    "it known."
                )
        return np.asarray(possible / np.maximum(predictive[0], _IMPOSSIBLE))

    def update(self, predicted: Floats, counts: Integers) -> Floats:
        """Multiply each distribution by the likelihood of its count, which is an index."""
        likelihood = self._table.swapaxes(1, 2)[:, counts]
        updated: Floats = predicted * likelihood[0]
        if len(likelihood) > 1:
            updated[1:] += predicted[0] * likelihood[1:]
        return updated

    def update_adjoint(self, adjoint: Floats, counts: Integers) -> Floats:
        """From a gradient in what `update` returns, return the gradient in `predicted`."""
        likelihood = self._table.swapaxes(1, 2)[:, counts]
        out: Floats = adjoint * likelihood[0]
        if len(likelihood) > 1:
            out[0] += (adjoint[1:] * likelihood[1:]).sum(axis=0)
        return out

    @cached_property
    def _emission_sizes(self) -> Banded:
        return Banded.of(np.abs(self._table[:1]), self._negligible)
