"""Profile likelihoods, and the values at which 2 [l(estimate) - l] reaches a χ² quantile."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.estimators.diagnostics import NEAR_ZERO
from engine.inference.fitting import Fit
from engine.inference.parameters.scoring import score_search
from engine.inference.parameters.search import Optimum, restart_near_zero, search

# These and the steps along a profile were set by trial, trading refits against missed ends.
# tests/engine/test_uncertainty.py and test_refits.py check the ends against plain formulas.
# A profile that is still high this far from the estimate, in theta, is taken to have no end.
_FURTHEST = 12.0
# An unknown that has stalled near 0 is restarted this far below the largest entry of theta.
_RESTART = 3
# The log-likelihood of a refit is known to this much.
_TOLERANCE = 1e-5
# An end is checked by a refit this share of a step beyond it, past the error of the root finder.
# That has stopped short if it leaves the second as a slope in an entry of theta that can move.
_JUST_BEYOND, _STILL_RISING = 0.01, 0.1
# A profile has levelled off if it changes by less than the first over a stretch of theta as long as
# the second, and no further than the third from where it grows too costly.
_FLAT, _STRETCH, _NEARBY = 1e-3, 0.4, 2.0


class LikelihoodRatio:
    """A likelihood-ratio test, which accepts a log-likelihood of `cutoff` or more."""

    def __init__(self, result: Fit, level: float, degrees_of_freedom: int) -> None:
        from scipy.special import chdtri

        if result.estimator not in ("likelihood", "em") or not result.converged:
            raise InputError(
                "likelihood ratios need a converged maximum of the likelihood. Use the default "
                "estimator."
            )
        self.fit, self.likelihood = result, result.internals.likelihood
        self._is_noisy, self._level = self.likelihood.space.is_noisy, level
        self.estimate = np.exp(result.internals.theta)
        self.cutoff = result.log_likelihood - float(chdtri(degrees_of_freedom, 1 - level)) / 2

    def profile(self, index: int, at: float, start: Floats) -> Optimum:
        """The best fit with one entry of theta held fixed."""
        pinned = self.likelihood.space.pinned(index, at)
        if self._is_noisy and not pinned.constraints:
            typical = np.maximum(start, self.fit.internals.theta.max() - _RESTART)
            information = self.likelihood.gaussian.information
            (value, start), is_found = score_search(
                self.likelihood, information, pinned, start, typical, _TOLERANCE
            )
            if is_found:
                return Optimum(value, start)
        found = search(self.likelihood, pinned, start)
        is_near_zero = (found.theta < pinned.low + NEAR_ZERO) & (pinned.low < pinned.high)
        restart = found.theta.max() - _RESTART
        return restart_near_zero(self.likelihood, pinned, found, is_near_zero, restart)

    def end(self, index: int, side: int, *starts: Floats) -> float:
        """The lower (-1) or upper (1) end for an unknown, sought from the estimate or a start.

        It is NaN if the profile is still falling where the rates come to cost too much.
        """
        return self._follow(index, side, [self.fit.internals.theta, *starts])

    def path(self, index: int, side: int) -> list[Floats]:
        """Values of theta along an unknown's profile, from the estimate to one end."""
        self._follow(index, side, path := [self.fit.internals.theta])
        return path

    def rough_covariance(self) -> Floats:
        """The fit's covariance, stretched along the profile of each unknown without an error."""
        covariance = np.nan_to_num(self.fit.covariance)
        for index in np.flatnonzero(np.isnan(np.diag(self.fit.covariance))).tolist():
            reach = np.exp(self.path(index, 1)[-1]) - self.estimate
            covariance += np.outer(reach, reach) / 4
            covariance[index, index] += (self.estimate[index] / 10) ** 2
        return covariance

    def _approximated(self) -> "LikelihoodRatio":
        """The same test by the Gaussian likelihood, whose cost does not grow with the rates."""
        rough, theta = self.likelihood.approximated, self.fit.internals.theta
        value, theta = search(rough, rough.space, theta)
        state = self.fit.internals._replace(likelihood=rough, theta=theta)
        return LikelihoodRatio(
            replace(self.fit, log_likelihood=value, _state=state), self._level, 1
        )

    def _follow(self, index: int, side: int, path: list[Floats]) -> float:
        """Step out until the end is bracketed, and find it. Accepted points join the path."""
        from scipy.optimize import brentq

        space = self.likelihood.space
        origin, bound = path[-1][index], (space.low if side < 0 else space.high)[index]
        heights: dict[float, float] = {}

        @functools.cache  # a second refit starts elsewhere, and might change the sign
        def refit(at: float) -> Optimum:
            starts = space.pinned(index, at).clip(_extrapolated(path[-2:], index, at))
            found = self.profile(index, at, starts[self.likelihood.values(starts).argmax()])
            if found.value > self.cutoff:
                path.append(found.theta)
                heights[at] = found.value
            return found

        def excess(at: float) -> float:
            return max(refit(at).value - self.cutoff, -1e3)

        error = self.fit.standard_errors[space.names[index]]
        last, step = origin, min(error / math.exp(origin), 0.4) if error else 0.4
        # From a rate near 0, the way up is long.
        furthest = _FURTHEST * (3 if error is None and side > 0 else 1)
        while side * (bound - last) > 0 and abs(last - origin) < furthest:
            at = last + side * step if step < abs(bound - last) else bound
            if excess(at) < 0:
                end = brentq(excess, last, at, xtol=1e-3 * step) if excess(last) > 0 else last
                if space.has_run_off(refit(end).theta):
                    return 0.0 if side < 0 else math.inf
                # Where the likelihood grows too costly, the profile jumps or its refits stall.
                is_near_limit = self.likelihood.is_near_limit(refit(end).theta)
                beyond = end + side * min(_JUST_BEYOND * step, abs(at - end))
                is_cut_short = is_near_limit and self._has_stalled(index, refit(beyond))
                if abs(excess(end)) < 0.1 and not is_cut_short:
                    return math.exp(end)
                if self._is_noisy and self.likelihood.has_cost_limit:
                    return self._approximated().end(index, side, path[-1])
                if not _has_levelled_off(heights, end):
                    return math.nan
                break
            last, step = at, min(1.5 * step, 1.5)
        is_near = side < 0 or bound < origin + math.log(1e3)
        if math.exp(bound) > 1e-7 and is_near:
            return math.exp(bound)
        return 0.0 if side < 0 else math.inf

    def _has_stalled(self, index: int, refit: Optimum) -> bool:
        """Whether a refit could not begin, or was still rising where it ended.

        One that rests on a constraint counts as rising, which can only widen an interval.
        """
        value, theta = refit
        if value == -math.inf:
            return True
        pinned = self.likelihood.space.pinned(index, theta[index])
        uphill = pinned.clip(theta + self.likelihood(theta)[1])
        return bool(np.abs(uphill - theta).max() > _STILL_RISING)


def _has_levelled_off(heights: dict[float, float], end: float) -> bool:
    nearby = [(at, height) for at, height in heights.items() if abs(at - end) < _NEARBY]
    return any(
        abs(one - other) > _STRETCH and abs(first - second) < _FLAT
        for (one, first), (other, second) in itertools.combinations(nearby, 2)
    )


def _extrapolated(path: list[Floats], index: int, at: float) -> Floats:
    """Starts for a refit: the last theta, and its extrapolations in theta and in the unknowns."""
    first, last = path[0], path[-1]
    if abs(last[index] - first[index]) < 1e-6:
        return last[None]

    def extended(first: Floats, last: Floats, to: float) -> Floats:
        return last + (last - first) * float((to - last[index]) / (last[index] - first[index]))

    plain = extended(np.exp(first), np.exp(last), math.exp(at))
    return np.array([last, extended(first, last, at), np.log(plain.clip(1e-300))])
