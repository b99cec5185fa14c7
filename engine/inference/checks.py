"""The checks that a fit makes of itself, and what it says when one fails.

They rest on the Gaussian likelihood, whatever the estimator, so they cost a few milliseconds. The
thresholds were set so that about one clean series in twenty is warned of, mostly for counting
error. benchmarks/fits/honesty.py measures that.
"""

import itertools
import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.gaussian import ROUNDING
from popdesign.engine.inference.parameters.search import Optimum, score_search
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.models import Model
from popdesign.engine.models.base import Rates
from popdesign.engine.models.growth import capacity
from popdesign.engine.observation import DISPERSION, CountDistribution, FirstCount, Start
from popdesign.engine.observation.log_normal import OverdispersedBinomial
from popdesign.engine.observation.negative_binomial import NegativeBinomial
from popdesign.engine.observation.series import Series, thinned
from popdesign.engine.quantities import Quantity

_SERIES_LEVEL = 0.005  # at which series are said to disagree
_RECOUNT_LEVEL = 0.001  # and recounts
_MOST_LIFETIMES = 4.0  # So many between two counts leave no trace of those that were counted.
_TURNOVER_RATIO = 2.0  # twice the loss in log-likelihood at which a single lifetime is rejected
_TRY_NOISE = "Try --observation negative-binomial."
_CROWDED = (
    "growth slows as the population grows, which this model cannot do, so its rates mislead. Try "
    "a model with a carrying capacity, such as --model ricker --known c=1."
)
# Twice the gain in log-likelihood at which a fault is reported. The usual 2.71 for a parameter on
# its boundary warns of one clean series in nine, if there are twenty counts.
_ERROR_RATIO = 4.5
_CROWDING_RATIO = 12.0
_INFLATION = 2.0  # Error is harmless unless it so multiplies the births or the squared residuals,
_PLAIN_RATIO = 20.0  # but at this ratio it is reported all the same.
_SPARE_COUNTS = 2  # A test needs so many more counts than the fit has unknowns.
_NEGLIGIBLE = 1e-12  # the share of its scale at which a further unknown is as good as 0
_LEAST_MEAN = 3.0  # Lower binomial counts are too skewed for the Gaussian likelihood.
# A small series among large ones rewards any model that blurs its start, and choosing by later
# counts would feign growth.
_ENOUGH_FIRST = 10  # So a first count must reach this number,
_FAR_SMALLER = 0.2  # or this share of their mean.
_ENOUGH_COUNTS = 5000  # to show any fault that matters
# No model can have this name, which is no identifier.
_CROWDING = Quantity("extra crowding", "the death rate for each pair of individuals")


def check_fit(
    likelihood: Likelihood, theta: Floats, residuals: list[Floats], by: Sequence[str]
) -> list[str]:
    """Sentences on what is wrong with the fit, and on what to try. `by` made its group, if any."""
    if recounts := _discordant_recounts(likelihood, theta):
        return [recounts]
    notes = [_disagreement(likelihood.data.series, residuals, by)]
    error, is_crowded = _error_and_crowding(likelihood, theta)
    notes += [_CROWDED] * is_crowded
    if error:
        notes.append(
            f"the counts seem to have an error of about {error:.0%} beyond what is modelled. The "
            f"fit reads that as births and deaths, so its rates may be far too high. {_TRY_NOISE}"
        )
    elif not is_crowded:
        notes.append(_turnover(likelihood, theta))
    return [note for note in notes if note]


def check_crowding(likelihood: Likelihood, theta: Floats) -> list[str]:
    """The one check that is left once the noise has been chosen."""
    return [_CROWDED] * _error_and_crowding(likelihood, theta, may_err=False)[1]


def _turnover(likelihood: Likelihood, theta: Floats) -> str | None:
    """Rates that are known are the user's own affair."""
    space, pairs = likelihood.space, likelihood.data.pairs
    counts = space.typical_segment(theta).counts
    size = np.array([min((np.median(pairs.ends) + 1) / counts.p, space.model.largest)])
    birth, death = (rate[:, 0] / size for rate in space.rates(np.array([theta, theta - 1]), size))
    turnover, gap = min(birth[0], death[0]), np.median(pairs.gaps[pairs.gaps > 0])
    if not turnover * gap > _MOST_LIFETIMES or death[1] == death[0]:
        return None
    if _allows_slower(likelihood, theta, size, turnover * gap):
        return None
    advice = "Count more often, or make mu known."
    if DISPERSION not in counts.quantities:
        advice = f"If they live longer, the counts have more error than is modelled. {_TRY_NOISE}"
    return (
        f"the rates imply that individuals are replaced about {turnover * gap:,.0f} times between "
        f"two counts, so the counts cannot determine them. {advice}"
    )


def _allows_slower(likelihood: Likelihood, theta: Floats, size: Floats, factor: float) -> bool:
    """Whether the counts also suit deaths that are slower by this factor."""
    space, rough = likelihood.space, likelihood.gaussian
    rows = np.vstack([theta, theta - 1e-3 * np.eye(len(theta))])
    rates = space.rates(rows, size)
    in_births, in_deaths = ((rate[1:, 0] < rate[0, 0]) & ~space.is_coefficient for rate in rates)
    guess = theta - np.log(factor) * (in_births | in_deaths)
    high = np.where(in_deaths, guess, space.high).clip(space.low)
    slower = replace(space, high=high, constraints=())
    found = score_search(rough, rough.information, slower, guess, theta, 0.02)
    return bool(2 * (rough.values(theta[None])[0] - found.value) < _TURNOVER_RATIO)


def _disagreement(data: Sequence[Series], residuals: list[Floats], by: Sequence[str]) -> str | None:
    """A one-way analysis of variance of the residuals, by series and by each label."""
    from scipy.special import fdtrc

    kept = [values[~np.isnan(values)] for values in residuals]
    every, lengths = np.concatenate(kept), list(map(len, kept))
    shared = [name for name in data[0].labels if all(name in one.labels for one in data)]
    groupings = {name: [one.labels[name].casefold() for one in data] for name in shared}
    groupings.setdefault("series", list(map(str, range(len(data)))))
    levels = {}
    for name, labels in groupings.items():
        groups = np.unique(np.repeat(labels, lengths), return_inverse=True)[1]
        between, within = (count := groups.max(initial=0) + 1) - 1, len(every) - count
        if between > 0 and within >= _SPARE_COUNTS:
            means = (np.bincount(groups, every) / np.bincount(groups))[groups]
            # Chance alone leaves a variance of 1, so much less than that is not believed.
            noise = max(np.sum((every - means) ** 2) / within, 0.25)
            ratio = np.var(means) * len(every) / between / noise
            levels[name] = float(fdtrc(between, within, ratio))
    if not levels or min(levels.values()) * len(levels) > _SERIES_LEVEL:
        return None
    column = ",".join([*by, min(levels, key=levels.__getitem__)])
    return (
        "the series disagree: some grow faster than others, and one set of rates for all misleads. "
        f"Try --by {shlex.quote(column)}, or leave the odd ones out with --exclude."
    )


def _discordant_recounts(likelihood: Likelihood, theta: Floats) -> str | None:
    """Pearson's test of the scatter among the counts of each visit."""
    from scipy.special import chdtrc

    space, data, sequence = likelihood.space, likelihood.data.series, likelihood.data.sequence
    if space.is_perfect:
        return None
    observed = np.concatenate([one.counts for one in data])
    is_new = np.concatenate([np.diff(one.times, prepend=-np.inf) > 0 for one in data])
    entries = np.flatnonzero(likelihood.data.is_count)
    counts = sequence.laws(space.at(theta), {})[0]
    if np.ndim(counts.p):  # Counts are alike only if their efforts and observers are.
        is_new |= np.diff(counts.p[entries], prepend=0) != 0
    is_new |= sequence.added[entries] != 0
    visits = np.cumsum(is_new) - 1
    numbers = np.bincount(visits)
    means = np.bincount(visits, observed) / numbers
    squares = np.bincount(visits, (observed - means[visits]) ** 2)
    used = (numbers > 1) & (means > 0)
    counts = counts.take(entries[numbers.cumsum() - 1][used])
    # Rounding keeps a nearly perfect count from making every difference seem huge.
    statistic = np.sum(squares[used] / (counts.variance(means[used] / counts.p) + ROUNDING))
    freedom = int(np.sum(numbers[used] - 1))
    if statistic <= 1.5 * freedom or chdtrc(freedom, statistic) > _RECOUNT_LEVEL:
        return None
    advice = "Try a lower p, --estimate-p, or --observation negative-binomial."
    return (
        f"the recounts disagree too much for p = {np.mean(counts.p):.3g}: they vary "
        f"{statistic / freedom:.1f} times as much as the model allows, so the estimates mislead. "
        + ("Let the dispersion be estimated." if DISPERSION in counts.quantities else advice)
    )


def _error_and_crowding(
    likelihood: Likelihood, theta: Floats, may_err: bool = True
) -> tuple[float, bool]:
    """Likelihood-ratio tests of wider models: the relative counting error, or 0, and crowding.

    Each can pass for the other, so if both fit better, each must also add to the other.
    """
    space, pairs = likelihood.space, likelihood.data.pairs
    segment = space.typical_segment(theta)
    model, counts = segment.model, segment.counts
    data = _tested(likelihood.data.series, counts, space.start)
    later = sum(len(one.times) - (not space.has_common_start) for one in data)
    if later < len(theta) + _SPARE_COUNTS:
        return 0.0, False
    size = min((pairs.ends.mean() + 1) / counts.p, 0.9 * model.largest)
    may_crowd = capacity(model) is None and model.largest == np.inf
    extras = {} if DISPERSION in counts.quantities or not may_err else {DISPERSION.name: 0.05}
    if may_crowd:
        extras[_CROWDING.name] = 1 / (size * np.mean(pairs.gaps))
    if not extras or (DISPERSION.name in extras and DISPERSION.name in model.values):
        return 0.0, False
    wide, k = _widened(space, extras), len(theta)
    rough = type(likelihood.gaussian)(wide, likelihood.data.only(data))
    typical = np.append(theta, wide.high[k:] - 5)

    def best(free: Sequence[str], guess: Floats) -> Optimum:
        is_free = [name not in extras or name in free for name in wide.names]
        part = replace(wide, high=np.where(is_free, wide.high, wide.low))
        return score_search(rough, rough.information, part, guess, typical, 0.02)

    null = best((), np.append(theta, wide.low[k:]))
    if not math.isfinite(null.value):
        return 0.0, False
    needed = {DISPERSION.name: _ERROR_RATIO / 2, _CROWDING.name: _CROWDING_RATIO / 2}
    fits = {name: best([name], null.theta) for name in extras}
    fits = {name: found for name, found in fits.items() if found.value - null.value > needed[name]}
    if len(fits) == 2:
        leader = max(fits, key=lambda name: fits[name].value - needed[name])
        [other], both = fits.keys() - {leader}, best(list(extras), fits[leader].theta)
        adds = both.value - fits[leader].value > needed[other]
        fits = dict.fromkeys(fits, both) if adds else {leader: fits[leader]}
    error = 0.0
    if noisy := fits.get(DISPERSION.name):
        births = wide.rates(np.array([null.theta, noisy.theta]), np.array([size]))[0][:, 0]
        is_inflated = births[0] > _INFLATION * births[1]
        is_scattered = np.nanmean(rough.residuals(null.theta) ** 2) > _INFLATION
        if is_inflated or is_scattered or noisy.value - null.value > _PLAIN_RATIO / 2:
            error = math.exp(noisy.theta[k] / 2)
    return error, _CROWDING.name in fits


def _tested(data: Sequence[Series], counts: CountDistribution, start: Start) -> Sequence[Series]:
    """The series that the Gaussian likelihood suits. If they are the lesser part, none."""
    data = thinned(data, _ENOUGH_COUNTS)
    if counts.is_perfect or start == FirstCount(True):
        return data
    if isinstance(start, FirstCount):
        least = min(_ENOUGH_FIRST, _FAR_SMALLER * np.mean([one.counts[0] for one in data]))
        data = [one for one in data if one.counts[0] >= least]
    if not counts.is_bounded:
        return data
    means = np.array([one.counts.mean() for one in data])
    is_large = means >= _LEAST_MEAN
    return list(itertools.compress(data, is_large)) if means @ is_large > means.sum() / 2 else []


def _widened(space: ParameterSpace, extras: dict[str, float]) -> ParameterSpace:
    """The space with further unknowns, given by their scales, and without its constraints."""
    model = fitted = space.model
    counts = space.counts
    if DISPERSION.name in extras:
        counts = (OverdispersedBinomial if counts.is_bounded else NegativeBinomial)(counts.p, 1.0)
    if _CROWDING.name in extras:

        class Crowded(Model):
            name = fitted.name
            quantities = (*fitted.form(fitted.values), _CROWDING)

            @staticmethod
            def rates(z: Any, **values: Any) -> Rates:
                crowding = values.pop(_CROWDING.name)
                birth, death = fitted.rates_at(z, values)
                return birth, death + crowding * z * z

        model = Crowded(**fitted.values, **{_CROWDING.name: 1.0})
    scales = np.log(list(extras.values()))
    bounds = {x: (at + math.log(_NEGLIGIBLE), at + 5) for x, at in zip(extras, scales, strict=True)}
    wider = space.with_unknowns(replace(space.parameters, model=model, counts=counts), bounds)
    return replace(wider, constraints=())
