"""The parametric bootstrap: refits to counts simulated from the fit."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimation import ESTIMATORS
from engine.inference.fitting import Fit
from engine.observation.series import Series
from engine.quantities import SEED, Quantity
from engine.simulation.paths import simulate, simulate_events, suitable_method

REFITS = Quantity("refits", "the number of refits", 3, 100_000, whole=True)
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`samples` has a row for each refit that worked; `intervals` hold their middle 95%."""

    samples: Floats
    covariance: Floats
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    failed: int


def bootstrap(result: Fit, refits: int = 100, *, seed: int = 0, parallel: Map = map) -> Bootstrap:
    """Simulate and refit, by the fit's own estimator.

    Perfect counts are simulated step by step, each from the count before it. Imperfect ones are
    simulated as whole paths from the first count.

    Args:
        result: The fit.
        refits: How many.
        seed: Each refit has its own random numbers, so the result does not depend on `parallel`.
        parallel: Something like `map`, such as the `map` of a pool of processes.
    """
    seeds = np.random.SeedSequence(int(SEED.check(seed))).spawn(int(REFITS.check(refits)))
    worked = [
        theta for theta in parallel(functools.partial(_refit, result), seeds) if theta is not None
    ]
    if len(worked) < 3:
        raise InputError(
            "almost no refit worked, so the bootstrap says nothing. Use profile intervals."
        )
    if failed := refits - len(worked):
        warn_inaccurate(f"{failed} of {refits} refits failed, and are left out.")
    samples, names = np.exp(worked), list(result.estimates)
    covariance = np.atleast_2d(np.cov(samples.T))
    errors = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    ends = map(tuple, np.quantile(samples, [0.025, 0.975], axis=0).T.tolist())
    return Bootstrap(samples, covariance, errors, dict(zip(names, ends, strict=True)), failed)


def _refit(result: Fit, seed: np.random.SeedSequence) -> Floats | None:
    random = np.random.default_rng(seed)
    try:
        data = [one for series in result.data for one in _simulated(result, series, random)]
        likelihood = replace(result._likelihood, data=data)
        return ESTIMATORS[result.estimator](likelihood, [result._theta], result._spec).theta
    except InputError:
        return None


def _simulated(result: Fit, series: Series, random: np.random.Generator) -> list[Series]:
    model, times, counts = result.model, series.times - series.times[0], series.counts.tolist()
    method = suitable_method(max(counts))
    if result.transition == "continuous":
        return [Series(*simulate_events(model, times[-1], x0=counts[0], seed=random))]
    if result.p < 1:
        first = (
            counts[0]
            if result._likelihood.first_exact
            else min(counts[0] + random.negative_binomial(counts[0] + 1, result.p), model.largest)
        )
        if len(times) == 1 or model.is_stuck_at(first):
            return [series]
        drawn = simulate(
            model,
            times[1:],
            x0=int(first),
            p=result.p,
            seed=random,
            survive=counts[-1] > 0,
            method=method,
        )
        return [Series(times, [counts[0], *drawn.counts[0]])]
    pairs = (
        (start, gap)
        for start, gap in zip(counts, np.diff(times), strict=False)
        if not model.is_stuck_at(start)
    )
    return [
        Series(
            [0, gap],
            [start, simulate(model, [gap], x0=start, seed=random, method=method).sizes.item()],
        )
        for start, gap in pairs
    ]
