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
    ParameterSpace,
    checked_bounds,
    data_scales,
)
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.terms import Terms
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.models.base import CEILING
from popdesign.engine.observation import DISPERSION, MEAN_X0, FirstCount, PoissonSize, Start
from popdesign.engine.observation.series import ADDED, EFFORT, ERROR, CountPairs, Series, releases
from popdesign.engine.quantities import X0, P, Quantity
from popdesign.engine.study.parameters import ParameterMap, identity

KNOWN_START = "the known start"
_AGREEING = 3  # So many imperfect first counts that all agree are the number that was put in.
# For estimates and for whole counts: the least usual size that p = 1 may imply, and the size that p
# is otherwise chosen to give.
_SIZES = {False: (10.0, 1e5), True: (1.0, 10.0)}
_REASONS: dict[str | bool, str] = {
    "above": "is above the ceiling. Raise the ceiling.",
    "recount": "differs from the exact count of {before} at the same time. If individuals can be "
    "missed, give p below 1 (--p or --estimate-p) and do not take the first count as exact. If "
    "every row is another population, add --destructive.",
    "rise": "is a rise from {before}, which model {model} cannot make. Use a model that can, such "
    "as migration; or give p below 1, and for a first count that may have missed some, "
    "--first-count seen (first_exact=False).",
    True: "is not whole. For estimates or an index, add --observation log-normal.",
    False: "cannot be log-normal. For a missed visit add --missing 0, and for counts with true "
    "zeros use --observation negative-binomial.",
    "fall": "is a fall from {before}, but model {model} has no deaths. Use a model with deaths, "
    "such as linear; or, if individuals can be missed, give p below 1.",
}


class CountingError(InputError):
    """Counts that the stated model cannot give, and that an error in counting would explain."""


def read(spec: FitSpec, data: Series | Iterable[Series]) -> tuple[ParameterSpace, Observations]:
    """The unknowns, and the counts as they are fitted. It refuses what cannot be fitted."""
    spec = suited(spec, every := listed(data))
    space, observations = _lowered(spec, *_started(spec, every))
    if not (ESTIMATORS[spec.estimator].is_general or (space.is_pairwise and spec.takes_counts)):
        needs = "perfect counts at separate times, from a fixed start"
        needs = "constant rates" if space.parameters.effects or space.is_managed else needs
        raise InputError(f"estimator '{spec.estimator}' is for {needs}. Use 'likelihood'.")
    _refuse_impossible(space, observations.series)
    return space, observations


def listed(data: Series | Iterable[Series]) -> list[Series]:
    """The series, however they were given."""
    every = [data] if isinstance(data, Series) or not np.iterable(data) else list(data)
    if not all(isinstance(one, Series) for one in every):
        raise InputError("the data must be a Series(times, counts), or a list of them.")
    return every


def suited(spec: FitSpec, data: Sequence[Series]) -> FitSpec:
    """The specification, with the options that follow from what the counts come with."""
    has_effort, has_errors = (_is_stated(data, quantity) for quantity in (EFFORT, ERROR))
    if has_errors and spec.observation == FitSpec.observation:
        spec = replace(spec, observation="log-normal")
    if has_errors and spec.counts.is_whole:
        raise InputError(
            f"the counts have standard errors, which {spec.observation} counts do not take. Use "
            "log-normal ones."
        )
    for one in data:
        is_bad = one.counts % 1 != 0 if spec.counts.is_whole else one.counts == 0
        for i in np.flatnonzero(is_bad)[:1]:
            raise InputError(
                f"{one.places[i]}: the count {one.counts[i]:g} {_REASONS[spec.counts.is_whole]}"
            )
    is_one = spec.known.get(P.name, spec.p) == 1 and P.name not in spec.estimate
    if is_one and spec.counts.is_bounded:
        # No effort and no observer could change a perfect count.
        if has_effort or any(formula.parameter == P.name for formula in spec.formulas):
            known = {name: x for name, x in spec.known.items() if name != P.name}
            spec = replace(spec, known=known, estimate=(P.name, *spec.estimate))
    elif is_one and (has_effort or not spec.counts.is_whole):
        # Unless p is far below 1, an index or an effort in small units leaves no one to count.
        counts = np.concatenate([one.visits.counts for one in data])
        efforts = np.concatenate(
            [x.visits.columns.get(EFFORT.name, 1 + 0 * x.visits.times) for x in data]
        )
        is_seen, (least, wanted) = counts > 0, _SIZES[spec.counts.is_whole]
        if is_seen.any() and (usual := np.median(counts[is_seen] / efforts[is_seen])) < least:
            spec = replace(spec, p=10.0 ** np.floor(np.log10(usual / wanted)), is_relative=True)
    return spec


def _is_stated(data: Sequence[Series], quantity: Quantity) -> bool:
    """Whether the series have an effort, or standard errors. Either all have, or none."""
    lacking = [one for one in data if quantity.name not in one.visits.columns]
    if 0 < len(lacking) < len(data):
        raise InputError(
            f"{quantity.name} is given for some series, but not for {lacking[0].name!r}. Give it "
            "for all."
        )
    return not lacking and bool(data)


def _lowered(
    spec: FitSpec, series: Sequence[Series], start: Start
) -> tuple[ParameterSpace, Observations]:
    """Without bounds, the unknowns may lie far beyond any scale of the data."""
    pairs, quantities = (
        CountPairs.of(series, not isinstance(start, FirstCount)),
        _quantities(spec, start),
    )
    unit = 1 if spec.counts.is_whole else spec.p
    scales = data_scales(pairs._replace(starts=pairs.starts / unit, ends=pairs.ends / unit))
    given = {**({} if P.name in spec.estimate else {P.name: spec.p}), **spec.known}
    known = {name: quantities[name].check(v) for name, v in given.items() if name in quantities}
    if start.quantities and known.get(MEAN_X0.name, 0) > spec.ceiling:
        raise InputError(f"x0 is above the ceiling of {spec.ceiling:g}. Lower it.")
    if _is_stated(series, ERROR) and DISPERSION.name not in (*known, *spec.estimate):
        known[DISPERSION.name] = 0.0
    terms = Terms.of(spec, series, quantities, known)
    known |= dict.fromkeys(terms.arguments, 0.0)
    names = tuple(name for name in quantities if name not in known)
    has_noise = any(map(spec.requires, spec.noise_kinds(len(series))))
    if not (names or terms.bounds or has_noise) or known.get("p") == 0:
        raise InputError("every parameter is known, or p is 0, so there is nothing to estimate.")
    bounds = [checked_bounds(quantities[name], spec.bounds.get(name), scales) for name in names]
    low, high = np.log(np.reshape(bounds, (-1, 2))).T
    if start.quantities and MEAN_X0.name in names:
        i = names.index(MEAN_X0.name)
        high[i] = min(high[i], np.log(spec.ceiling))
    efforts = np.concatenate([one.visits.columns.get(EFFORT.name, []) for one in series])
    typical = dict(terms.typical)
    if efforts.any():
        typical[EFFORT.name] = float(np.median(efforts[efforts > 0]))
    if P.name in names and P.name not in spec.bounds:  # Its least is for a usual count.
        low[names.index(P.name)] -= np.log(max(typical.get(EFFORT.name, 1), 1)) + terms.reach(
            P.name
        )
    counts, values = spec.counts.split(known | dict(zip(names, np.exp(high), strict=True)))
    start, values = start.split(values)
    parameters = ParameterMap(spec.model(**values), counts, start, terms.effects)
    parsed = tuple(ParameterConstraint.parse(x, list(quantities)) for x in spec.constraints)
    is_managed = any(q.name in one.visits.columns for one in series for q in (EFFORT, ADDED, ERROR))
    space = ParameterSpace(
        parameters,
        names,
        low,
        high,
        parsed,
        scales,
        tuple(typical.items()),
        terms.ranges,
        is_managed,
    )
    data = Observations(parameters, series, terms.matrices, pairs)
    return space.with_unknowns(parameters, terms.bounds), data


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


def _started(spec: FitSpec, every: Sequence[Series]) -> tuple[list[Series], Start]:
    """The series as they are fitted, and their start, whose unknowns have no values yet.

    A size that is known at a common start becomes each series' exact first count.
    """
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
        is_stated &= not releases(one)[0]
        if not is_stated or len(one.times) > 1:
            with_start.append(one if is_stated else one.preceded(origin, x0, KNOWN_START))
    return with_start, FirstCount(True)


def with_start_decided(spec: FitSpec, data: Sequence[Series]) -> FitSpec:
    """The specification with what it leaves to the counts decided, so that it suits any part."""
    origin = min((one.start for one in data), default=0.0)
    spec, series = suited(spec, data), [one for one in data if len(one.times)]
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
    if len(series) < _AGREEING or len({one.counts[0] for one in series}) > 1:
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
    # A covariate that the model takes as an argument may give any rates.
    for series in (
        () if any(effect.link is identity for effect in space.parameters.effects) else data
    ):
        first_exact = space.start == FirstCount(True) or series.first_exact
        counts, times = series.counts, series.times
        least = space.counts.least_size(counts)
        # The last size known for sure: the count before, or else the first if that is exact.
        known = np.maximum(np.arange(len(counts)) - 1, 0) * perfect
        added = releases(series)
        before, at_once = counts[known] + (added - added[known]).astype(int), times == times[known]
        rates = space.rates(points, before.clip(series.visits.added.any()))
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
                is_revival = before[i] == 0 and space.rates(points, np.ones(1))[0].max() > 0
                is_error = perfect and fault != "above" and (at_once[i] or is_revival)
                error = CountingError if is_error else InputError
                raise error(f"{series.places[i]}: the count {counts[i]} {reason}")
