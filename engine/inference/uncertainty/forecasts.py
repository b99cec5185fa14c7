"""What a fitted population will do next."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.gaussian import GaussianLikelihood
from popdesign.engine.inference.likelihoods.mixed import FilteredLikelihood
from popdesign.engine.inference.uncertainty.draws import DRAWS, normal_draws, posterior_draws
from popdesign.engine.observation.series import Series
from popdesign.engine.quantities import PATHS, Quantity, checked_times, generator
from popdesign.engine.simulation.courses import sizes_along
from popdesign.engine.simulation.quick import quick_paths
from popdesign.engine.tables import Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
BELOW = Quantity("below", "a size", above_low=True)
_LOOKS = 20  # equal steps at which a path is looked at, to see whether it has fallen below a size


@dataclass(frozen=True, eq=False)
class Forecast(Tabular):
    """The distribution of a population's future size, as `forecast` returns it.

    Each array has an entry for each time.

    Attributes:
        times: The times, sorted, on the same clock as the fitted series.
        mean: The mean size.
        quantiles: The quantiles of the size, by their level from 0.025 to 0.975.
        extinct: The probability that the size is 0.
        count_quantiles: The same as `quantiles`, for a count that is made like the last one.
        below: The size that was given as `below`, or None.
        risk: The probability that the size has been below that by each time, or None.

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
    count_quantiles: dict[float, Floats] = field(default_factory=dict)
    below: float | None = None
    risk: Floats | None = None

    def to_dataframe(self) -> "DataFrame":
        """Return the mean, the quantiles and the probability of extinction at each time."""
        quantiles = {f"{100 * level:g}%": sizes for level, sizes in self.quantiles.items()}
        risks = {"extinct": self.extinct} | ({} if self.risk is None else {"risk": self.risk})
        return table({"mean": self.mean, **quantiles, **risks}, time=self.times)


def forecast(
    result: Fit,
    ahead: Iterable[float],
    *,
    series: int = 0,
    paths: int = 4000,
    seed: int = 0,
    uncertain: bool = True,
    below: float | None = None,
) -> Forecast:
    """Forecast a population's size, by simulating onward from its last count.

    The forecast includes the randomness of births and deaths, any other noise, the uncertainty
    about the present size, and by default that about the parameters. Covariates keep their last
    values, unless the series has later visits without a count, whose releases are made too. If the
    counts are too small a multiple of the sizes to give their scale, as an index may be, sizes are
    in the unit of the counts.

    Args:
        result: The fit.
        ahead: The times to forecast, measured from the last count.
        series: Which of the fitted series, counting from 0.
        paths: About how many paths to simulate.
        seed: The seed of the random numbers.
        uncertain: Draw the parameters too. If the counts do not rule out other noise, the draws
            are from a posterior over every kind.
        below: A size. The forecast then gives the risk of falling below it.

    Returns:
        The distribution of the size and of a count, and the risks, at each time.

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
    if uncertain and not result.converged:
        raise InputError(
            "the fit did not converge, so a forecast from it would mislead. Mend the fit first, "
            "such as by making a parameter known."
        )
    each, now = max(int(PATHS.check(paths)) // DRAWS, 1), history.times[-1]
    likelihood, draws, starts, deviations = _present(result, series, each, uncertain, random)
    visits = history.visits
    is_planned = (visits.times > now) & (visits.times <= now + offsets[-1]) & (visits.added != 0)
    looks = np.linspace(0, offsets[-1], 0 if below is None else _LOOKS + 1)
    order = (times := np.hstack([visits.times[is_planned], now + offsets, now + looks])).argsort(
        kind="stable"
    )
    added = np.pad(visits.added[is_planned], (0, len(offsets) + len(looks)))[order]
    asked = order.argsort()[is_planned.sum() :][: len(offsets)]
    own = likelihood.data.only([likelihood.data.series[series]])
    future, sizes, counts = own.study.timelines[0].since(now), [], []
    for theta, start, u in zip(draws, starts, deviations, strict=True):
        timeline = replace(future, parameters=likelihood.space.at(theta))
        releases = added if added.any() else None
        sizes.append(sizes_along(quick_paths, timeline, start, times[order], random, releases, u=u))
    for theta, drawn in zip(draws, sizes, strict=True):
        law = own.sequence.laws(likelihood.space.at(theta), {})[0].take(-1)
        counts.append(law.sample(drawn[:, asked], random))
    every: Any = np.concatenate(sizes) * result.internals.size_unit
    found = replace(summarise(now + offsets, every[:, asked]), count_quantiles=_quantiles(counts))
    if below is None:
        return found
    has_fallen = np.minimum.accumulate(every, axis=1)[:, asked] < (below := BELOW.check(below))
    return replace(found, below=below, risk=has_fallen.mean(axis=0))


def summarise(times: Floats, sizes: Integers | Floats) -> Forecast:
    """Summarise simulated paths, which are the rows of `sizes`."""
    return Forecast(times, sizes.mean(axis=0), _quantiles([sizes]), (sizes == 0).mean(axis=0))


def _quantiles(parts: list[Any]) -> dict[float, Floats]:
    return dict(zip(QUANTILES, np.quantile(np.concatenate(parts), QUANTILES, axis=0), strict=True))


def _present(
    result: Fit, series: int, each: int, uncertain: bool, random: np.random.Generator
) -> tuple[Likelihood, Floats, Integers, Any]:
    """The likelihood to go by and rows of its theta; and each path's size and steady deviation."""
    state, history = result.internals, result.data[series]
    likelihood, draws = state.likelihood, np.tile(state.theta, (DRAWS, 1))
    if uncertain and state.widest and (state.cautious[0].takes_noise or result.undetermined):
        likelihood, draws = state.widest.likelihood, posterior_draws(state.widest, random)
    if not likelihood.takes_noise:
        sizes = state.present_size(history).sample(DRAWS, random)
        draws = normal_draws(result, random) if uncertain else draws
        starts = _moved(result, history, sizes, draws)[:, None].repeat(each, axis=1)
        return likelihood, draws, starts, [None] * DRAWS
    found = FilteredLikelihood(likelihood.space, likelihood.data, series).last_states(draws, series)
    extinct, mean, variance, u, u_variance, covariance = (x.real[:, None] for x in found[4:10])
    normal, most = random.normal(size=(2, DRAWS, each)), np.sqrt(u_variance.clip(0))
    slope = (covariance / np.sqrt(variance)).clip(-most, most)  # A perfect count leaves 0 / 0.
    sizes = mean * np.exp(normal[0] * np.sqrt(variance) - variance / 2)
    sizes = np.floor(sizes + random.random(sizes.shape)).clip(0, min(result.model.largest, 1e14))
    if result.model.is_stuck_at(0):
        sizes = sizes.clip(1) * (random.random(sizes.shape) > extinct)
    rest = np.sqrt(most**2 - slope**2)
    deviations = u + slope * normal[0] + rest * normal[1]
    return likelihood, draws, np.nan_to_num(sizes).astype(np.int64), deviations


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
