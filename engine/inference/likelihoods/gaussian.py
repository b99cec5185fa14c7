"""The likelihood by the extended Kalman filter. Its cost does not grow with the counts."""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods.starts import smoothed_starts
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.gaussian import Predictions, gaussian_filter
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.observation.filtered import NormalSize, TabulatedSize
from popdesign.engine.observation.series import Series

ROUNDING = 1 / 12  # the variance of rounding to a whole number: no prediction is sharper
_DEVIATIONS = 15  # A distribution is moved on exactly over so many of its standard deviations,
_MOST_STATES = 3000  # unless that takes more states than this. It is then nearly normal.


class GaussianLikelihood:
    """The product of the probabilities of each count, given those before it."""

    def __init__(self, space: ParameterSpace, data: Observations) -> None:
        self.space, self.sequence = space, data.sequence
        self._is_counted = ~np.isnan(self.sequence.counts)
        self._last: tuple[bytes, Predictions] | None = None

    def predictions(self, rows: Any) -> Predictions:
        """Filter the counts at each row of theta, which may be complex."""
        if self._last is None or self._last[0] != rows.tobytes():
            values = self.space.unknowns(rows[None])
            found = gaussian_filter(self.space.parameters, self.sequence, values)
            self._last = rows.tobytes(), found
        return self._last[1]

    def values(self, rows: Any) -> Any:
        """The log-likelihood at each row. It is minus infinity where the moments overflow."""
        found, values = self.predictions(rows), self.space.unknowns(rows[None])
        counts = self.sequence.laws(self.space.parameters, values)[0].take(self._is_counted)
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
        values = self.values(stepped(theta))
        return float(values.real.min()), values.imag / COMPLEX_STEP

    def information(self, theta: Floats) -> Floats:
        """The Fisher information on theta, if each count is normal given those before it."""
        mean, variance = (x[:, self._is_counted] for x in self.predictions(stepped(theta))[:2])
        with np.errstate(all="ignore"):
            spread = variance[0].real + ROUNDING
            scaled = np.hstack([mean.imag / np.sqrt(spread), variance.imag / (2**0.5 * spread)])
            return np.asarray(np.nan_to_num((scaled := scaled / COMPLEX_STEP) @ scaled.T))

    def covariance(self, theta: Floats) -> Floats:
        """The expected covariance of exp(theta), which is finite at 0 too."""
        is_free = self.space.low < self.space.high
        information = self.information(theta) * np.outer(is_free, is_free)
        scales = np.sqrt(information.diagonal()).clip(1e-12 * np.exp(theta))
        scaled = information / np.outer(scales, scales) + 1e-12 * np.eye(len(theta))
        units = np.exp(theta) / scales * is_free
        return np.asarray(np.linalg.inv(scaled) * np.outer(units, units))

    def residuals(self, theta: Floats) -> Floats:
        """Each count less its prediction, in standard deviations, along the sequence.

        It is NaN at each start, and for a count that was certain, such as 0 after extinction.
        """
        mean, variance = (x[0].real for x in self.predictions(theta[None])[:2])
        with np.errstate(all="ignore"):
            errors = self.sequence.counts - mean
            is_certain = (variance < ROUNDING) & (np.abs(errors) < 0.5)
            return np.where(is_certain, np.nan, errors / np.sqrt(variance.clip(ROUNDING)))


def stepped(theta: Floats) -> Any:
    """A row for each unknown, with a complex step in it."""
    return theta + 1j * COMPLEX_STEP * np.eye(len(theta))


def moved_on(
    size: SizeDistribution,
    space: ParameterSpace,
    data: Observations,
    theta: Floats,
    series: Series,
    wait: float,
) -> SizeDistribution:
    """The distribution at a series' last count, so much later. It keeps its derivatives."""
    if not wait:
        return size
    from popdesign.engine.markov.uniformisation import propagate

    model, rough = space.at(theta).constant.model, normal_size(space, data, theta, series, wait)
    reach = rough.moments[0] + _DEVIATIONS * (rough.moments[1] ** 0.5 + 2)
    top = min(max(reach, size.plausible_range(1, model.largest)[1] + 20), model.largest)
    if top > _MOST_STATES:
        return rough
    sizes = np.arange(int(top) + 1)
    rates = model.rate_table(sizes.astype(float), space.names)
    [(pmf, *derivatives)] = propagate(size.jet(sizes, space.names)[None], *rates, wait, 10)
    pmf = pmf.clip(1e-300)
    return TabulatedSize(space.names, sizes, np.vstack([np.log(pmf), derivatives / pmf]))


def normal_size(
    space: ParameterSpace, data: Observations, theta: Floats, series: Series, wait: float
) -> NormalSize:
    """The size so long after a series' last count, by the Gaussian filter."""
    found = GaussianLikelihood(space, data.ahead(series, wait)).predictions(stepped(theta))
    mean, variance = (
        np.append(x[0, -1].real, x[:, -1].imag / COMPLEX_STEP / space.slopes(theta))
        for x in (found.size, found.size_variance)
    )
    least = 0 if wait else space.counts.least_size(series.counts[-1]) * (len(series.counts) > 1)
    return NormalSize(space.names, mean, variance, int(least), space.model.largest)
