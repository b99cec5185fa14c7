"""The parametric bootstrap: refits to counts simulated from the fit."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimation import ESTIMATORS, by_likelihood
from engine.inference.fitting import Fit
from engine.observation import FirstCount, FixedSize, ObservationModel
from engine.observation.series import Series
from engine.quantities import SEED, Quantity
from engine.simulation.paths import draw_paths, simulate_events
from engine.simulation.quick import quick_paths
from engine.tables import Display, Tabular, ends_of, parameter_table, table

if TYPE_CHECKING:
    from pandas import DataFrame

REFITS = Quantity("refits", "the number of refits", 3, 100_000, whole=True)
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Bootstrap(Tabular):
    """The spread of the estimates over simulated data, as `bootstrap` returns it.

    Attributes:
        samples: The estimates, with a row for each refit that worked and a column for each
            unknown, in the order of the fit's `estimates`.
        covariance: The covariance matrix of those columns.
        standard_errors: The standard deviation of each unknown's estimates.
        intervals: The 95% percentile interval of each unknown.
        failed: How many refits failed, and were left out.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> spread = popdesign.bootstrap(result, 5)
        >>> spread.samples.shape, list(spread.intervals), spread.failed
        ((5, 1), ['lam'], 0)
    """

    samples: Floats
    covariance: Floats
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    failed: int

    def to_dataframe(self) -> "DataFrame":
        """Return the estimates, with a row for each refit that worked."""
        columns = dict(zip(self.intervals, self.samples.T, strict=True))
        return table(columns, refit=range(len(self.samples)))

    def _display(self) -> Display:
        summary = parameter_table(standard_error=self.standard_errors, **ends_of(self.intervals))
        notes = ["Low and high bound the 95% percentile interval."]
        notes += [f"{self.failed:,} more refits failed."] * bool(self.failed)
        return Display(f"Bootstrap of {len(self.samples):,} refits", [summary], notes)


def bootstrap(result: Fit, refits: int = 100, *, seed: int = 0, parallel: Map = map) -> Bootstrap:
    """Simulate counts from a fitted model, and refit them by the fit's own estimator.

    Perfect counts are simulated one by one, each from the observed count before it. Imperfect ones
    are simulated as whole paths, from the known start or from one that the fit finds likely.

    Args:
        result: The fit.
        refits: How many sets of counts to simulate and refit.
        seed: Each refit has its own random numbers, so the result does not depend on `parallel`.
        parallel: Something like `map`, such as the `map` of a pool of processes.

    Returns:
        The refitted estimates, with their standard errors and percentile intervals.

    Raises:
        InputError: If fewer than three refits work.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> low, high = popdesign.bootstrap(result, 30).intervals["lam"]
        >>> 1 < low < result.estimates["lam"] < high < 4.5
        True
    """
    seeds = np.random.SeedSequence(int(SEED.check(seed))).spawn(int(REFITS.check(refits)))
    found = parallel(functools.partial(_refit, result), seeds)
    samples = np.exp([theta for theta in found if theta is not None])
    if len(samples) < 3:
        raise InputError(
            "almost no refit worked, so the bootstrap says nothing. Use profile intervals."
        )
    if failed := refits - len(samples):
        warn_inaccurate(f"{failed} of {refits} refits failed, and are left out.")
    space, covariance = result.internals.likelihood.space, np.atleast_2d(np.cov(samples.T))
    errors = space.named(np.sqrt(np.diag(covariance)))
    return Bootstrap(samples, covariance, errors, space.quantiles(samples, 0.025, 0.975), failed)


def _refit(result: Fit, seed: np.random.SeedSequence) -> Floats | None:
    random, (spec, likelihood, theta, *_) = np.random.default_rng(seed), result.internals
    try:
        data = _simulated(result, random)
        again = replace(likelihood, data=data)
        if spec.estimator == "likelihood" and not likelihood.space.is_pairwise:
            return by_likelihood(spec, again, [theta], theta).theta
        return ESTIMATORS[spec.estimator](spec, again, [theta]).theta
    except InputError:
        return None


def _simulated(result: Fit, random: np.random.Generator) -> list[Series]:
    _, likelihood, theta, counts, start, *_ = result.internals
    is_seen = isinstance(start, FirstCount) and not (start.is_exact or counts.is_perfect)
    sizes = iter(likelihood.draw_starts(theta, random).tolist() if is_seen else ())
    return [
        one
        for series in result.data
        for one in (
            [_from_size(result, series, next(sizes), random)]
            if is_seen and not series.first_exact
            else _from_start(result, series, random)
        )
    ]


def _from_size(result: Fit, series: Series, size: int, random: np.random.Generator) -> Series:
    model, times = result.model, series.times - series.times[0]
    is_pooled = result.internals.likelihood.part_with(series).is_nonparametric
    if not is_pooled and series.counts.any() and model.is_stuck_at(0):
        size = max(size, 1)
    [sizes] = quick_paths(model, np.array([int(min(size, model.largest))]), times, random)
    return Series(times, result.internals.counts.sample(sizes, random))


def _from_start(result: Fit, series: Series, random: np.random.Generator) -> list[Series]:
    model, times, observed = result.model, series.times - series.times[0], series.counts.tolist()
    counts, start = result.internals.counts, result.internals.start
    if result.transition == "continuous":
        return [Series(*simulate_events(model, times[-1], x0=observed[0], seed=random))]
    if not isinstance(start, FirstCount):
        later = series.times - series.start
        drawn = draw_paths(model, ObservationModel(start, counts), later, 1, random)
        return [Series(later, drawn.counts[0], start=0)]

    def draw(size: int, later: Floats, survive: bool = False) -> Series:
        observation = ObservationModel(FixedSize(size), counts)
        drawn = draw_paths(model, observation, later, 1, random, survive=survive)
        return Series([0, *later], [size, *drawn.counts[0]], first_exact=series.first_exact)

    if counts.is_perfect:
        pairs = zip(observed, np.diff(times)[:, None], strict=False)
        return [draw(size, gap) for size, gap in pairs if not model.is_stuck_at(size)]
    if len(times) == 1 or model.is_stuck_at(observed[0]):
        return [series]
    return [draw(observed[0], times[1:], observed[-1] > 0)]
