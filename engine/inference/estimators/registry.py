"""The estimators. Each goes from a likelihood and some starts to a point and a verdict on it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.curvature import Verdict, judge
from engine.inference.estimators.abc import approximate_posterior
from engine.inference.estimators.em import ACCELERATORS, expectation_maximisation
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS, Squares
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.maximise import (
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


class Found(NamedTuple):
    """The verdict is put off, because a refit does not always need one."""

    x: Floats
    verdict: Callable[[], Verdict]


def _highest(results: list[tuple[float, Floats]]) -> Floats:
    value, x = max(results, key=lambda result: result[0])
    if not np.isfinite(value):
        raise InputError(
            "no values were found under which these counts are possible and the constraints hold. "
            "Check the model, the bounds and the known values, or give starting values."
        )
    return x


def _by_likelihood(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> Found:
    space = likelihood.space
    starts = starts[:1] if optimizer_for(spec.optimizer, space) == EVOLUTION else starts
    is_free = spec.optimizer == "auto" and likelihood.has_gradient and not space.constraints
    begin = starts
    if is_free and likelihood.steps.largest > _THIN_RIDGE:
        peaks = (maximise_straight(likelihood, space, start, start) for start in starts)
        begin = list({round(value, 4): x for value, x in peaks}.values())
    x = _highest(
        [maximise_afloat(likelihood, space, at, spec.optimizer, spec.seed) for at in begin]
    )
    if is_free and (x < starts[0] - _SINKING).any():
        x = maximise_straight(likelihood, space, x, np.maximum(x, starts[0]))[1]
    return Found(x, lambda: judge(likelihood, space, x))


def _by_em(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> Found:
    technique = TECHNIQUES[spec.technique]
    accelerator = ACCELERATORS[spec.accelerator](len(starts[0]))
    allowed = (nearest_allowed(likelihood.space, start) for start in starts)
    start = _highest(
        [(likelihood.value(x) if likelihood.space.allows(x) else -np.inf, x) for x in allowed]
    )
    x = expectation_maximisation(likelihood, start, technique, accelerator, spec.max_iterations)
    return Found(x, lambda: judge(likelihood, likelihood.space, x))


def _by_least_squares(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> Found:
    space = likelihood.space
    squares = Squares(space, likelihood.steps, MEANS[spec.mean])
    if spec.optimizer == "auto" and not space.constraints:
        x = _highest([squares.descend(start) for start in starts[:2]])
    else:
        x = _highest(
            [maximise_afloat(squares, space, s, spec.optimizer, spec.seed) for s in starts]
        )
    squares.variance = float(np.mean(squares.residuals(x)[0] ** 2)) + 1e-9
    return Found(x, lambda: judge(squares, space, x, squares.score_covariance(x)))


def _by_abc(likelihood: Likelihood, starts: list[Floats], spec: "FitSpec") -> Found:
    space, random = likelihood.space, np.random.default_rng(spec.seed)
    sample = approximate_posterior(space, likelihood.steps, starts[0], spec.distance, random)
    covariance = np.atleast_2d(np.cov(sample.x.T, aweights=sample.weights))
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
    return Found(
        np.log(sample.weights @ np.exp(sample.x)),
        lambda: Verdict(covariance, sample.settled, notes),
    )


ESTIMATORS: dict[str, Callable[[Likelihood, list[Floats], "FitSpec"], Found]] = {
    "likelihood": _by_likelihood,
    "em": _by_em,
    "least-squares": _by_least_squares,
    "abc": _by_abc,
}
