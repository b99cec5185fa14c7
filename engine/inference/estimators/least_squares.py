"""Least squares: each count against its mean, given the one before."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.inference.space import Space
from engine.markov.approximations import frozen_rates, step_moments
from engine.markov.generator import generator_matrix
from engine.markov.truncation import MOST_STATES
from engine.models.base import COMPLEX_STEP, Model
from engine.observation.series import Steps

# (model, steps, a column of values for each parameter) -> means over [set of values, step].
Mean = Callable[[Model, Steps, Mapping[str, Any]], Any]


def _diffusion_mean(model: Model, steps: Steps, values: Mapping[str, Any]) -> Any:
    return step_moments(model, steps.starts + 0.0, steps.gaps, values)


def _galton_watson_mean(model: Model, steps: Steps, values: Mapping[str, Any]) -> Any:
    birth, death = frozen_rates(model, steps.starts, values)
    return steps.starts * np.exp((birth - death) * steps.gaps)


def _exact_mean(model: Model, steps: Steps, values: Mapping[str, Any]) -> Any:
    from scipy.linalg import expm

    # No mean worth knowing lies far above the counts, so the chain is reflected there.
    top = min(2 * steps.largest + 30, model.largest)
    if top > MOST_STATES / 3:
        raise TooCostlyError(
            f"counts up to {steps.largest:,} are too large for this mean. Use 'diffusion'."
        )
    sizes = np.arange(int(top) + 1.0)
    birth, death = (
        np.array(rates) for rates in np.broadcast_arrays(*model.rates_at(sizes, values))
    )
    birth[:, -1] = death[:, 0] = 0
    means = np.empty((len(birth), len(steps.gaps)), complex)
    for gap in np.unique(steps.gaps):
        for row, generator in enumerate(map(generator_matrix, birth, death)):
            means[row, steps.gaps == gap] = (expm(generator * gap) @ sizes)[
                steps.starts[steps.gaps == gap]
            ]
    return means


MEANS: dict[str, Mean] = {
    "diffusion": _diffusion_mean,
    "matrix-exponential": _exact_mean,
    "galton-watson": _galton_watson_mean,
}


class Squares:
    """The sum of squares as an objective: minus half of it, in units of `variance`."""

    def __init__(self, space: Space, steps: Steps, mean: Mean) -> None:
        self._space, self._steps, self._mean = space, steps, mean
        self._last: tuple[bytes, Floats, Floats] = (b"", np.empty(0), np.empty(0))
        self.variance = float(np.mean((steps.ends - steps.starts) ** 2.0)) + 1e-9

    def residuals(self, x: Floats) -> tuple[Floats, Floats]:
        """The misses, and their Jacobian by a complex step in each unknown."""
        if self._last[0] != x.tobytes():
            model, _ = self._space.build(x)
            stepped = self._space.values(x + 1j * COMPLEX_STEP * np.eye(len(x)))
            with np.errstate(all="ignore"):
                means = self._mean(
                    model, self._steps, {name: stepped[name][:, None] for name in self._space.names}
                )
            misses = np.nan_to_num(means[0].real - self._steps.ends, nan=1e30).clip(-1e30, 1e30)
            self._last = (
                x.tobytes(),
                misses,
                np.nan_to_num(means.imag.T / COMPLEX_STEP).clip(-1e30, 1e30),
            )
        return self._last[1:]

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The objective and its gradient."""
        misses, jacobian = self.residuals(x)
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
        return self(start + found.x)[0], start + found.x

    def score_covariance(self, x: Floats) -> Floats:
        """Of the gradient, from the misses themselves: their variance grows with the population."""
        misses, jacobian = self.residuals(x)
        scores = jacobian * misses[:, None] / self.variance
        covariance: Floats = scores.T @ scores * len(misses) / max(len(misses) - len(x), 1)
        return covariance
