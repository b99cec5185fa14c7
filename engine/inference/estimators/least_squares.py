"""Conditional least squares: each count against its mean, given the one before."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.inference.parameters.diagnostics import Diagnostics, diagnose
from popdesign.engine.inference.parameters.search import Optimum
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.generator import transition_matrix
from popdesign.engine.markov.moments import moments_after
from popdesign.engine.markov.transitions import per_capita_rates
from popdesign.engine.markov.truncation import MOST_STATES, largest_reached
from popdesign.engine.models.base import COMPLEX_STEP, Model
from popdesign.engine.observation.series import CountPairs

# (model, pairs, a column of values for each unknown) -> means over [set of values, pair].
Mean = Callable[[Model, CountPairs, Mapping[str, Any]], Any]


def _diffusion_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    return moments_after(model, pairs.starts + 0.0, pairs.gaps, values)


def _galton_watson_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    birth, death = per_capita_rates(model, pairs.starts, values)
    return pairs.starts * np.exp((birth - death) * pairs.gaps)


def _exact_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    # No mean worth knowing lies far above the counts, so the chain is reflected there.
    if (top := largest_reached(model, pairs)) > MOST_STATES / 3:
        raise TooCostlyError(
            f"counts up to {pairs.largest:,} are too large for this mean. Use 'diffusion'."
        )
    sizes = np.arange(top + 1.0)
    birth, death = map(np.array, model.rates_at(sizes, values))
    birth[:, -1] = death[:, 0] = 0
    means = np.tile(pairs.starts + 0j, (len(birth), 1))
    for gap, which in pairs.by_gap():
        for row, births, deaths in zip(means, birth, death, strict=True):
            row[which] = (transition_matrix(births, deaths, gap) @ sizes)[pairs.starts[which]]
    return means


MEANS: dict[str, Mean] = {
    "diffusion": _diffusion_mean,
    "matrix-exponential": _exact_mean,
    "galton-watson": _galton_watson_mean,
}


class SumOfSquares:
    """Minus half the sum of squares over a variance, which is an objective like a likelihood."""

    def __init__(self, space: ParameterSpace, pairs: CountPairs, mean: Mean) -> None:
        self._space, self._pairs, self._mean = space, pairs, mean
        self._residuals = lru_cache(1)(self._linearise)
        self._variance = float(np.mean((pairs.ends - pairs.starts) ** 2.0)) + 1e-9

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The objective and its gradient."""
        residuals, jacobian = self._residuals(*theta)
        value = float(-residuals @ residuals / (2 * self._variance))
        return value, -residuals @ jacobian / self._variance

    def gauss_newton(self, guess: Floats) -> Optimum:
        """Search by a trust-region Gauss-Newton method, within the bounds."""
        from scipy.optimize import least_squares

        # The variables are measured from the guess, so the first trust region is a factor of e.
        found = least_squares(
            lambda y: self._residuals(*guess + y)[0],
            0 * guess,
            lambda y: self._residuals(*guess + y)[1],
            (self._space.low - guess, self._space.high - guess),
            method="dogbox",
            ftol=1e-9,
            max_nfev=100,
        )
        return Optimum(self(guess + found.x)[0], guess + found.x)

    def diagnose(self, theta: Floats) -> Diagnostics:
        """Give the sandwich covariance, because a count's variance grows with the population."""
        residuals, jacobian = self._residuals(*theta)
        self._variance = float(np.mean(residuals**2)) + 1e-9
        scores = jacobian * residuals[:, None] / self._variance
        covariance = scores.T @ scores * len(scores) / max(len(scores) - len(theta), 1)
        return diagnose(self, self._space, theta, covariance)

    def _linearise(self, *theta: float) -> tuple[Floats, Floats]:
        """The residuals, and their Jacobian by a complex step in each unknown."""
        *_, values = self._space.split(theta + 1j * COMPLEX_STEP * np.eye(len(theta))[None])
        with np.errstate(all="ignore"):
            means = self._mean(self._space.parameters.constant.model, self._pairs, values)
        residuals = np.nan_to_num(means[0].real - self._pairs.ends, nan=1e30).clip(-1e30, 1e30)
        return residuals, np.nan_to_num(means.imag.T / COMPLEX_STEP).clip(-1e30, 1e30)
