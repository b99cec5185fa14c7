"""The parametric bootstrap: refits to counts simulated from the fit."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, warn_inaccurate
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.maximising import ESTIMATORS
from popdesign.engine.inference.parameters.diagnostics import GAIN
from popdesign.engine.inference.parameters.search import scored
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation import FirstCount, FixedSize
from popdesign.engine.observation.series import Series
from popdesign.engine.quantities import SEED, Quantity
from popdesign.engine.simulation.paths import simulate_events, simulate_study
from popdesign.engine.simulation.quick import quick_paths
from popdesign.engine.study.description import Group, Study
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.tables import Display, Tabular, ends_of, parameter_table, table

if TYPE_CHECKING:
    from pandas import DataFrame

REFITS = Quantity("refits", "the number of refits", 3, 100_000, whole=True)
_TYPICAL = 12.0  # A refit may take an unknown from 0 to so far below its upper bound in one step.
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
    if len(rows := [theta for theta in found if theta is not None]) < 3:
        raise InputError(
            "almost no refit worked, so the bootstrap says nothing. Use profile intervals."
        )
    if failed := refits - len(rows):
        warn_inaccurate(f"{failed} of {refits} refits failed, and are left out.")
    samples = (space := result.internals.likelihood.space).reported(np.array(rows))
    covariance = np.atleast_2d(np.cov(samples.T))
    errors = space.named(np.sqrt(np.diag(covariance)))
    return Bootstrap(samples, covariance, errors, space.quantiles(samples, 0.025, 0.975), failed)


def _refit(result: Fit, seed: np.random.SeedSequence) -> Floats | None:
    spec, likelihood, theta, fitted, *_ = result.internals
    space, random = likelihood.space, np.random.default_rng(seed)
    is_seen = not (space.has_common_start or result.first_exact or fitted.counts.is_perfect)
    try:
        if space.is_mixed or space.is_managed or fitted.effects:
            again = replace(likelihood, data=_whole_study(result, random))
            return scored(again, space, theta, np.maximum(theta, space.high - _TYPICAL), GAIN).theta
        sizes, data = iter(likelihood.draw_starts(theta, random) if is_seen else ()), []
        for series in result.data:
            times = series.times - series.times[0]
            if not likelihood.takes_counts:
                path = simulate_events(fitted.model, times[-1], x0=series.counts[0], seed=random)
                data.append(Series(*path))
            elif is_seen and not series.first_exact:
                size = np.array([int(min(next(sizes), fitted.model.largest))])
                [true] = quick_paths(fitted.model, size, times, random)
                data.append(Series(times, fitted.counts.sample(true, random)))
            else:
                data += _simulated(fitted, series, random)
        again = replace(likelihood, data=Observations(fitted, data))
        typical = None if space.is_pairwise else theta
        return ESTIMATORS[spec.estimator].run(spec, again, [theta], typical).theta
    except InputError:
        return None


def _whole_study(result: Fit, random: np.random.Generator) -> Observations:
    """Counts of all the series at once, with their own covariates, efforts and releases."""
    _, likelihood, theta, fitted, *_ = result.internals
    data, groups = likelihood.data, []
    p = np.broadcast_to(data.sequence.laws(fitted, {})[0].p, len(data.sequence.gaps))
    seen = [isinstance(g.start, FirstCount) and not g.start.is_exact for g in data.study.groups]
    sizes = (data.sequence.first_counts / p[data.sequence.gaps < 0])[seen]
    if any(seen) and not likelihood.takes_noise:
        sizes = likelihood.draw_starts(theta, random)
    starts = iter(np.minimum(sizes, fitted.model.largest).round().astype(int).tolist())
    for group, is_seen in zip(data.study.groups, seen, strict=True):
        start, added = fitted.start, group.added
        if isinstance(start, FirstCount):
            start = FixedSize(next(starts) if is_seen else round(group.counts[0, 0]))
            added = None if added is None else np.append(0, added[1:])
        groups.append(replace(group, start=start, added=added))
    study = Study(fitted.model, fitted.counts, groups, (), fitted.effects, fitted.noise)
    counts = [drawn.counts[0] for drawn in simulate_study(study, random)]
    for own, group in zip(counts, data.study.groups, strict=True):
        if group.start == FirstCount(True):
            own[0] = group.counts[0, 0]
    return data.recounted(counts)


def _simulated(fitted: ParameterMap, series: Series, random: np.random.Generator) -> list[Series]:
    """Counts in place of a series whose start is known, or is common to all."""
    model, counts = fitted.model, fitted.counts
    if not isinstance(fitted.start, FirstCount):
        times = series.times - series.start
        [drawn] = simulate_study(Study(model, counts, [Group(fitted.start, times)]), random)
        return [Series(times, drawn.counts[0], start=0)]
    times, observed = series.times - series.times[0], series.counts.tolist()
    if counts.is_perfect:
        return [
            Series([0, *gap], [size, *quick_paths(model, np.array([size]), gap, random)[0]])
            for size, gap in zip(observed, np.diff(times)[:, None], strict=False)
            if not model.is_stuck_at(size)
        ]
    if len(times) == 1 or model.is_stuck_at(observed[0]):
        return [series]
    study = Study(model, counts, [Group(FixedSize(observed[0]), times[1:])])
    [drawn] = simulate_study(study, random, survive=observed[-1] > 0)
    return [Series(times, [observed[0], *drawn.counts[0]], first_exact=series.first_exact)]
