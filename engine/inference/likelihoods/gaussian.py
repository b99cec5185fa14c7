"""The likelihood by the extended Kalman filter. Its cost does not grow with the counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.log_normal_starts import smoothed_starts
from engine.inference.parameters.space import ParameterSpace
from engine.markov.filters.gaussian import Predictions, gaussian_filter
from engine.models.base import COMPLEX_STEP
from engine.observation.series import CountSequence, Series

# A whole number varies by about this much when it is rounded, so no prediction counts as sharper.
_ROUNDING = 1 / 12


class GaussianLikelihood:
    """The product of the probabilities of each count, given those before it."""

    def __init__(self, space: ParameterSpace, data: Sequence[Series]) -> None:
        self.space, self.sequence = space, CountSequence.of(data, space.has_common_start)
        self._is_counted = ~np.isnan(self.sequence.counts)
        self._last: tuple[bytes, Predictions] | None = None

    def predictions(self, rows: Any) -> Predictions:
        """Filter the counts at each row of theta, which may be complex."""
        if self._last is None or self._last[0] != rows.tobytes():
            counts, start, values = self.space.split(rows[None])
            found = gaussian_filter(self.space.any_model, counts, start, self.sequence, values)
            self._last = rows.tobytes(), found
        return self._last[1]

    def values(self, rows: Any) -> Any:
        """The log-likelihood at each row. It is minus infinity where the moments overflow."""
        found, counts = self.predictions(rows), self.space.split(rows[None])[0]
        if not np.iscomplexobj(rows):
            found = Predictions(*map(np.real, found))
        size, variance = (x[:, self._is_counted] for x in found[2:4])
        observed = self.sequence.counts[self._is_counted]
        with np.errstate(all="ignore"):
            totals = counts.log_predictive(observed, size, variance).sum(axis=1)
            if self.space.is_pooled:
                given_all, given_first = smoothed_starts(found, self.sequence)
                totals += given_all.log_marginal() - given_first.log_marginal()
        return np.where(np.isfinite(totals), totals, -np.inf)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        stepped = self.values(_stepped(theta))
        return float(stepped.real.min()), stepped.imag / COMPLEX_STEP

    def information(self, theta: Floats) -> Floats:
        """The Fisher information on theta, if each count is normal given those before it."""
        mean, variance = (x[:, self._is_counted] for x in self.predictions(_stepped(theta))[:2])
        with np.errstate(all="ignore"):
            spread = variance[0].real + _ROUNDING
            scaled = np.hstack([mean.imag / np.sqrt(spread), variance.imag / (2**0.5 * spread)])
            return np.asarray(np.nan_to_num((scaled := scaled / COMPLEX_STEP) @ scaled.T))

    def covariance(self, theta: Floats) -> Floats:
        """The expected covariance of the unknowns themselves, which is finite at 0 too."""
        information = self.information(theta)
        scales = np.sqrt(information.diagonal()).clip(1e-12 * np.exp(theta))
        scaled = information / np.outer(scales, scales) + 1e-12 * np.eye(len(theta))
        units = np.exp(theta) / scales
        return np.asarray(np.linalg.inv(scaled) * np.outer(units, units))

    def residuals(self, theta: Floats) -> Floats:
        """Each count less its prediction, in standard deviations, along the sequence.

        It is NaN at each start, and for a count that was certain, such as 0 after extinction.
        """
        mean, variance = (x[0].real for x in self.predictions(theta[None])[:2])
        with np.errstate(all="ignore"):
            errors = self.sequence.counts - mean
            is_certain = (variance < _ROUNDING) & (np.abs(errors) < 0.5)
            return np.where(is_certain, np.nan, errors / np.sqrt(variance.clip(_ROUNDING)))


def _stepped(theta: Floats) -> Any:
    return theta + 1j * COMPLEX_STEP * np.eye(len(theta))
