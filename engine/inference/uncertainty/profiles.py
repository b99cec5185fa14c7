"""Profile likelihoods, and the values at which 2 [l(estimate) - l] reaches a χ² quantile."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.likelihoods.choice import approximated
from popdesign.engine.inference.parameters.diagnostics import FLAT_GAIN, GAIN, NEAR_ZERO
from popdesign.engine.inference.parameters.search import Optimum, restarted, score_search, search

# These trade refits against missed ends.
_FURTHEST = 12.0  # A profile that is still high so far from the estimate, in theta, has no end.
_RESTART = 3  # An unknown that stalled near 0 is restarted so far below the largest entry of theta.
_JUST_BEYOND = 0.01  # An end is checked by a refit this share of a step beyond it,
_STILL_RISING = 0.1  # which has stopped short if it leaves this slope.
_STRETCH = 0.4  # The longest first step. A profile has levelled off if it is flat over so much,
_NEARBY = 2.0  # within this distance of where it grows too costly.


class LikelihoodRatio:
    """A likelihood-ratio test, which accepts a log-likelihood of `cutoff` or more."""

    def __init__(self, result: Fit, level: float, degrees_of_freedom: int) -> None:
        from scipy.special import chdtri

        if not (result.internals.is_maximum and result.converged):
            raise InputError(
                "likelihood ratios need a converged maximum of the likelihood. Use the default "
                "estimator."
            )
        self.fit, self.likelihood, self.level = result, result.internals.likelihood, level
        self.space, self.theta = self.likelihood.space, result.internals.theta
        self.estimate = self.space.reported(self.theta)
        self.cutoff = result.log_likelihood - float(chdtri(degrees_of_freedom, 1 - level)) / 2

    def profile(self, index: int, at: float, guess: Floats) -> Optimum:
        """The best fit with one entry of theta held fixed."""
        pinned = self.space.pinned(index, at)
        if self.space.is_noisy and not pinned.constraints:
            typical = np.maximum(guess, self.theta.max() - _RESTART)
            information = self.likelihood.gaussian.information
            found = score_search(self.likelihood, information, pinned, guess, typical, GAIN)
            if found.converged:
                return found
            guess = found.theta
        found = search(self.likelihood, pinned, guess)
        is_near_zero = (found.theta < pinned.low + NEAR_ZERO) & (pinned.low < pinned.high)
        restart = found.theta.max() - _RESTART
        return restarted(self.likelihood, pinned, found, is_near_zero, restart)

    def end(self, index: int, side: int, *guesses: Floats) -> float:
        """The lower (-1) or upper (1) end for an unknown, sought from the estimate or a guess.

        It is NaN if the profile is still falling where the rates come to cost too much.
        """
        return self.space.reported_one(index, self._follow(index, side, [self.theta, *guesses]))

    def path(self, index: int, side: int) -> list[Floats]:
        """Values of theta along an unknown's profile, from the estimate to one end."""
        self._follow(index, side, path := [self.theta])
        return path

    def rough_covariance(self) -> Floats:
        """The fit's covariance, stretched along the profile of each unknown without an error."""
        covariance = np.nan_to_num(self.fit.covariance)
        for index in np.flatnonzero(np.isnan(np.diag(self.fit.covariance))).tolist():
            reach = self.space.reported(self.path(index, 1)[-1]) - self.estimate
            covariance += np.outer(reach, reach) / 4
            covariance[index, index] += (self.estimate[index] / 10) ** 2
        return covariance

    def _approximated(self) -> "LikelihoodRatio":
        """The same test by the Gaussian likelihood, whose cost does not grow with the rates."""
        rough = approximated(self.likelihood)
        value, theta, _ = search(rough, self.space, self.theta)
        state = self.fit.internals._replace(likelihood=rough, theta=theta)
        result = replace(self.fit, log_likelihood=value, _state=state)
        return LikelihoodRatio(result, self.level, 1)

    def _follow(self, index: int, side: int, path: list[Floats]) -> float:
        """Step out until the end is bracketed, and find its theta. Accepted points join `path`."""
        from scipy.optimize import brentq

        space = self.space
        origin, bound = path[-1][index], (space.low if side < 0 else space.high)[index]
        heights: dict[float, float] = {}

        @functools.cache  # a second refit starts elsewhere, and might change the sign
        def refit(at: float) -> Optimum:
            guesses = space.pinned(index, at).clip(_extrapolated(path[-2:], index, at))
            found = self.profile(index, at, guesses[self.likelihood.values(guesses).argmax()])
            if found.value > self.cutoff:
                path.append(found.theta)
                heights[at] = found.value
            return found

        def excess(at: float) -> float:
            return max(refit(at).value - self.cutoff, -1e3)

        error = self.fit.standard_errors[space.names[index]]
        last, step = origin, min((error or math.inf) / space.slopes(path[-1])[index], _STRETCH)
        # From a rate near 0, the way up is long.
        furthest = _FURTHEST * (3 if error is None and side > 0 else 1)
        while side * (bound - last) > 0 and abs(last - origin) < furthest:
            at = last + side * step if step < abs(bound - last) else bound
            if excess(at) < 0:
                end = brentq(excess, last, at, xtol=1e-3 * step) if excess(last) > 0 else last
                if space.has_run_off(refit(end).theta):
                    return side * math.inf
                # Where the likelihood grows too costly, the profile jumps or its refits stall.
                is_near_limit = self.likelihood.is_near_limit(refit(end).theta)
                beyond = end + side * min(_JUST_BEYOND * step, abs(at - end))
                is_cut_short = is_near_limit and self._has_stalled(index, refit(beyond))
                if abs(excess(end)) < 0.1 and not is_cut_short:
                    return float(end)
                if self.space.is_noisy and self.likelihood.has_cost_limit:
                    rough = self._approximated()
                    return rough._follow(index, side, [rough.theta, path[-1]])  # noqa: SLF001
                if not _has_levelled_off(heights, end):
                    return math.nan
                break
            last, step = at, min(1.5 * step, 1.5)
        is_near = side < 0 or bound < origin + math.log(1e3)
        return float(bound) if math.exp(bound) > 1e-7 and is_near else side * math.inf

    def _has_stalled(self, index: int, refit: Optimum) -> bool:
        """Whether a refit could not begin, or was still rising where it ended.

        One that rests on a constraint counts as rising, which can only widen an interval.
        """
        value, theta, _ = refit
        if value == -math.inf:
            return True
        pinned = self.space.pinned(index, theta[index])
        uphill = pinned.clip(theta + self.likelihood(theta)[1])
        return bool(np.abs(uphill - theta).max() > _STILL_RISING)


def _has_levelled_off(heights: dict[float, float], end: float) -> bool:
    nearby = [(at, height) for at, height in heights.items() if abs(at - end) < _NEARBY]
    return any(
        abs(one - other) > _STRETCH and abs(first - second) < FLAT_GAIN
        for (one, first), (other, second) in itertools.combinations(nearby, 2)
    )


def _extrapolated(path: list[Floats], index: int, at: float) -> Floats:
    """Guesses for a refit: the last theta, and its extrapolations in theta and in the unknowns."""
    first, last = path[0], path[-1]
    if abs(last[index] - first[index]) < 1e-6:
        return last[None]

    def extended(first: Floats, last: Floats, to: float) -> Floats:
        return last + (last - first) * float((to - last[index]) / (last[index] - first[index]))

    plain = extended(np.exp(first), np.exp(last), math.exp(at))
    return np.array([last, extended(first, last, at), np.log(plain.clip(1e-300))])
