"""Running the estimator that a specification names, from a likelihood and some starting values."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.estimators.abc import approximate_posterior
from engine.inference.estimators.diagnostics import Diagnostics, diagnose
from engine.inference.estimators.em import ACCELERATORS, expectation_maximisation
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS, SumOfSquares
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.scoring import score_search
from engine.inference.parameters.search import (
    Optimum,
    best,
    nearest_allowed,
    remembering,
    restart_near_zero,
    search,
    search_elsewhere,
    search_untransformed,
)
from engine.inference.parameters.space import ParameterSpace
from engine.inference.spec import FitSpec
from engine.optimize import EVOLUTION, Objective

# These were set by trial. They trade further searches against fits that stop short of the maximum,
# which tests/engine/test_refits.py looks for.
# Larger counts fix births less deaths so well that a search in logarithms crawls along the ridge.
_THIN_RIDGE = 500
# How far theta lies below its start when it may be heading for 0, when it has stalled there, and
# when it is restarted.
_DESCENDING, _STALLED, _RESTART = 4, 6, 2
# At a strict maximum, no entry of theta has a larger variance than this.
_WIDEST = 4.0

_AT_LIMIT = (
    "the search did not converge: ever faster rates fit slightly better, until they cost too much "
    "to compute. These counts do not settle the rates, so make one known, such as mu."
)


class NoEstimateError(InputError):
    """No search could begin."""


class PointEstimate(NamedTuple):
    """An estimate. Its diagnostics are computed on demand, because a refit does not need them."""

    theta: Floats
    diagnostics: Callable[[], Diagnostics]


def _best_theta(optima: Iterable[Optimum]) -> Floats:
    value, theta = best(optima)
    if not np.isfinite(value):
        raise NoEstimateError(
            "the search found no values at which the constraints hold and the likelihood can be "
            "computed. Check the model, the bounds and the known values, or give starting values."
        )
    return theta


def _multistart(
    spec: FitSpec,
    objective: Objective,
    space: ParameterSpace,
    starts: list[Floats],
    is_strict: Callable[[Floats], bool] = lambda _: False,
) -> Floats:
    def from_start(start: Floats, objective: Objective) -> Optimum:
        found = search(objective, space, start, spec.optimizer, spec.seed)
        is_near_zero = found.theta < start - _STALLED
        return restart_near_zero(objective, space, found, is_near_zero, start - _RESTART)

    optima: list[Optimum] = []
    for start in starts:
        # If the others all lead to one strict maximum, the least promising start is not needed.
        if 1 < len(optima) == len(starts) - 1 and all(one is optima[0] for one in optima):
            break
        optima.append(search_elsewhere(objective, optima, is_strict, partial(from_start, start)))
    return _best_theta(optima)


def by_likelihood(
    spec: FitSpec, likelihood: Likelihood, starts: list[Floats], typical: Floats | None = None
) -> PointEstimate:
    """Maximise the likelihood. With a `typical` theta, the starts are near its maxima already."""
    space, first = likelihood.space, starts[0]
    may_untransform = spec.optimizer == "auto" and likelihood.has_gradient and not space.constraints
    if may_untransform and typical is not None:
        information = likelihood.gaussian.information
        ends = [score_search(likelihood, information, space, start, typical) for start in starts]
        (_, theta), has_converged = max(ends, key=lambda end: end[0].value)
        if has_converged:
            return PointEstimate(theta, partial(_diagnosed, likelihood, theta))
        if likelihood.is_near_limit(theta):
            unknown = np.full((len(theta), len(theta)), np.nan)
            return PointEstimate(theta, lambda: Diagnostics(unknown, False, [_AT_LIMIT], True))
        starts, first = [theta], typical
    elif spec.optimizer == EVOLUTION:
        starts = [first]
    elif may_untransform and likelihood.pairs.largest > _THIN_RIDGE:
        optima = (search_untransformed(likelihood, space, start, start) for start in starts)
        starts = list({round(value, 4): theta for value, theta in optima}.values())
    diagnosed = remembering(partial(_diagnosed, likelihood))
    theta = _multistart(spec, likelihood, space, starts, lambda at: _is_strict(diagnosed(at)))
    if may_untransform and (theta < first - _DESCENDING).any():
        theta = search_untransformed(likelihood, space, theta, np.maximum(theta, first)).theta
    return PointEstimate(theta, partial(diagnosed, theta))


def _is_strict(diagnostics: Diagnostics) -> bool:
    """On a flat ridge or at a bound, a search that passes a known optimum may get further."""
    return diagnostics.converged and bool((diagnostics.covariance.diagonal() < _WIDEST).all())


def _diagnosed(likelihood: Likelihood, theta: Floats) -> Diagnostics:
    """Differences of the Gaussian filter's gradient can be too rough for a thin, curved ridge.

    They may then miss a maximum, or take a ripple on a plateau for one.
    """
    observed = diagnose(likelihood, likelihood.space, theta)
    if likelihood.transition != "diffusion":
        return observed
    information = likelihood.gaussian.information(theta)
    expected = diagnose(likelihood, likelihood.space, theta, None, information)
    is_ripple = expected.converged and expected.on_ridge and not observed.on_ridge
    return observed if observed.converged and not is_ripple else expected


def _by_em(spec: FitSpec, likelihood: Likelihood, starts: list[Floats]) -> PointEstimate:
    space = likelihood.space
    allowed = (nearest_allowed(space, start) for start in starts)
    start = _best_theta(
        Optimum(likelihood.value(at) if space.allows(at) else -np.inf, at) for at in allowed
    )
    technique, accelerator = TECHNIQUES[spec.technique], ACCELERATORS[spec.accelerator]
    theta = expectation_maximisation(likelihood, start, technique, accelerator, spec.max_iterations)
    return PointEstimate(theta, lambda: diagnose(likelihood, space, theta))


def _by_least_squares(spec: FitSpec, likelihood: Likelihood, starts: list[Floats]) -> PointEstimate:
    space = likelihood.space
    squares = SumOfSquares(space, likelihood.pairs, MEANS[spec.mean])
    if spec.optimizer == "auto" and not space.constraints:
        theta = _best_theta(map(squares.gauss_newton, starts[:2]))
    else:
        theta = _multistart(spec, squares, space, starts)
    return PointEstimate(theta, lambda: squares.diagnose(theta))


def _by_abc(spec: FitSpec, likelihood: Likelihood, starts: list[Floats]) -> PointEstimate:
    space, random = likelihood.space, np.random.default_rng(spec.seed)
    sample = approximate_posterior(space, likelihood.pairs, starts[0], spec.distance, random)
    mean = sample.weights @ np.exp(sample.theta)
    return PointEstimate(np.log(mean), lambda: sample.diagnose(space.names))


ESTIMATORS: dict[str, Callable[[FitSpec, Likelihood, list[Floats]], PointEstimate]] = {
    "likelihood": by_likelihood,
    "em": _by_em,
    "least-squares": _by_least_squares,
    "abc": _by_abc,
}
