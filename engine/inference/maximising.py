"""From counts to an estimate: guess, choose a likelihood, and run an estimator on it."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.estimators import em
from popdesign.engine.inference.estimators.abc import approximate_posterior
from popdesign.engine.inference.estimators.least_squares import MEANS, SumOfSquares
from popdesign.engine.inference.likelihoods import choice
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.gaussian import GaussianLikelihood
from popdesign.engine.inference.parameters.diagnostics import Diagnostics, diagnose
from popdesign.engine.inference.parameters.guesses import first_guesses, may_be_plateau
from popdesign.engine.inference.parameters.search import (
    Optimum,
    best,
    multistart,
    remembering,
    restarted,
    score_search,
    search,
    search_untransformed,
)
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation.series import thinned
from popdesign.engine.optimize import EVOLUTION, Objective
from popdesign.engine.quantities import Quantity

_MOST_WIDENINGS = 3  # The filter's window is doubled at most this often.
_FAR_BEHIND = 30.0  # A guess so far below the best only reaches the same maximum more slowly.
_SAME = 0.02  # Gaussian maxima whose values differ by less are one.
_CLOSE = 2.0  # One that is so near the best may yet be the best of the exact likelihood.
_FIRST_STEPS = 12  # from each guess, to show which are worth following
_ROUGH_COUNTS = 20_000  # So many counts show where the maxima lie.
_THIN_RIDGE = 500  # Larger counts fix lam - mu so well that a search in logarithms crawls.
# An entry of theta that has stalled near 0 is restarted so far below its guess. Twice as far below
# it may be heading for 0, and three times as far it has stalled.
_RESTART = 2
_WIDEST = 4.0  # At a strict maximum, no entry of theta has a larger variance.

_TOO_NARROW = (
    "between counts the population may stray further than was followed, so the likelihood is a "
    "lower bound."
)
_AT_LIMIT = (
    "the search did not converge: ever faster rates fit slightly better, until they cost too much "
    "to compute. These counts do not settle the rates, so make one known, such as mu."
)


class NoEstimateError(InputError):
    """No search could begin."""

    @classmethod
    def of_any_search(cls) -> "NoEstimateError":
        """The error with its message."""
        return cls(
            "the search found no values at which the constraints hold and the likelihood can be "
            "computed. Check the model, the bounds and the known values, or give starting values."
        )


class Estimate(NamedTuple):
    """An estimate. Its diagnostics are computed on demand, because a refit does not need them."""

    theta: Floats
    diagnostics: Callable[[], Diagnostics]


class Estimator(NamedTuple):
    """A way from guesses to an estimate.

    Attributes:
        run: It is also given a typical theta, if the guesses are near maxima already.
        is_maximum: Whether its estimate is a maximum of the likelihood.
        is_general: Whether it searches the likelihood itself, and so takes whatever that does. The
            others work on pairs of perfect counts, at constant rates.
        takes_start: Whether the user's starting values are among its guesses.
    """

    run: Callable[[FitSpec, Likelihood, list[Floats], Floats | None], Estimate]
    is_maximum: bool = False
    is_general: bool = False
    takes_start: bool = True


Maximum = tuple[Likelihood, Floats, Diagnostics]


def maximise(spec: FitSpec, space: ParameterSpace, data: Observations) -> Maximum:
    """Run the specification's estimator.

    If the exact likelihood is costly or the counts are noisy, the Gaussian one is searched first.
    """
    estimator, pairs = ESTIMATORS[spec.estimator], data.pairs
    guesses = first_guesses_of(spec, space, data)
    given = [guesses.pop()] * estimator.takes_start if spec.start else []
    typical, work = guesses[0], space.work_at(guesses[0], pairs)
    may_score = estimator.is_general and spec.optimizer == "auto" and spec.takes_counts
    if may_score and (space.is_noisy or space.ranges or not work.is_slight):
        rough = GaussianLikelihood(space, data.only(thinned(data.series, _ROUGH_COUNTS)))
        near = _gaussian_maxima(rough, guesses + given)
        if near and (likelihood := choice.chosen_near(spec.method, space, data, typical, near[0])):
            is_small = np.median(pairs.ends) < choice.TRUSTED_COUNT
            if is_small and may_be_plateau(space, pairs, near[0]):
                near.append(typical)
            with suppress(NoEstimateError):  # an outlier can lead the Gaussian likelihood far off
                return searched(spec, likelihood, _promising(likelihood, near + given), typical)
    likelihood = choice.chosen(spec.method, space, data, typical, work)
    guesses = given + _promising(likelihood, guesses)
    try:
        return searched(spec, likelihood, guesses)
    except NoEstimateError:
        if not likelihood.has_cost_limit:
            raise
        looser = likelihood.widened(8)  # The counts may need paths that stray far, or cost much.
        is_possible = spec.method or looser.values(np.array(guesses)).max() > -np.inf
        return searched(spec, looser if is_possible else choice.approximated(looser), guesses)


def first_guesses_of(spec: FitSpec, space: ParameterSpace, data: Observations) -> list[Floats]:
    """`first_guesses`, followed by one with the user's starting values if there are any."""
    guesses = first_guesses(space, data.pairs, np.mean([one.counts[0] for one in data.series]))
    values = space.named(space.reported(guesses[0]))
    for name in values.keys() & spec.start.keys():
        least = -math.inf if name in space.ranges else 0
        values[name] = Quantity(name, "a starting value", least).check(spec.start[name])
    return guesses + [space.theta_at(values)] * bool(spec.start)


def searched(
    spec: FitSpec, likelihood: Likelihood, guesses: list[Floats], typical: Floats | None = None
) -> Maximum:
    """Run the estimator, and widen the likelihood while that matters."""
    estimator = ESTIMATORS[spec.estimator]
    theta, diagnostics = estimator.run(spec, likelihood, guesses, typical)
    for _ in range(_MOST_WIDENINGS):
        wider, least = likelihood.widened(2), 1e-8 * len(likelihood.data.pairs.gaps)
        change = abs(wider.value(theta) - likelihood.value(theta)) if wider.has_cost_limit else 0
        if not least < change < math.inf:
            return likelihood, theta, diagnostics()
        likelihood = wider
        if estimator.is_general:
            theta, diagnostics = estimator.run(spec, wider, [theta], typical)
    found = diagnostics()
    return likelihood, theta, found._replace(notes=[*found.notes, _TOO_NARROW])


def _gaussian_maxima(rough: GaussianLikelihood, guesses: list[Floats]) -> list[Floats]:
    space, typical = rough.space, guesses[0]

    def climbed(guesses: list[Floats], steps: int, behind: float) -> list[Floats]:
        def climb(objective: Objective, guess: Floats) -> Optimum:
            if space.constraints:
                return search(objective, space, guess)
            return score_search(objective, rough.information, space, guess, typical, 1e-4, steps)

        optima = multistart(climb, rough, guesses)
        return [
            theta
            for i, (value, theta, _) in enumerate(optima)
            if value > optima[0].value - behind and not (i and value > optima[i - 1].value - _SAME)
        ]

    return climbed(climbed(guesses, _FIRST_STEPS, _FAR_BEHIND), 4 * _FIRST_STEPS, _CLOSE)


def _promising(likelihood: Likelihood, guesses: list[Floats]) -> list[Floats]:
    if len(guesses) == 1:
        return guesses
    values = likelihood.values(np.array(guesses))
    return [guesses[i] for i in np.argsort(-values) if values[i] >= values.max() - _FAR_BEHIND]


def _maximum_likelihood(
    spec: FitSpec, likelihood: Likelihood, guesses: list[Floats], typical: Floats | None
) -> Estimate:
    space, first = likelihood.space, guesses[0]
    may_untransform = spec.optimizer == "auto" and likelihood.has_gradient and not space.constraints
    if may_untransform and typical is not None:

        def climb(objective: Objective, guess: Floats) -> Optimum:
            return score_search(objective, likelihood.gaussian.information, space, guess, typical)

        _, theta, has_converged = multistart(climb, likelihood, guesses)[0]
        if has_converged:
            return Estimate(theta, partial(likelihood.diagnose, theta))
        if likelihood.is_near_limit(theta):
            unknown = np.full((len(theta), len(theta)), np.nan)
            return Estimate(theta, lambda: Diagnostics(unknown, False, [_AT_LIMIT], True))
        guesses, first = [theta], typical
    elif spec.optimizer == EVOLUTION:
        guesses = [first]
    elif may_untransform and likelihood.data.pairs.largest > _THIN_RIDGE:
        optima = (search_untransformed(likelihood, space, guess, guess) for guess in guesses)
        guesses = list({round(value, 4): theta for value, theta, _ in optima}.values())
    diagnosed = remembering(likelihood.diagnose)

    def is_strict(theta: Floats) -> bool:
        """On a flat ridge or at a bound, a search that passes an optimum may get further."""
        found = diagnosed(theta)
        return found.converged and bool((found.covariance.diagonal() < _WIDEST).all())

    theta = _found(multistart(partial(_climb, spec, space), likelihood, guesses, is_strict)[0])
    if may_untransform and (theta < first - 2 * _RESTART).any():
        theta = search_untransformed(likelihood, space, theta, np.maximum(theta, first)).theta
    return Estimate(theta, partial(diagnosed, theta))


def _em(spec: FitSpec, likelihood: Likelihood, guesses: list[Floats], _: object) -> Estimate:
    options = em.TECHNIQUES[spec.technique], em.ACCELERATORS[spec.accelerator], spec.max_iterations
    guess = _found(best(em.nearest_allowed(likelihood, guess) for guess in guesses))
    theta = em.expectation_maximisation(likelihood, guess, *options)
    return Estimate(theta, partial(diagnose, likelihood, likelihood.space, theta))


def _squares(spec: FitSpec, likelihood: Likelihood, guesses: list[Floats], _: object) -> Estimate:
    space = likelihood.space
    squares = SumOfSquares(space, likelihood.data.pairs, MEANS[spec.mean])
    if spec.optimizer == "auto" and not space.constraints:
        optima = multistart(lambda _, guess: squares.gauss_newton(guess), squares, guesses[:2])
    else:
        optima = multistart(partial(_climb, spec, space), squares, guesses)
    return Estimate(theta := _found(optima[0]), partial(squares.diagnose, theta))


def _abc(spec: FitSpec, likelihood: Likelihood, guesses: list[Floats], _: object) -> Estimate:
    space, pairs = likelihood.space, likelihood.data.pairs
    sample = approximate_posterior(space, pairs, guesses[0], spec.distance, spec.seed)
    mean = sample.weights @ space.reported(sample.theta)
    return Estimate(space.theta_of(mean), partial(sample.diagnose, space.names))


ESTIMATORS = {
    "likelihood": Estimator(_maximum_likelihood, is_maximum=True, is_general=True),
    "em": Estimator(_em, is_maximum=True),
    "least-squares": Estimator(_squares),
    "abc": Estimator(_abc, takes_start=False),  # a start would move the prior
}


def _climb(spec: FitSpec, space: ParameterSpace, objective: Objective, guess: Floats) -> Optimum:
    found = search(objective, space, guess, spec.optimizer, spec.seed)
    is_near_zero = found.theta < guess - 3 * _RESTART
    return restarted(objective, space, found, is_near_zero, guess - _RESTART)


def _found(optimum: Optimum) -> Floats:
    if not math.isfinite(optimum.value):
        raise NoEstimateError.of_any_search()
    return optimum.theta
