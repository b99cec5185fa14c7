"""The methods for the likelihood, and the choice among them."""

import math

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods import pairwise
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.diffusion import DiffusionLikelihood, SplitLikelihood
from popdesign.engine.inference.likelihoods.forward import ForwardLikelihood
from popdesign.engine.inference.likelihoods.mixed import MixedLikelihood
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.markov.filters.work import MOST_WORK, FilterWork

# The method that a user asked for, or None for 'auto'.
Asked = type[Likelihood] | None

_EVERY: list[type[Likelihood]] = [
    pairwise.CompleteLikelihood,
    ForwardLikelihood,
    pairwise.ExponentialLikelihood,
    pairwise.LaplaceLikelihood,
    DiffusionLikelihood,
    pairwise.GaltonWatsonLikelihood,
    MixedLikelihood,
]
METHODS = {method.name: method for method in _EVERY}

_SMALL_COUNT = 10  # A series with a lower mean count is exact even among large ones.
TRUSTED_COUNT = 30  # From this typical count on, the Gaussian likelihood peaks near the exact one.
_LARGE_COUNT = 80  # From this one on it replaces that for noisy counts, which allow many sizes.
_ALIKE = 1.5  # Mean counts within this factor may differ by chance, so they are not parted.
_MOST_DEARER = 10  # A Gaussian maximum so many times dearer than the guess has run off.


def chosen(
    asked: Asked, space: ParameterSpace, data: Observations, theta: Floats, work: FilterWork
) -> Likelihood:
    """For a search from theta. It is exact unless that is too much work."""
    if asked:
        return asked.of(space, data, work)
    if space.is_mixed:
        return MixedLikelihood(space, data)
    if space.is_pairwise and space.model.is_branching and not work.is_quick:
        return pairwise.GaltonWatsonLikelihood(space, data)
    if work.is_affordable:
        return ForwardLikelihood.of(space, data, work)
    return _split(space, data, theta) or DiffusionLikelihood(space, data)


def chosen_near(
    asked: Asked, space: ParameterSpace, data: Observations, guess: Floats, peak: Floats
) -> Likelihood | None:
    """For a search from the peak of the Gaussian likelihood, unless that has run off."""
    pairs, usual = data.pairs, np.median(data.pairs.ends)
    guessed, work = space.work_at(guess, pairs), space.work_at(peak, pairs)
    must_be_exact = guessed.is_affordable and not work.is_affordable and usual < TRUSTED_COUNT
    if must_be_exact:
        # The guess of how the counts scatter is rough, and says nothing of the rates.
        is_rate = [name in space.model.values for name in space.names]
        if work.total > _MOST_DEARER * space.work_at(np.where(is_rate, guess, peak), pairs).total:
            return None
    if not asked and must_be_exact:
        return _split(space, data, peak, _LARGE_COUNT) or ForwardLikelihood.of(space, data, work)
    if not (asked or space.counts.is_bounded or work.is_slight) and usual >= _LARGE_COUNT:
        return _split(space, data, peak) or DiffusionLikelihood(space, data)
    return chosen(asked, space, data, peak, work)


def rechosen(likelihood: Likelihood, theta: Floats, exact_below: float) -> Likelihood | None:
    """One that is exact for the series below that mean count, if those can afford it at theta."""
    space, data = likelihood.space, likelihood.data
    if not exact_below:
        return approximated(likelihood)
    if math.isfinite(exact_below):
        return SplitLikelihood.at(space, data, theta, exact_below)
    work = space.work_at(theta, data.pairs)
    is_bearable = work.is_bearable and work.total <= MOST_WORK
    return ForwardLikelihood.of(space, data, work) if is_bearable else None


def approximated(likelihood: Likelihood) -> Likelihood:
    """By a method whose cost does not grow with the rates."""
    if likelihood.takes_noise:
        return likelihood
    return DiffusionLikelihood(likelihood.space, likelihood.data)


def _split(
    space: ParameterSpace, data: Observations, theta: Floats, least: float = _SMALL_COUNT
) -> Likelihood | None:
    """Series with a mean count below `least` are small, and more if that keeps alike ones together.

    Those differ by chance, which each part would take for a difference in its starts.
    """
    means, limits = np.array([one.counts.mean() for one in data.series]), least * 2 ** np.arange(4)
    below = min(limits, key=lambda at: np.sum((at / _ALIKE < means) & (means < at * _ALIKE)))
    return SplitLikelihood.at(space, data, theta, float(below))
