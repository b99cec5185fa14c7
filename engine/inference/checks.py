"""The checks that a fit makes of itself, and what it says when one fails.

They rest on the Gaussian likelihood, whatever the estimator, so they cost a few milliseconds. The
thresholds were set so that about one clean series in twenty is warned of, mostly for counting
error. benchmarks/fits/honesty.py measures that.
"""

import shlex
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.scoring import score_search
from engine.inference.wider_models import SPARE_COUNTS, error_and_crowding
from engine.observation import DISPERSION, CountDistribution
from engine.observation.series import Series

# The levels at which series, or recounts, are said to disagree.
_SERIES_LEVEL, _RECOUNT_LEVEL = 0.005, 0.001
# So many lifetimes between two counts leave no trace of the individuals that were counted.
_MOST_LIFETIMES = 4.0
# Twice the loss in log-likelihood at which one lifetime between two counts is rejected.
_TURNOVER_RATIO = 2.0
_TRY_NOISE = "Try --observation negative-binomial."


def check_fit(
    likelihood: Likelihood, theta: Floats, residuals: list[Floats], by: Sequence[str]
) -> list[str]:
    """Sentences on what is wrong with the fit, and on what to try. `by` made its group, if any."""
    _, counts, _ = likelihood.space.build(theta)
    if recounts := _discordant_recounts(likelihood.data, counts):
        return [recounts]
    notes = [_disagreement(likelihood.data, residuals, by)]
    error, is_crowded = error_and_crowding(likelihood, theta)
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


def _turnover(likelihood: Likelihood, theta: Floats) -> str | None:
    """Rates that are known are the user's own affair."""
    space, pairs = likelihood.space, likelihood.pairs
    counts = space.build(theta)[1]
    size = np.array([min((np.median(pairs.ends) + 1) / counts.p, space.any_model.largest)])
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
    in_births, in_deaths = (rate[1:, 0] < rate[0, 0] for rate in space.rates(rows, size))
    start = theta - np.log(factor) * (in_births | in_deaths)
    slower = replace(
        space, high=np.where(in_deaths, start, space.high).clip(space.low), constraints=()
    )
    found, _ = score_search(rough, rough.information, slower, start, theta, 0.02)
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
        if between > 0 and within >= SPARE_COUNTS:
            means = (np.bincount(groups, every) / np.bincount(groups))[groups]
            # Chance alone leaves a variance of 1, so much less than that is not believed.
            noise = max(np.sum((every - means) ** 2) / within, 0.25)
            levels[name] = float(
                fdtrc(between, within, np.var(means) * len(every) / between / noise)
            )
    if not levels or min(levels.values()) * len(levels) > _SERIES_LEVEL:
        return None
    column = ",".join([*by, min(levels, key=levels.__getitem__)])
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
