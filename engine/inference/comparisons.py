"""Several fits side by side: of one model to groups of series, or of several models to all."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.inference.fitting import Fit, checked, fit_at, unchecked_fit
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.choice import rechosen
from popdesign.engine.inference.likelihoods.mixed import MixedLikelihood
from popdesign.engine.inference.maximising import searched
from popdesign.engine.inference.reading import with_start_decided
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.uncertainty.bootstrap import Map
from popdesign.engine.observation.series import Series

Fits = Mapping[str, Fit | str]  # by name, each fit or the reason why there is none

_ALIKE = 0.25  # A fit is not redone if the likelihood that all models share differs by less.


class GroupFits(NamedTuple):
    """A fit to each group, or the reason why there is none, and a test of whether they differ.

    Attributes:
        column: The labels that make the groups, separated by commas.
        fits: By the values of those labels.
        statistic: Twice the gain in log-likelihood over one fit to all the groups that were fitted.
            If some have other noise, it is Wald's statistic for their growth rates.
        freedom: Its degrees of freedom.
        p_value: That of the test. It is NaN if there is nothing to compare.
    """

    column: str
    fits: dict[str, Fit | str]
    statistic: float
    freedom: int
    p_value: float


def fit_groups(
    spec: FitSpec, data: Sequence[Series], columns: Sequence[str], parallel: Map = map
) -> GroupFits:
    """Fit each group of series that shares some labels, or each series by itself."""
    from scipy.special import chdtrc

    columns, groups = _grouped(data, columns)
    spec, column = with_start_decided(spec, data), ", ".join(columns)
    found = parallel(partial(_attempt, spec, by=columns), groups.values())
    fits = dict(zip(groups, found, strict=True))
    fitted = only_fitted(fits)
    if not fitted:
        name, reason = next(iter(fits.items()))
        raise InputError(f"no group can be fitted. For {name!r}: {reason}")
    if len(fitted) == 1:
        return GroupFits(column, fits, math.nan, 0, math.nan)
    if any(one.internals.likelihood.takes_noise for one in fitted.values()):
        return GroupFits(column, fits, *_growth_test(list(fitted.values())))
    spec = replace(spec, noise=("none",))
    pooled = unchecked_fit(spec, [one for name in fitted for one in groups[name]])
    # Each group's own likelihood is used, as the pooled one may be another approximation.
    values = np.array([*pooled.estimates.values()])
    own = (one.internals.likelihood for one in fitted.values())
    shared = sum(each.value(each.space.theta_of(values)) for each in own)
    shared = shared if math.isfinite(shared) else pooled.log_likelihood
    statistic = max(2 * (sum(one.log_likelihood for one in fitted.values()) - shared), 0.0)
    freedom = (len(fitted) - 1) * (len(values) - pooled.internals.likelihood.space.equalities)
    return GroupFits(column, fits, statistic, freedom, float(chdtrc(freedom, statistic)))


def _growth_test(fits: Sequence[Fit]) -> tuple[float, int, float]:
    """Wald's test of the growth rates, for fits that may each have other kinds of noise."""
    from scipy.special import chdtrc

    ends = np.array([one.growth_rate_interval or (-np.inf, np.inf) for one in fits])
    weights, rates = (2 * 1.96 / np.diff(ends)[:, 0]) ** 2, [one.growth_rate for one in fits]
    if (freedom := np.count_nonzero(weights) - 1) < 1:
        return math.nan, 0, math.nan
    statistic = float(weights @ (np.subtract(rates, np.average(rates, weights=weights))) ** 2)
    return statistic, int(freedom), float(chdtrc(freedom, statistic))


def fit_models(
    specs: Mapping[str, FitSpec], data: Sequence[Series], parallel: Map = map
) -> dict[str, Fit | str]:
    """Each model's fit, with the lowest AIC first, and then the reasons why others have none."""
    found = dict(zip(specs, parallel(partial(_attempt, data=data), specs.values()), strict=True))
    fitted = only_fitted(found)
    if others := _comparable(fitted):
        tasks = [(fitted[name], likelihood) for name, likelihood in others.items()]
        found |= zip(others, parallel(_refitted, tasks), strict=True)
    ranked = sorted(found.items(), key=lambda x: x[1].aic if isinstance(x[1], Fit) else math.inf)
    if isinstance(reason := ranked[0][1], str):
        raise InputError(f"no model can be fitted. For {ranked[0][0]}: {reason}")
    return dict(ranked)


def only_fitted(fits: Fits) -> dict[str, Fit]:
    """Leave out the reasons."""
    return {name: one for name, one in fits.items() if isinstance(one, Fit)}


def _comparable(fits: Mapping[str, Fit]) -> dict[str, Likelihood]:
    """The most exact kind of likelihood that all the fits afford, for those that have another."""
    states = {name: one.internals for name, one in fits.items()}
    if any(state.likelihood.takes_noise for state in states.values()):
        plain = {name: x.likelihood for name, x in states.items() if not x.likelihood.takes_noise}
        return {name: MixedLikelihood(x.space, x.data) for name, x in plain.items()}
    limits = {state.likelihood.exact_below for state in states.values()}
    if len(limits) < 2 or any(state.spec.method for state in states.values()):
        return {}
    for limit in sorted({0, *limits}, reverse=True):  # all afford the last
        others = {
            name: rechosen(state.likelihood, state.theta, limit)
            for name, state in states.items()
            if state.likelihood.exact_below != limit
        }
        if all(others.values()):
            break
    return {name: other for name, other in others.items() if other}


def _refitted(task: tuple[Fit, Likelihood]) -> Fit | str:
    result, likelihood = task
    spec, _, theta, *_, widest = result.internals
    if abs(likelihood.value(theta) - result.log_likelihood) < _ALIKE:
        return result
    try:
        return checked(fit_at(spec, *searched(spec, likelihood, [theta], theta), widest))
    except InputError as error:
        return str(error)


def _grouped(
    data: Sequence[Series], asked: Sequence[str]
) -> tuple[list[str], dict[str, list[Series]]]:
    shared = [name for name in data[0].labels if all(name in one.labels for one in data)]
    choices, folded = [*dict.fromkeys([*shared, "series"])], {x.casefold() for x in shared}
    # A heading may have a comma of its own.
    split = ([text] if text.casefold() in folded else text.split(",") for text in asked)
    words = itertools.chain.from_iterable(split)
    try:
        columns = dict.fromkeys(spelling(word, choices, "column to group by") for word in words)
    except InputError as error:
        raise InputError(f"{error} It must be the same in every row of a series.") from None
    groups, names = dict[str, list[Series]](), dict[str, str]()
    for one in data:
        values = [one.labels[name] if name in shared else one.name for name in columns]
        name = ", ".join(f'"{x}"' if "," in x and len(values) > 1 else x for x in values)
        groups.setdefault(names.setdefault(name.casefold(), name), []).append(one)
    if len(groups) < 2:
        raise InputError(
            f"every series has the same {' and '.join(columns)}, so there is one group. Leave out "
            "--by."
        )
    return list(columns), groups


def _attempt(spec: FitSpec, data: Sequence[Series], by: Sequence[str] = ()) -> Fit | str:
    try:
        return checked(unchecked_fit(spec, data), by)
    except InputError as error:
        return str(error)
