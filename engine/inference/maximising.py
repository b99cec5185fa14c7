"""From counts to an estimate: the starting values, the choice of a likelihood, and the search."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.costs.inference import MOST_WORK, FilterWork
from engine.inference.estimation import ESTIMATORS, NoEstimateError, PointEstimate, by_likelihood
from engine.inference.likelihoods.gaussian import GaussianLikelihood
from engine.inference.likelihoods.likelihood import Likelihood, pairs_of, work_at
from engine.inference.likelihoods.split import SplitLikelihood
from engine.inference.likelihoods.support import refuse_impossible
from engine.inference.parameters.scoring import score_search
from engine.inference.parameters.search import search
from engine.inference.parameters.space import ParameterSpace
from engine.inference.parameters.starting_values import guess_starts, may_be_plateau
from engine.inference.spec import FitSpec
from engine.observation import Start
from engine.observation.series import Series, thinned
from engine.quantities import Quantity

# A limit of policy: the filter's window is doubled at most this often.
_MOST_WIDENINGS = 3
# A guess whose log-likelihood is this far below the best is dropped: with many counts, its search
# only reaches the same maximum more slowly. Set by trial, and checked by tests/engine/test_fit.py.
_FAR_BEHIND = 30.0
# Maxima of the Gaussian likelihood are the same if their values are within the first of these. One
# that is within the second of the best may yet be the best of the exact likelihood.
_SAME, _RIVAL = 0.02, 2.0
_FIRST_STEPS, _LATER_STEPS = 12, 50
# So many counts show where the maxima lie.
_ROUGH_COUNTS = 20_000
# From the first of these typical counts on, the Gaussian likelihood is trusted to find where the
# exact one peaks. From the second it stands in for that, if the counts can exceed the size: each
# then allows very many sizes. tests/engine/test_noisy_fits.py compares the two there.
_TRUSTED_COUNT, _LARGE_COUNT = 30, 80
# A series with a lower mean count gets the exact likelihood even among large ones.
_SMALL_COUNT = 10
# Smaller counts need the exact likelihood. If that costs so many times more at the Gaussian maximum
# than at the guessed rates, the Gaussian likelihood has run off, and is not followed.
_MOST_DEARER = 10


class Maximum(NamedTuple):
    """An estimate, its likelihood, and whether that followed paths far enough."""

    estimate: PointEstimate
    likelihood: Likelihood
    is_wide_enough: bool


def maximise(spec: FitSpec, series: Sequence[Series], start: Start) -> Maximum:
    """Run the specification's estimator.

    If the exact likelihood is costly or the counts are noisy, the Gaussian one is searched first.
    """
    pairs = pairs_of(series, bool(start.quantities))
    space = spec.parameter_space(pairs, start)
    spec.check_estimator(space)
    refuse_impossible(space, series)
    starts = guess_starts(space, pairs, np.mean([one.counts[0] for one in series]))
    typical, work = starts[0], work_at(space, pairs, starts[0])
    given = _given_start(spec, space.named(typical))
    is_auto = (spec.estimator, spec.optimizer) == ("likelihood", "auto")
    if is_auto and spec.transition != "continuous" and (space.is_noisy or not work.is_slight):
        every = starts + [space.theta_at(values) for values in given]
        near = _gaussian_maxima(GaussianLikelihood(space, thinned(series, _ROUGH_COUNTS)), every)
        found, usual = work_at(space, pairs, near[0]) if near else work, np.median(pairs.ends)
        is_needed = work.is_affordable and not found.is_affordable and usual < _TRUSTED_COUNT
        if is_needed:  # the guess of how the counts scatter is rough, and says nothing of the rates
            is_rate = [name in space.split(typical)[2] for name in space.names]
            work = work_at(space, pairs, np.where(is_rate, typical, near[0]))
        if near and not (is_needed and found.total > _MOST_DEARER * work.total):
            is_large = not (space.counts.is_bounded or found.is_slight) and usual >= _LARGE_COUNT
            transition = spec.transition
            if transition == "auto" and (is_large or is_needed):
                transition = "diffusion" if is_large else "uniformisation"
            likelihood = _chosen(spec, space, series, transition, near[0], found)
            if usual < _TRUSTED_COUNT and may_be_plateau(space, pairs, near[0]):
                near.append(typical)
            near += [space.theta_at(values) for values in given]
            with suppress(NoEstimateError):  # an outlier can lead the Gaussian likelihood far off
                return searched(spec, likelihood, _promising(likelihood, near), typical)
    likelihood = _chosen(spec, space, series, spec.transition, typical, work)
    starts = [*map(space.theta_at, given), *_promising(likelihood, starts)]
    return searched(spec, likelihood, starts)


def rechosen(likelihood: Likelihood, theta: Floats, exact_below: float) -> Likelihood | None:
    """One that is exact for the series below that mean count, if those can afford it at theta."""
    space, data = likelihood.space, likelihood.data
    if not exact_below:
        return likelihood.approximated
    if math.isfinite(exact_below):
        return SplitLikelihood.at(space, data, theta, exact_below)
    work = work_at(space, likelihood.pairs, theta)
    is_bearable = work.is_bearable and work.total <= MOST_WORK
    return Likelihood.chosen(space, data, "uniformisation", work) if is_bearable else None


def _chosen(
    spec: FitSpec,
    space: ParameterSpace,
    series: Sequence[Series],
    transition: str,
    theta: Floats,
    work: FilterWork,
) -> Likelihood:
    """Unless the user named a method, small series and large ones may each get their own."""
    is_free, split = spec.transition == "auto", partial(SplitLikelihood.near, space, series, theta)
    if is_free and transition == "uniformisation" and (both := split(_LARGE_COUNT)):
        return both
    whole = Likelihood.chosen(space, series, transition, work)
    return (is_free and whole.transition == "diffusion" and split(_SMALL_COUNT)) or whole


def _given_start(spec: FitSpec, guess: dict[str, float]) -> list[dict[str, float]]:
    """The user's starting values, if any. ABC takes none, as they would move its prior."""
    values = {
        name: Quantity(name, "a starting value").check(spec.start.get(name, math.exp(at)))
        for name, at in guess.items()
    }
    return [values] if spec.start and spec.estimator != "abc" else []


def _gaussian_maxima(rough: GaussianLikelihood, starts: list[Floats]) -> list[Floats]:
    """A few steps from each start show which are worth following."""
    space = rough.space

    def climbed(begin: list[Floats], steps: int, behind: float) -> list[Floats]:
        optima = [
            search(rough, space, theta)
            if space.constraints
            else score_search(rough, rough.information, space, theta, starts[0], 1e-4, steps)[0]
            for theta in begin
        ]
        optima.sort(key=lambda optimum: -optimum.value)
        return [
            theta
            for i, (value, theta) in enumerate(optima)
            if value > optima[0].value - behind and not (i and value > optima[i - 1].value - _SAME)
        ]

    return climbed(climbed(starts, _FIRST_STEPS, _FAR_BEHIND), _LATER_STEPS, _RIVAL)


def _promising(likelihood: Likelihood, starts: list[Floats]) -> list[Floats]:
    if len(starts) == 1:
        return starts
    values = likelihood.values(np.array(starts))
    return [starts[i] for i in np.argsort(-values) if values[i] >= values.max() - _FAR_BEHIND]


def searched(
    spec: FitSpec, likelihood: Likelihood, starts: list[Floats], typical: Floats | None = None
) -> Maximum:
    """Run the estimator on this likelihood. With a `typical` theta, the starts are near maxima."""

    def run(likelihood: Likelihood, starts: list[Floats]) -> PointEstimate:
        if spec.estimator == "likelihood":
            return by_likelihood(spec, likelihood, starts, typical)
        return ESTIMATORS[spec.estimator](spec, likelihood, starts)

    try:
        estimate = run(likelihood, starts)
    except NoEstimateError:
        if not likelihood.has_cost_limit or typical is not None:
            raise
        # The counts may be possible only far from the sizes followed, or at great cost.
        likelihood = replace(likelihood, width=8.0, most_work=8 * likelihood.most_work)
        if spec.transition == "auto" and likelihood.values(np.array(starts)).max() == -np.inf:
            likelihood = likelihood.approximated
        estimate = run(likelihood, starts)
    for _ in range(_MOST_WIDENINGS):
        if not (wider := likelihood.widened(estimate.theta)):
            return Maximum(estimate, likelihood, True)
        likelihood = wider
        if spec.estimator == "likelihood":
            estimate = run(wider, [estimate.theta])
    return Maximum(estimate, likelihood, False)
