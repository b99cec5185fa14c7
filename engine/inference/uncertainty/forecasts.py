"""What a fitted population will do next."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError, warn_inaccurate
from engine.inference.fitting import Fit
from engine.markov.forward import ForwardFilter
from engine.markov.gaussian import gaussian_filter
from engine.observation.series import Series
from engine.quantities import PATHS, checked_times, generator
from engine.simulation.paths import simulate, suitable_method

QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_DRAWS, _RULED_OUT = 200, 0.01


@dataclass(frozen=True, eq=False)
class Forecast:
    """The true size, not the count: its mean, its quantiles by level, and its chance of 0."""

    times: Floats
    mean: Floats
    quantiles: dict[float, Floats]
    extinct: Floats


def forecast(
    result: Fit,
    ahead: Iterable[float],
    *,
    series: int = 0,
    paths: int = 4000,
    seed: int = 0,
    uncertain: bool = True,
) -> Forecast:
    """Simulate onward from a series' last count.

    Args:
        result: The fit.
        ahead: How long after that count.
        series: Which of the fitted series.
        paths: About how many to simulate.
        seed: Of the random numbers.
        uncertain: Draw the parameters too, from their asymptotic law in the logarithms, within
            the 99% likelihood-ratio region.
    """
    if series not in range(len(result.data)):
        raise InputError(f"series is {series!r}, but it must be from 0 to {len(result.data) - 1}.")
    offsets, random, history = np.sort(checked_times(ahead)), generator(seed), result.data[series]
    each, parts = max(int(PATHS.check(paths)) // _DRAWS, 1), []
    starts = _last_sizes(result, history, random)
    for theta, start in zip(
        _parameter_draws(result, uncertain, random), starts.tolist(), strict=True
    ):
        model, _ = result._likelihood.space.build(theta)
        if model.is_stuck_at(start):
            parts.append(np.zeros((each, len(offsets)), np.int64))
            continue
        growth = np.subtract(*model.rates_at(start + 1.0)) / (start + 1) * offsets[-1]
        method = suitable_method(
            min(start * np.exp(np.clip(growth, 0, 50)), 10 * (result.capacity or np.inf))
        )
        parts.append(
            simulate(model, offsets, x0=start, paths=each, seed=random, method=method).sizes
        )
    return summarise(history.times[-1] + offsets, np.concatenate(parts))


def summarise(times: Floats, sizes: Integers) -> Forecast:
    """Of paths, a row each."""
    quantiles = dict(zip(QUANTILES, np.quantile(sizes, QUANTILES, axis=0), strict=True))
    return Forecast(times, sizes.mean(axis=0), quantiles, (sizes == 0).mean(axis=0))


def _last_sizes(result: Fit, series: Series, random: np.random.Generator) -> Integers:
    likelihood = result._likelihood
    if result.p == 1:
        return np.full(_DRAWS, series.counts[-1])
    if result.transition == "diffusion":
        _, mean, variance = gaussian_filter(
            result.model, np.array([result.p]), [series], likelihood.first_exact
        )
        return (
            random.normal(mean, variance**0.5, _DRAWS)
            .clip(series.counts[-1], result.model.largest)
            .astype(np.int64)
        )
    last = ForwardFilter([series], likelihood.first_exact, likelihood.width).run(
        result.model, result.p
    )
    return random.choice(last.sizes, _DRAWS, p=last.chances / last.chances.sum())


def _parameter_draws(result: Fit, uncertain: bool, random: np.random.Generator) -> Floats:
    from scipy.special import chdtri

    theta, space = result._theta, result._likelihood.space
    if uncertain and (
        held := [name for name, error in result.standard_errors.items() if error is None]
    ):
        message = (
            f"the forecast leaves out the doubt about {' and '.join(held)}, so it is too narrow."
        )
        warn_inaccurate(message)
    covariance = (
        np.nan_to_num(result.covariance / np.outer(np.exp(theta), np.exp(theta))) * uncertain
    )
    draws = random.multivariate_normal(
        theta, covariance, 5 * _DRAWS, method="eigh", check_valid="ignore"
    ).clip(space.low, space.high)
    # The asymptotic law has tails that the counts rule out, and such rates would rule the mean.
    cutoff = result.log_likelihood - chdtri(len(theta), _RULED_OUT) / 2
    plausible = (draw for draw in draws if result._likelihood.value(draw) >= cutoff)
    return np.resize([*itertools.islice(plausible, _DRAWS)] or [theta], (_DRAWS, len(theta)))
