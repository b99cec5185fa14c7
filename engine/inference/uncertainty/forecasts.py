"""What a fitted population will do next."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.likelihoods.choice import approximated
from popdesign.engine.inference.likelihoods.gaussian import GaussianLikelihood
from popdesign.engine.inference.parameters.space import AT_BOUND
from popdesign.engine.inference.uncertainty.profiles import LikelihoodRatio
from popdesign.engine.observation.series import Series
from popdesign.engine.quantities import PATHS, checked_times, generator
from popdesign.engine.simulation.quick import quick_paths
from popdesign.engine.tables import Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_DRAWS = 200  # sets of parameters, each of which costs a likelihood
_SIGNIFICANCE = 0.01  # at which the counts reject one
_RIDGE_LEVEL = 0.9  # A ridge is followed to the ends of profile intervals of this level.


@dataclass(frozen=True, eq=False)
class Forecast(Tabular):
    """The distribution of a population's future size, as `forecast` returns it.

    It describes the true size, not the count. Each array has an entry for each time.

    Attributes:
        times: The times, sorted, on the same clock as the fitted series.
        mean: The mean size.
        quantiles: The quantiles of the size, by their level from 0.025 to 0.975.
        extinct: The probability that the size is 0.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.PureDeath, popdesign.Series([0, 1, 2], [40, 21, 9]))
        >>> future = popdesign.forecast(result, [0, 50])
        >>> future.times.tolist(), future.quantiles[0.5].tolist(), future.extinct.tolist()
        ([2.0, 52.0], [9.0, 0.0], [0.0, 1.0])
    """

    times: Floats
    mean: Floats
    quantiles: dict[float, Floats]
    extinct: Floats

    def to_dataframe(self) -> "DataFrame":
        """Return the mean, the quantiles and the probability of extinction at each time."""
        quantiles = {f"{100 * level:g}%": sizes for level, sizes in self.quantiles.items()}
        return table({"mean": self.mean, **quantiles, "extinct": self.extinct}, time=self.times)


def forecast(
    result: Fit,
    ahead: Iterable[float],
    *,
    series: int = 0,
    paths: int = 4000,
    seed: int = 0,
    uncertain: bool = True,
) -> Forecast:
    """Forecast a population's size, by simulating onward from its last count.

    The forecast includes the randomness of births and deaths, the uncertainty about the present
    size if individuals are missed, and by default the uncertainty about the parameters.

    Args:
        result: The fit.
        ahead: The times to forecast, measured from the last count.
        series: Which of the fitted series, counting from 0.
        paths: About how many paths to simulate.
        seed: The seed of the random numbers.
        uncertain: Draw the parameters too. Their logarithms follow the asymptotic normal
            distribution, cut off at the 99% likelihood-ratio region. Those without a standard
            error are drawn inwards from their boundary, or along their ridge.

    Returns:
        The mean and the quantiles of the size, and the probability of extinction, at each time.

    Raises:
        InputError: For a fit that did not converge, a value out of range, or growth too fast to
            simulate.

    Examples:
        After 25 arrivals in 10 days, another 10 are expected in the next 4.

        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> popdesign.forecast(result, [4], uncertain=False).mean.round().tolist()
        [35.0]
    """
    if series not in range(len(result.data)):
        raise InputError(f"series is {series!r}, but it must be from 0 to {len(result.data) - 1}.")
    offsets, random, history = np.sort(checked_times(ahead)), generator(seed), result.data[series]
    each, parts = max(int(PATHS.check(paths)) // _DRAWS, 1), []
    sizes = result.internals.present_size(history).sample(_DRAWS, random)
    draws = _parameter_draws(result, uncertain, random)
    for theta, start in zip(draws, _moved(result, history, sizes, draws).tolist(), strict=True):
        model = result.internals.likelihood.space.at(theta).constant.model
        parts.append(quick_paths(model, np.full(each, start), offsets, random))
    return summarise(history.times[-1] + offsets, np.concatenate(parts))


def summarise(times: Floats, sizes: Integers | Floats) -> Forecast:
    """Summarise simulated paths, which are the rows of `sizes`."""
    quantiles = dict(zip(QUANTILES, np.quantile(sizes, QUANTILES, axis=0), strict=True))
    return Forecast(times, sizes.mean(axis=0), quantiles, (sizes == 0).mean(axis=0))


def _moved(result: Fit, series: Series, sizes: Integers, draws: Floats) -> Integers:
    """Move each present size as far as the Gaussian filter says that its draw of theta would.

    The noisier the counts, the more that size rests on the rates.
    """
    _, likelihood, theta, *_ = result.internals
    if likelihood.space.is_perfect:
        return sizes
    rough = GaussianLikelihood(likelihood.space, likelihood.data.only([series]))
    found = rough.predictions(np.vstack([theta, draws]))
    mean, deviation = found.size[:, -1].real, np.sqrt(found.size_variance[:, -1].real + 1e-3)
    moved = mean[1:] + (sizes - mean[0]) * deviation[1:] / deviation[0]
    least = max(likelihood.space.counts.least_size(series.counts[-1]), 1)
    moved = np.rint(np.where(np.isfinite(moved), moved, sizes)).clip(least, result.model.largest)
    return np.where(sizes > 0, moved, 0).astype(np.int64)


def _parameter_draws(result: Fit, uncertain: bool, random: np.random.Generator) -> Floats:
    from scipy.special import chdtri

    _, likelihood, theta, *_ = result.internals
    if not uncertain:
        return np.tile(theta, (_DRAWS, 1))
    if not result.converged:
        raise InputError(
            "the fit did not converge, so a forecast from it would mislead. Mend the fit first, "
            "such as by making a parameter known."
        )
    space, count = likelihood.space, 5 * _DRAWS
    spread = np.nan_to_num(result.covariance / space.jacobians(theta))
    steps = random.multivariate_normal(0 * theta, spread, count, "ignore", method="eigh")
    draws = space.clip(_centres(result, count, random) + steps)
    # The normal tails hold rates that the counts rule out, and those would dominate the mean.
    fall = chdtri(len(theta), _SIGNIFICANCE) / 2
    plausible: Iterable[Floats]
    if space.work_at(theta, likelihood.data.pairs).is_slight:
        plausible = (x for x in draws if likelihood.value(x) >= result.log_likelihood - fall)
    else:
        values = approximated(likelihood).values(np.vstack([theta, draws]))
        plausible = draws[values[1:] >= values[0] - fall]
    return np.resize([*itertools.islice(plausible, _DRAWS)] or [theta], (_DRAWS, len(theta)))


def _centres(result: Fit, draws: int, random: np.random.Generator) -> Floats:
    """Rows of theta that scatter as the unknowns without a standard error may.

    On a ridge they are points along the profiles. From a boundary they lead inwards, with the
    expected spread and correlations, as half of a normal distribution in the unknowns themselves.
    """
    _, likelihood, theta, _, on_ridge, _ = result.internals
    lacking = np.flatnonzero(np.isnan(result.covariance.diagonal())).tolist()
    if on_ridge:
        test = LikelihoodRatio(result, _RIDGE_LEVEL, 1)
        points = [x for i in lacking for side in (-1, 1) for x in test.path(i, side)]
        return random.choice(points, draws)
    values, space = np.exp(theta), likelihood.space
    covariance, centres = likelihood.gaussian.covariance(theta), np.tile(values, (draws, 1))
    for i in lacking:
        inwards = 1 if space.high[i] - theta[i] > AT_BOUND else -1
        errors = inwards * np.abs(random.normal(size=draws))
        centres += np.outer(errors, covariance[i] / np.sqrt(covariance[i, i]))
    return np.asarray(np.log(centres.clip(np.exp(space.low))))
