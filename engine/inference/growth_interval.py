"""A confidence interval for the growth rate, which holds for few counts and at a boundary.

It is a profile-likelihood interval, so the turnover and the counts' error are estimated afresh at
each growth rate, within their bounds. The usual χ² cutoff takes those variances as well known, and
covers as little as 80% for one series. The cutoff here is the one that would be exact for a normal
mean, (n + 1) log(1 + t² / n), with Satterthwaite's degrees of freedom n.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.choice import approximated
from popdesign.engine.inference.parameters.search import Optimum, best, score_search, search
from popdesign.engine.models.growth import growth_gradient, growth_rate

LEVEL = 0.95
_LEAST_FREEDOM = 2.5  # Fewer degrees widen the interval much, and cover little more.
_FEW_FREEDOM = 12.0  # With fewer, a second maximum with a faster turnover is sought at each end.
_END_TOLERANCE = 0.01  # as a share of the end's distance
_REFIT_GAIN = 2e-3  # A refit may leave so much of the log-likelihood to gain.
_SLACK = 0.04  # the width of the penalty that holds a refit to a growth rate, in standard errors
_MOST_REFITS = 40  # for one end
_ENDLESS = 30.0  # So many powers of e within the shortest gap cannot be told from faster growth.

# From theta, a function of the unknowns and its gradient.
Measure = Callable[[Floats], tuple[float, Floats]]


class Spread(NamedTuple):
    """The expected error, its degrees of freedom, and a change of the unknowns that doubles it."""

    error: float
    freedom: float
    noisier: Floats


def growth_interval(likelihood: Likelihood, theta: Floats) -> tuple[float, float]:
    """The interval about the maximum at theta. An end that the counts do not set is infinite."""
    from scipy.special import stdtrit

    spread = spread_of(likelihood, theta, partial(_rate, likelihood))
    freedom = spread.freedom
    root = math.sqrt((freedom + 1) * math.log1p(stdtrit(freedom, (1 + LEVEL) / 2) ** 2 / freedom))
    top = Optimum(likelihood.value(theta), theta)
    low, high = (float(_end(likelihood, top, spread, root, side)) for side in (-1, 1))
    return low, high


def spread_of(likelihood: Likelihood, theta: Floats, measure: Measure) -> Spread:
    """By the Gaussian information. Only doubt that the measure does not share counts."""

    def at(values: Floats) -> tuple[float, Floats]:
        covariance = likelihood.gaussian.covariance(np.log(values))
        slopes = measure(np.log(values))[1] / values
        shared = covariance @ slopes
        variance = max(float(slopes @ shared), 1e-300)
        return variance, covariance - np.outer(shared, shared / variance)

    variance, others = at(values := np.exp(theta))
    sharpest = values / np.sqrt(likelihood.gaussian.information(theta).diagonal()).clip(1e-100)
    steps = np.minimum(1e-3 * sharpest, 0.1 * values.max())
    steps = np.where(values + steps < np.exp(likelihood.space.high), steps, -1e-3 * values)
    changes = np.array([at(values + h)[0] / variance - 1 for h in np.diag(steps)]) / steps
    doubt = max(float(changes @ others @ changes), 1e-6)
    freedom = max(2 / doubt, _LEAST_FREEDOM)
    if freedom < _FEW_FREEDOM:
        freedom = min(freedom, max(len(likelihood.data.pairs.gaps) - len(theta) + 1, 1))
    return Spread(math.sqrt(variance), freedom, 3 * others @ changes / doubt)


def _end(likelihood: Likelihood, top: Optimum, spread: Spread, root: float, side: int) -> float:
    """Newton's method, within a bracket, for where the root of the likelihood ratio is `root`."""
    gaps = likelihood.data.pairs.gaps[likelihood.data.pairs.gaps > 0]
    estimate, error = _rate(likelihood, top.theta)[0], min(spread.error, 1 / gaps.mean())
    near, far, distance, width = 0.0, math.inf, root * error, _SLACK * error
    measure = partial(_rate, likelihood)
    guess, may_jump = top.theta, spread.freedom < _FEW_FREEDOM
    for _ in range(_MOST_REFITS):
        profile = Profile(likelihood, measure, estimate + side * distance, width, spread.noisier)
        found = profile.refit(guess)
        if may_jump and top.value - found.value > 0.4 * root**2:
            noisier = np.fmax(np.exp(found.theta) + spread.noisier, np.exp(found.theta) / 3)
            found, may_jump = best([found, profile.refit(np.log(noisier))]), False
        if profile.is_cut_short:
            top = search(rough := approximated(likelihood), likelihood.space, top.theta)
            end = _end(rough, top, spread_of(rough, top.theta, partial(_rate, rough)), root, side)
            return side * max(side * estimate + near, side * end)
        rate, ratio = _rate(likelihood, found.theta)[0], 2 * (top.value - found.value)
        short, reached = side * (profile.target - rate), math.sqrt(max(ratio, 0))
        near, far = (distance, far) if reached < root else (near, distance)
        step = (root - reached) * reached * width**2 / short if short > 0 else math.inf
        is_close = abs(step) < 3 * _END_TOLERANCE * distance and abs(root - reached) < 0.1
        if is_close or far - near < _END_TOLERANCE * near:
            # Far short of its target, a refit rests on a bound.
            return rate + side * step if is_close and short < width else rate
        if reached < root and side * rate > _ENDLESS / gaps.min():
            break
        distance = min(distance + step, 3 * distance) if reached > 0.1 else 3 * distance
        distance = distance if near < distance < far else (near + far) / 2
        guess = found.theta if math.isfinite(found.value) else top.theta
    return estimate + side * far


@dataclass
class Profile:
    """The log-likelihood, less a stiff penalty on a measure's distance from a target.

    The growth rate of any model can be held so, without solving for one of its parameters.
    """

    likelihood: Likelihood
    measure: Measure
    target: float
    width: float
    noisier: Floats
    is_cut_short: bool = False
    _was_refused: bool = False

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        value, gradient = self.likelihood(theta)
        self._was_refused |= value == -math.inf and self.likelihood.has_cost_limit
        rate, slopes = self.measure(theta)
        excess = (rate - self.target) / self.width
        return value - excess**2 / 2, gradient - excess * slopes / self.width

    def information(self, theta: Floats) -> Floats:
        """That of the likelihood, and the penalty's curvature."""
        slopes = self.measure(theta)[1] / self.width
        return self.likelihood.gaussian.information(theta) + np.outer(slopes, slopes)

    def refit(self, guess: Floats) -> Optimum:
        """The maximum. It notes whether the exact likelihood's limit of cost stood in the way."""
        space, values = self.likelihood.space, np.exp(guess)
        if not space.constraints:
            rate, slopes = self.measure(guess)
            is_rate = np.abs(slopes) > 1e-6 * values
            typical = np.log(values + np.abs(self.noisier) + is_rate * 2 * abs(self.target - rate))
            for _ in range(2):
                found = score_search(self, self.information, space, guess, typical, _REFIT_GAIN)
                self.is_cut_short |= self._was_refused and not found.converged
                if found.converged or self.is_cut_short:
                    return found
                guess = found.theta
        found = search(self, space, guess)
        self.is_cut_short |= self.likelihood.is_near_limit(found.theta)
        return found


def _rate(likelihood: Likelihood, theta: Floats) -> tuple[float, Floats]:
    """The growth rate, and its gradient in theta."""
    space = likelihood.space
    model = space.at(theta).model
    return growth_rate(model), growth_gradient(model, space.names) * space.slopes(theta)
