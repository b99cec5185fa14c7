"""Reading the counts for a fit: their start, the unknowns, and whether the model can give them."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.engine.inference.maximising import ESTIMATORS
from popdesign.engine.inference.parameters.guesses import random_points
from popdesign.engine.inference.parameters.parameter_constraints import ParameterConstraint
from popdesign.engine.inference.parameters.space import (
    EFFECT_BOUNDS,
    ParameterSpace,
    checked_bounds,
    data_scales,
)
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.markov.filters.sequence import Observations
from popdesign.engine.models.base import CEILING
from popdesign.engine.observation import MEAN_X0, FirstCount, PoissonSize, Start
from popdesign.engine.observation.series import CountPairs, Series
from popdesign.engine.quantities import X0, P, Quantity
from popdesign.engine.study.parameters import ParameterMap

KNOWN_START = "the known start"
_AGREEING = 3  # So many imperfect first counts that all agree are the number that was put in.
_REASONS = {
    "above": "is above the ceiling. Raise the ceiling.",
    "recount": "differs from the exact count of {before} at the same time. If individuals can be "
    "missed, give p below 1 (--p or --estimate-p) and do not take the first count as exact. If "
    "every row is another population, add --destructive.",
    "rise": "is a rise from {before}, which model {model} cannot make. Use a model that can, such "
    "as migration; or give p below 1, and for a first count that may have missed some, "
    "--first-count seen (first_exact=False).",
    "fall": "is a fall from {before}, but model {model} has no deaths. Use a model with deaths, "
    "such as linear; or, if individuals can be missed, give p below 1.",
}


def read(spec: FitSpec, data: Series | Iterable[Series]) -> tuple[ParameterSpace, Observations]:
    """The unknowns, and the counts as they are fitted. It refuses what cannot be fitted."""
    space, observations = _lowered(spec, *_started(spec, data))
    if not (ESTIMATORS[spec.estimator].is_general or (space.is_pairwise and spec.takes_counts)):
        needs = "perfect counts at separate times, from a fixed start"
        needs = "constant rates" if spec.effects else needs
        raise InputError(f"estimator '{spec.estimator}' is for {needs}. Use 'likelihood'.")
    _refuse_impossible(space, observations.series)
    return space, observations


def _lowered(
    spec: FitSpec, series: Sequence[Series], start: Start
) -> tuple[ParameterSpace, Observations]:
    """Without bounds, the unknowns may lie far beyond any scale of the data."""
    pairs = CountPairs.of(series, not isinstance(start, FirstCount))
    scales, quantities = data_scales(pairs), _quantities(spec, start)
    given = {**({} if P.name in spec.estimate else {P.name: spec.p}), **spec.known}
    known = {name: quantities[name].check(v) for name, v in given.items() if name in quantities}
    if start.quantities and known.get(MEAN_X0.name, 0) > spec.ceiling:
        raise InputError(f"x0 is above the ceiling of {spec.ceiling:g}. Lower it.")
    names = tuple(name for name in quantities if name not in known)
    if not (names or spec.effects) or known.get("p") == 0:
        raise InputError("every parameter is known, or p is 0, so there is nothing to estimate.")
    bounds = [checked_bounds(quantities[name], spec.bounds.get(name), scales) for name in names]
    low, high = np.log(bounds + [EFFECT_BOUNDS] * len(spec.effects)).T
    if start.quantities and MEAN_X0.name in names:
        i = names.index(MEAN_X0.name)
        high[i] = min(high[i], np.log(spec.ceiling))
    counts, values = spec.counts.split(known | dict(zip(names, np.exp(high), strict=False)))
    start, values = start.split(values)
    parameters = ParameterMap(spec.model(**values), counts, start, spec.effects)
    data = Observations(parameters, series, spec.covariates, pairs)
    seen = {name: x[data.sequence.pieces.segments] for name, x in data.sequence.columns.items()}
    typical = tuple((name, float(x.mean())) for name, x in seen.items())
    spans = {name: float(np.ptp(x) or abs(x[0]) or 1) for name, x in seen.items()}
    # A baseline far outside the covariate's range, as in the year 0, would lie beyond any bound.
    given_at_0 = {*spec.known, *spec.bounds, *(quantities if spec.constraints else ())}
    effects = (
        e._replace(reference=float(np.clip(0, (x := seen[e.covariate]).min(), x.max())))
        if e.parameter in names and e.parameter not in given_at_0
        else e
        for e in spec.effects
    )
    parameters = replace(parameters, effects=tuple(effects))
    ranges = {effect.name: spans[effect.covariate] for effect in spec.effects}
    parsed = tuple(ParameterConstraint.parse(x, list(quantities)) for x in spec.constraints)
    names = (*names, *ranges)
    return ParameterSpace(parameters, names, low, high, parsed, scales, typical, ranges), data


def _quantities(spec: FitSpec, start: Start) -> dict[str, Quantity]:
    """Every parameter, with the model in the form whose names the user mentions."""
    model, form = spec.model, spec.model.quantities
    mentioned = {*spec.known, *spec.bounds, *spec.start} & spec.own_names
    if not mentioned <= {q.name for q in form}:
        form = model.form(mentioned | {q.name for q in model.other_quantities})
    if CEILING in form and CEILING.name not in spec.known:
        raise InputError(
            f"the ceiling of model {model.name} cannot be estimated. Give it as known, as in "
            "ceiling=55. To estimate a carrying capacity, use model ricker with c=1 known."
        )
    return {q.name: q for q in (*form, P, *start.quantities, *spec.counts.quantities)}


def _started(spec: FitSpec, data: Series | Iterable[Series]) -> tuple[list[Series], Start]:
    """The series as they are fitted, and their start, whose unknowns have no values yet.

    A size that is known at a common start becomes each series' exact first count.
    """
    every = [data] if isinstance(data, Series) or not np.iterable(data) else list(data)
    if not all(isinstance(one, Series) for one in every):
        raise InputError("the data must be a Series(times, counts), or a list of them.")
    origin = min((one.start for one in every), default=0.0)
    spec, series = with_start_decided(spec, every), [one for one in every if len(one.times)]
    if spec.initial == "poisson":
        return [one.preceded(origin) for one in series], PoissonSize(1.0, ceiling=spec.ceiling)
    if (x0 := spec.known_x0) is None:
        if spec.first_exact or spec.has_perfect_counts:
            return series, FirstCount(spec.first_exact is not False)
        if spec.first_exact is False:
            series = [one.preceded(one.start) if one.first_exact else one for one in series]
        return series, FirstCount.seen(series)
    x0, with_start = X0.check(x0), []
    for one in series:
        # A row that holds the known size is no count, as on a field sheet.
        is_stated = spec.first_exact is not False and (one.times[0], one.counts[0]) == (origin, x0)
        if not is_stated or len(one.times) > 1:
            with_start.append(one if is_stated else one.preceded(origin, x0, KNOWN_START))
    return with_start, FirstCount(True)


def with_start_decided(spec: FitSpec, data: Sequence[Series]) -> FitSpec:
    """The specification with what it leaves to the counts decided, so that it suits any part."""
    origin = min((one.start for one in data), default=0.0)
    series = [one for one in data if len(one.times)]
    is_single = not any(np.ptp(one.times) > 0 for one in series)
    is_common = spec.initial == "poisson" or spec.known_x0 is not None
    is_alone = is_single and not is_common and len(series) == 1
    if is_alone or not any(one.times[-1] > origin for one in series):
        raise InputError("no series has counts at two different times. Nothing can be fitted.")
    if is_single and not is_common:
        x0 = _agreed_start(spec, series, origin)
        return replace(spec, known={**spec.known, X0.name: x0})
    if is_common or spec.first_exact is not None:
        return spec
    if any(one.first_exact for one in series):
        return spec  # each series says for itself
    return replace(spec, first_exact=spec.has_perfect_counts or _were_put_in(spec, series))


def _were_put_in(spec: FitSpec, series: Sequence[Series]) -> bool:
    """Whether the series all begin with one number, from which their later counts can follow."""
    if len(series) < _AGREEING or len({int(one.counts[0]) for one in series}) > 1:
        return False
    space, _ = _lowered(spec, series, FirstCount(True))
    try:
        _refuse_impossible(space, series)
    except InputError:
        return False
    return True


def _agreed_start(spec: FitSpec, series: Sequence[Series], origin: float) -> float:
    """Counts at the start that all agree are the number that was put in."""
    early = [one for one in series if one.times[0] == origin]
    first = [count for one in early for count in one.counts.tolist()]
    is_stated = spec.first_exact or all(one.first_exact for one in early)
    needed = 1 if is_stated else 2 if spec.has_perfect_counts else _AGREEING
    if len(first) >= needed and len(set(first)) == 1 and spec.first_exact is not False:
        return float(first[0])
    raise InputError(
        "no series has counts at two different times, so the fit needs their common start. If "
        "each began with the same number, give it, as in --known x0=20. Otherwise add --initial "
        "poisson."
    )


def _refuse_impossible(space: ParameterSpace, data: Sequence[Series]) -> None:
    """Name the first count that no values of the unknowns could give."""
    # A rate that is 0 at all of these points is taken to be 0 everywhere.
    scattered = random_points(space, np.random.default_rng(0))
    points, perfect = np.vstack([scattered[:30], space.low]), space.is_perfect
    # Only the usual links keep a rate of 0 at 0, and p at 1.
    for series in () if any(effect.link for effect in space.parameters.effects) else data:
        first_exact = space.start == FirstCount(True) or series.first_exact
        counts, times = series.counts, series.times
        least = space.counts.least_size(counts)
        # The last size known for sure: the count before, or else the first if that is exact.
        known = np.maximum(np.arange(len(counts)) - 1, 0) * perfect
        before, at_once = counts[known], times == times[known]
        rates = space.rates(points, before)
        can_rise, can_fall = ((np.nan_to_num(r).max(axis=0) > 0) & ~at_once for r in rates)
        faults = {
            "above": np.maximum(least, before * first_exact * at_once) > space.model.largest,
            "rise": (perfect or first_exact) & (least > before) & ~can_rise,
            "fall": perfect & (counts < before) & ~can_fall,
        }
        for fault, where in faults.items():
            if where.any():
                i = int(where.argmax())
                reason = _REASONS["recount" if at_once[i] and fault != "above" else fault]
                reason = reason.format(before=before[i], model=space.model.name)
                if len(data) > 1 and series.name:
                    name = shlex.quote(series.name)
                    reason += f" Or leave the series out, with --exclude {name}."
                raise InputError(f"{series.places[i]}: the count {counts[i]} {reason}")
