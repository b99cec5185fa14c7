"""The estimators. Each goes from a likelihood and some starts to a point and a verdict on it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.estimators.abc import approximate_posterior
from engine.inference.estimators.diagnostics import Diagnostics, diagnose
from engine.inference.estimators.em import ACCELERATORS, expectation_maximisation
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS, SumOfSquares
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.search import (
    EVOLUTION,
    maximise_afloat,
    maximise_straight,
    nearest_allowed,
    optimizer_for,
)

if TYPE_CHECKING:
    from engine.inference.spec import FitSpec

# Larger counts fix births less deaths so well that a search in logarithms crawls along the ridge.
_THIN_RIDGE = 500
# An unknown this far below its guess, in x, may be on its way to 0.
_SINKING = 4.0


class PointEstimate(NamedTuple):
    """The verdict is put off, because a refit does not always need one."""

    theta: Floats
    diagnostics: Callable[[], Diagnostics]


def _highest(results: list[tuple[float, Floats]]) -> Floats:
    value, theta = max(results, key=lambda result: result[0])
    if not np.isfinite(value):
        raise InputError(
            "no values were found under which these counts are possible and the constraints hold. "
            "Check the model, the bounds and the known values, or give starting values."
        )
    return theta


def _by_likelihood(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> PointEstimate:
    space = likelihood.space
    starts = starts[:1] if optimizer_for(spec.optimizer, space) == EVOLUTION else starts
    is_free = spec.optimizer == "auto" and likelihood.has_gradient and not space.constraints
    begin = starts
    if is_free and likelihood.pairs.largest > _THIN_RIDGE:
        peaks = (maximise_straight(likelihood, space, start, start) for start in starts)
        begin = list({round(value, 4): theta for value, theta in peaks}.values())
    theta = _highest(
        [maximise_afloat(likelihood, space, at, spec.optimizer, spec.seed) for at in begin]
    )
    if is_free and (theta < starts[0] - _SINKING).any():
        theta = maximise_straight(likelihood, space, theta, np.maximum(theta, starts[0]))[1]
    return PointEstimate(theta, lambda: diagnose(likelihood, space, theta))


def _by_em(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> PointEstimate:
    technique = TECHNIQUES[spec.technique]
    accelerator = ACCELERATORS[spec.accelerator](len(starts[0]))
    allowed = (nearest_allowed(likelihood.space, start) for start in starts)
    start = _highest(
        [
            (likelihood.value(theta) if likelihood.space.allows(theta) else -np.inf, theta)
            for theta in allowed
        ]
    )
    theta = expectation_maximisation(likelihood, start, technique, accelerator, spec.max_iterations)
    return PointEstimate(theta, lambda: diagnose(likelihood, likelihood.space, theta))


def _by_least_squares(
    likelihood: Likelihood, starts: list[Floats], spec: "FitSpec"
) -> PointEstimate:
    space = likelihood.space
    squares = SumOfSquares(space, likelihood.pairs, MEANS[spec.mean])
    if spec.optimizer == "auto" and not space.constraints:
        theta = _highest([squares.descend(start) for start in starts[:2]])
    else:
        theta = _highest(
            [maximise_afloat(squares, space, s, spec.optimizer, spec.seed) for s in starts]
        )
    squares.variance = float(np.mean(squares.residuals(theta)[0] ** 2)) + 1e-9
    return PointEstimate(
        theta, lambda: diagnose(squares, space, theta, squares.score_covariance(theta))
    )


def _by_abc(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> PointEstimate:
    space, random = likelihood.space, np.random.default_rng(spec.seed)
    sample = approximate_posterior(space, likelihood.pairs, starts[0], spec.distance, random)
    covariance = np.atleast_2d(np.cov(sample.theta.T, aweights=sample.weights))
    notes = [
        "these are the mean and spread of an approximate posterior, at a distance of "
        f"{sample.threshold:.3g}, under a prior that is flat in the logarithms."
    ]
    if (vague := np.diag(covariance) > 1).any():
        notes.append(
            f"the counts say little of {' and '.join(np.array(space.names)[vague])}, which stayed "
            "near the prior."
        )
        covariance[vague] = covariance[:, vague] = np.nan
    return PointEstimate(
        np.log(sample.weights @ np.exp(sample.theta)),
        lambda: Diagnostics(covariance, sample.settled, notes),
    )


ESTIMATORS: dict[str, Callable[[Likelihood, list[Floats], "FitSpec"], PointEstimate]] = {
    "likelihood": _by_likelihood,
    "em": _by_em,
    "least-squares": _by_least_squares,
    "abc": _by_abc,
}
