"""Least squares: each count against its mean, given the one before."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.inference.parameters.space import ParameterSpace
from engine.markov.gaussian import frozen_rates, step_moments
from engine.markov.generator import generator_matrix
from engine.markov.truncation import MOST_STATES
from engine.models.base import COMPLEX_STEP, Model
from engine.observation.series import CountPairs

# (model, steps, a column of values for each parameter) -> means over [set of values, step].
Mean = Callable[[Model, CountPairs, Mapping[str, Any]], Any]


def _diffusion_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    return step_moments(model, pairs.starts + 0.0, pairs.gaps, values)


def _galton_watson_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    birth, death = frozen_rates(model, pairs.starts, values)
    return pairs.starts * np.exp((birth - death) * pairs.gaps)


def _exact_mean(model: Model, pairs: CountPairs, values: Mapping[str, Any]) -> Any:
    from scipy.linalg import expm

    # No mean worth knowing lies far above the counts, so the chain is reflected there.
    top = min(2 * pairs.largest + 30, model.largest)
    if top > MOST_STATES / 3:
        raise TooCostlyError(
            f"counts up to {pairs.largest:,} are too large for this mean. Use 'diffusion'."
        )
    sizes = np.arange(int(top) + 1.0)
    birth, death = (
        np.array(rates) for rates in np.broadcast_arrays(*model.rates_at(sizes, values))
    )
    birth[:, -1] = death[:, 0] = 0
    means = np.empty((len(birth), len(pairs.gaps)), complex)
    for gap in np.unique(pairs.gaps):
        for row, generator in enumerate(map(generator_matrix, birth, death)):
            means[row, pairs.gaps == gap] = (expm(generator * gap) @ sizes)[
                pairs.starts[pairs.gaps == gap]
            ]
    return means


MEANS: dict[str, Mean] = {
    "diffusion": _diffusion_mean,
    "matrix-exponential": _exact_mean,
    "galton-watson": _galton_watson_mean,
}


class SumOfSquares:
    """The sum of squares as an objective: minus half of it, in units of `variance`."""

    def __init__(self, space: ParameterSpace, pairs: CountPairs, mean: Mean) -> None:
        self._space, self._steps, self._mean = space, pairs, mean
        self._last: tuple[bytes, Floats, Floats] = (b"", np.empty(0), np.empty(0))
        self.variance = float(np.mean((pairs.ends - pairs.starts) ** 2.0)) + 1e-9

    def residuals(self, theta: Floats) -> tuple[Floats, Floats]:
        """The misses, and their Jacobian by a complex step in each unknown."""
        if self._last[0] != theta.tobytes():
            model, _ = self._space.build(theta)
            stepped = self._space.values(theta + 1j * COMPLEX_STEP * np.eye(len(theta)))
            with np.errstate(all="ignore"):
                means = self._mean(
                    model, self._steps, {name: stepped[name][:, None] for name in self._space.names}
                )
            misses = np.nan_to_num(means[0].real - self._steps.ends, nan=1e30).clip(-1e30, 1e30)
            self._last = (
                theta.tobytes(),
                misses,
                np.nan_to_num(means.imag.T / COMPLEX_STEP).clip(-1e30, 1e30),
            )
        return self._last[1:]

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The objective and its gradient."""
        misses, jacobian = self.residuals(theta)
        return float(-misses @ misses / (2 * self.variance)), -misses @ jacobian / self.variance

    def descend(self, start: Floats) -> tuple[float, Floats]:
        """By a trust-region Gauss-Newton method, within the bounds."""
        from scipy.optimize import least_squares

        space = self._space
        # Measured from the start, so that the first trust region is a factor of e.
        found = least_squares(
            lambda y: self.residuals(start + y)[0],
            0 * start,
            lambda y: self.residuals(start + y)[1],
            (space.low - start, space.high - start),
            method="dogbox",
            ftol=1e-9,
            max_nfev=100,
        )
        return self(start + found.theta)[0], start + found.theta

    def score_covariance(self, theta: Floats) -> Floats:
        """Of the gradient, from the misses themselves: their variance grows with the population."""
        misses, jacobian = self.residuals(theta)
        scores = jacobian * misses[:, None] / self.variance
        covariance: Floats = scores.T @ scores * len(misses) / max(len(misses) - len(theta), 1)
        return covariance
