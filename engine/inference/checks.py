"""The checks that a fit makes of itself, and what it says when one fails.

They rest on the Gaussian likelihood, whatever the estimator, so they cost a few milliseconds. The
thresholds were set so that about one clean series in twenty is warned of, mostly for counting
error. benchmarks/fits/honesty.py measures that.
"""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.gaussian import GaussianLikelihood
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.scoring import score_search
from engine.inference.parameters.search import Optimum
from engine.inference.parameters.space import ParameterSpace
from engine.models import Model
from engine.models.base import Rates
from engine.models.growth import capacity
from engine.observation import DISPERSION, Binomial, CountDistribution
from engine.observation.negative_binomial import NegativeBinomial
from engine.observation.series import Series
from engine.quantities import P, Quantity

# Twice the gain in log-likelihood at which counting error, or crowding, is reported. The usual 2.71
# for a parameter on its boundary warns of one clean series in nine, if there are twenty counts.
_ERROR_RATIO, _CROWDING_RATIO = 4.5, 12.0
# Counting error is harmless unless it multiplies the birth rate or the squared residuals by the
# first of these. At the second ratio it is reported all the same.
_INFLATION, _PLAIN_RATIO = 2.0, 20.0
# The levels at which series, or recounts, are said to disagree.
_SERIES_LEVEL, _RECOUNT_LEVEL = 0.005, 0.001
# So many lifetimes between two counts leave no trace of the individuals that were counted.
_MOST_LIFETIMES = 4.0
# A test needs so many more counts than the fit has unknowns.
_SPARE_COUNTS = 2
# No model can have this name, which is no identifier.
_CROWDING = Quantity("extra crowding", "the death rate for each pair of individuals")
_NEGLIGIBLE = 1e-12
_TRY_NOISE = "Try --observation negative-binomial."


@dataclass(frozen=True)
class _OverdispersedBinomial(Binomial):
    """Binomial counts with a further error in proportion to their mean. Only its moments hold."""

    quantities = (P, DISPERSION)
    dispersion: Any

    @property
    def is_perfect(self) -> bool:
        return False

    def variance(self, size: Any) -> Any:
        return super().variance(size) + self.dispersion * (self.p * size) ** 2

    def least_size(self, counts: Any) -> Any:
        return np.minimum(counts, 1)


def check_fit(likelihood: Likelihood, theta: Floats, residuals: list[Floats]) -> list[str]:
    """Sentences on what is wrong with the fit, and on what to try."""
    _, counts, _ = likelihood.space.build(theta)
    if recounts := _discordant_recounts(likelihood.data, counts):
        return [recounts]
    notes = [_disagreement(likelihood.data, residuals)]
    error, is_crowded = _rivals(likelihood, theta)
    if is_crowded:
        notes.append(
            "growth slows as the population grows, which this model cannot do, so its rates "
            "mislead. Try a model with a carrying capacity, such as --model ricker --known c=1."
        )
    if error:
        notes.append(
            f"the counts seem to have an error of about {error:.0%} beyond what is modelled. The "
            f"fit reads that as births and deaths, so its rates may be far too high. {_TRY_NOISE}"
        )
    elif not is_crowded:
        notes.append(_turnover(likelihood, theta))
    return [note for note in notes if note]


def _rivals(likelihood: Likelihood, theta: Floats) -> tuple[float, bool]:
    """Test for counting error, and for crowding. Return the relative error, or 0, and the latter.

    Each can pass for the other, so if both fit better, each must also add to the other.
    """
    space, pairs = likelihood.space, likelihood.pairs
    if len(pairs.gaps) < len(theta) + _SPARE_COUNTS:
        return 0.0, False
    model, counts, _ = space.build(theta)
    size = min((pairs.ends.mean() + 1) / counts.p, 0.9 * model.largest)
    may_crowd = capacity(model) is None and model.largest == np.inf
    extras = {} if DISPERSION in counts.quantities else {DISPERSION.name: 0.05}
    if may_crowd:
        extras[_CROWDING.name] = 1 / (size * np.mean(pairs.gaps))
    if not extras or (DISPERSION.name in extras and DISPERSION.name in model.values):
        return 0.0, False
    wide, k = _widened(space, model, extras), len(theta)
    rough, typical = GaussianLikelihood(wide, likelihood.data), np.append(theta, wide.high[k:] - 5)

    def best(free: Sequence[str], start: Floats) -> Optimum:
        is_free = [name not in extras or name in free for name in wide.names]
        part = replace(wide, high=np.where(is_free, wide.high, wide.low))
        return score_search(rough, rough.information, part, start, typical, 0.02)[0]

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


def _widened(space: ParameterSpace, fitted: Model, extras: dict[str, float]) -> ParameterSpace:
    """The space with further unknowns, given by their scales, and without its constraints."""
    model, counts = space.model, space.counts
    if DISPERSION.name in extras:
        counts = (_OverdispersedBinomial if counts.is_bounded else NegativeBinomial)(1.0, 1.0)
    if _CROWDING.name in extras:

        class Crowded(Model):
            name = fitted.name
            quantities = (*fitted.form(fitted.values), _CROWDING)

            @staticmethod
            def rates(z: Any, **values: Any) -> Rates:
                crowding = values.pop(_CROWDING.name)
                birth, death = fitted.rates_at(z, values)
                return birth, death + crowding * z * z

        model = Crowded
    scales = np.log(list(extras.values()))
    low, high = (
        np.append(space.low, scales + math.log(_NEGLIGIBLE)),
        np.append(space.high, scales + 5),
    )
    names = (*space.names, *extras)
    return replace(
        space, model=model, counts=counts, names=names, low=low, high=high, constraints=()
    )


def _turnover(likelihood: Likelihood, theta: Floats) -> str | None:
    """Rates that are known are the user's own affair."""
    space, pairs = likelihood.space, likelihood.pairs
    counts = space.build(theta)[1]
    size = np.array([min((np.median(pairs.ends) + 1) / counts.p, space.any_model.largest)])
    birth, death = (rate[:, 0] / size for rate in space.rates(np.array([theta, theta - 1]), size))
    turnover, gap = min(birth[0], death[0]), np.median(pairs.gaps[pairs.gaps > 0])
    if not turnover * gap > _MOST_LIFETIMES or death[1] == death[0]:
        return None
    advice = "Count more often, or make mu known."
    if DISPERSION not in counts.quantities:
        advice = f"If they live longer, the counts have more error than is modelled. {_TRY_NOISE}"
    return (
        f"the rates imply that individuals are replaced about {turnover * gap:,.0f} times between "
        f"two counts, so the counts cannot determine them. {advice}"
    )


def _disagreement(data: Sequence[Series], residuals: list[Floats]) -> str | None:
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
            levels[name] = float(
                fdtrc(between, within, np.var(means) * len(every) / between / noise)
            )
    if not levels or min(levels.values()) * len(levels) > _SERIES_LEVEL:
        return None
    column = min(levels, key=levels.__getitem__)
    return (
        "the series disagree: some grow faster than others, and one set of rates for all misleads. "
        f"Try --by {shlex.quote(column)}, or leave the odd ones out with --exclude."
    )


def _discordant_recounts(data: Sequence[Series], counts: CountDistribution) -> str | None:
    """Pearson's test of the scatter among the counts of each visit."""
    from scipy.special import chdtrc

    if counts.is_perfect:
        return None
    observed = np.concatenate([one.counts for one in data])
    visits = (
        np.cumsum(np.concatenate([np.diff(one.times, prepend=-np.inf) > 0 for one in data])) - 1
    )
    numbers = np.bincount(visits)
    means = np.bincount(visits, observed) / numbers
    squares = np.bincount(visits, (observed - means[visits]) ** 2)
    used = (numbers > 1) & (means > 0)
    # Rounding keeps a nearly perfect count from making every difference seem huge.
    statistic = np.sum(squares[used] / (counts.variance(means[used] / counts.p) + 1 / 12))
    freedom = int(np.sum(numbers[used] - 1))
    if statistic <= 1.5 * freedom or chdtrc(freedom, statistic) > _RECOUNT_LEVEL:
        return None
    advice = "Try a lower p, --estimate-p, or --observation negative-binomial."
    return (
        f"the recounts disagree too much for p = {counts.p:.3g}: they vary "
        f"{statistic / freedom:.1f} times as much as the model allows, so the estimates mislead. "
        + ("Let the dispersion be estimated." if DISPERSION in counts.quantities else advice)
    )
