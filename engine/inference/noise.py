"""Finding the noise that the counts need, beside births and deaths.

The widest model has every kind that might be there. The kinds that add little to its likelihood are
left out in turn. An interval must allow for noise that the counts suggest and cannot prove, so the
model on the way that still has such kinds is kept too.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.mixed import MixedLikelihood
from popdesign.engine.inference.maximising import NoEstimateError, first_guesses_of, maximise
from popdesign.engine.inference.parameters.diagnostics import Diagnostics
from popdesign.engine.inference.parameters.search import Optimum, best, scored
from popdesign.engine.inference.parameters.space import ParameterSpace, checked_bounds
from popdesign.engine.inference.reading import CountingError, read, with_start_decided
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation import DISPERSION
from popdesign.engine.observation.series import Series
from popdesign.engine.study.noise import (
    COMMON,
    ENVIRONMENT,
    HETEROGENEITY,
    OWN,
    SYNCHRONY,
    Noise,
    VarianceComponents,
)
from popdesign.engine.study.parameters import ParameterMap

# Twice the gain in log-likelihood at which a kind of noise is fitted. Each is then found in about
# one clean set of counts in fifty.
_NEEDED = 4.5
_MISFIT = 0.002  # The filter's own error may add so much for each count
_SMALL = range(1, 10)  # of these.
_DOUBTFUL = 0.04  # At worst, it reaches about this log-likelihood for each count.
# From this gain on, intervals allow for a kind. Periods in common matter most, and need less.
_SUGGESTED = (1.5, 0.3)
_UNSEEN = 0.55  # They need none if this share of a modest amount could go unseen.
_OTHER_LAW = 2.0  # Counts are negative binomial, in place of what was stated, for this gain.
_SPARE_COUNTS = 2  # To find noise, there must be so many more counts than unknowns.
_USUAL = 0.1  # A search begins with noise that changes a log size by so much in a gap.
_REACH = (-22.0, 9.0)  # of theta about that, which stands for 0 and for infinity
_GAIN = 5e-3  # that the searches of this choice may leave
_FIRST_STEPS = 8  # from each guess, to show which is worth following
_PARTS = {ENVIRONMENT.name: (ENVIRONMENT.name, SYNCHRONY.name, OWN.name, COMMON.name)}
# Counting error widens the stated distribution. The first of these includes it as a special case.
_WITH_ERROR = {
    "binomial": ("overdispersed-binomial", "negative-binomial"),
    "poisson": ("negative-binomial",),
}


class Widest(NamedTuple):
    """The fit with every kind of noise.

    Attributes:
        usual: A theta with a modest amount of each kind.
        suggested: The likelihood without the kinds that add next to nothing, and its maximum. It is
            None if that leaves none which the stated model's intervals would miss.
    """

    likelihood: Likelihood
    theta: Floats
    usual: Floats
    suggested: tuple[Likelihood, Floats] | None


class Found(NamedTuple):
    """The model that the counts need: its options, and its maximum as `maximise` gives it."""

    spec: FitSpec
    maximum: tuple[Likelihood, Floats, Diagnostics]
    widest: Widest


@dataclass
class _Family:
    """The models with one distribution of the counts, and any of some kinds of noise."""

    spec: FitSpec
    likelihood: MixedLikelihood
    usual: Floats

    def without(self, absent: Collection[str]) -> MixedLikelihood:
        """The likelihood with some kinds, or parts of one, held at 0."""
        space, parts = (
            self.likelihood.space,
            [x for kind in absent for x in _PARTS.get(kind, (kind,))],
        )
        high = np.where(np.isin(space.names, parts), space.low, space.high)
        return replace(self.likelihood, space=replace(space, high=high))

    def fit(self, absent: Collection[str], guesses: Sequence[Floats]) -> Optimum:
        """The maximum without those."""
        likelihood = self.without(absent)
        climb = partial(scored, likelihood, likelihood.space, typical=self.usual, tolerance=_GAIN)
        if len(guesses) > 1:
            guesses = [best(climb(guess, most_steps=_FIRST_STEPS) for guess in guesses).theta]
        return climb(guesses[0])


def find_noise(spec: FitSpec, data: Sequence[Series]) -> Found:
    """Choose among the kinds that the specification leaves open. It refuses what none explains."""
    refusal = None
    if not any(len(set(one.times)) > 1 for one in data):
        spec = with_start_decided(spec, data)  # Counting error must not put the start in doubt.
    try:
        stated, counts = read(spec, data)
    except CountingError as error:
        refusal, stated = error, None
    kinds = spec.noise_kinds(sum(len(one.times) > 0 for one in data))
    if stated and DISPERSION.name in stated.names:
        kinds = [kind for kind in kinds if kind != DISPERSION.name]
    families = _families(spec, data, kinds, refusal)
    nested, guesses, tops = families[0], _guesses(families[0]), []
    for family in families:
        family.usual = nested.usual
        tops.append(family.fit((), guesses))
        guesses = [tops[-1].theta, *guesses[:1]]
    is_other = tops[-1].value > tops[0].value + _OTHER_LAW / 2
    wide, top = families[-is_other], tops[-is_other]
    if not math.isfinite(top.value):
        raise refusal or NoEstimateError.of_any_search()
    pairs = nested.likelihood.data.pairs
    is_short = len(pairs.gaps) < len((stated or nested.likelihood.space).names) + _SPARE_COUNTS
    if is_short and refusal:
        raise refusal

    def eliminated(
        needed: Mapping[str, float], absent: frozenset[str], chosen: Optimum
    ) -> tuple[frozenset[str], Optimum]:
        """Leave out the weakest of these kinds, until each gains what is needed of it."""
        nonlocal top
        while others := {x: without(absent | {x}, chosen) for x in needed if x not in absent}:
            margins = {x: 2 * (chosen.value - others[x].value) - needed[x] for x in others}
            if margins[least := min(margins, key=margins.__getitem__)] > 0 and not is_short:
                break
            absent, chosen = absent | {least}, others[least]
            if chosen.value > top.value + _GAIN:  # The likelihood may have a maximum for each kind.
                top = wide.fit((), [chosen.theta])
        return absent, chosen

    def without(absent: frozenset[str], near: Optimum) -> Optimum:
        if DISPERSION.name not in absent:
            return wide.fit(absent, [near.theta])
        return Optimum(-math.inf, near.theta) if refusal else nested.fit(absent, [near.theta])

    optional = [kind for kind in kinds if not spec.requires(kind)]
    names, misfit = wide.likelihood.space.names, _MISFIT * np.isin(pairs.ends, _SMALL).sum()
    parts = [x for kind in optional for x in _PARTS.get(kind, (kind,)) if x in names]
    parts += [OWN.name, COMMON.name] * (COMMON.name in names and COMMON.name not in parts)
    hints = {part: _SUGGESTED[part == COMMON.name] for part in parts}
    if COMMON.name in hints:
        i = names.index(COMMON.name)
        doubt = math.sqrt(wide.likelihood.gaussian.covariance(top.theta)[i, i])
        if doubt > _UNSEEN**2 * math.exp(wide.usual[i]):
            del hints[COMMON.name]
    lacking, suggested = eliminated(hints, frozenset(), top)
    gone = {x for x in optional if set(_PARTS.get(x, (x,))) & set(names) <= lacking}
    absent, chosen = eliminated(
        dict.fromkeys(optional, _NEEDED + misfit), frozenset(gone), suggested
    )
    family = nested if DISPERSION.name in lacking else wide
    matters = {*_PARTS[ENVIRONMENT.name], HETEROGENEITY.name} - {OWN.name}
    is_wider = len(absent) < len(kinds) or matters & set(names) - lacking
    cautious = (family.without(lacking), suggested.theta) if is_wider else None
    widest = Widest(wide.likelihood, top.theta, wide.usual, cautious)
    present = [kind for kind in kinds if kind not in absent]
    own = wide.spec if DISPERSION.name in present else spec
    values = wide.likelihood.space.named(wide.likelihood.space.reported(chosen.theta))
    has_stated = stated is not None and not stated.is_mixed and optional == kinds
    noisy = _reported(own, data, present, values) if present or not has_stated else None
    # A small gain may be the filter's own error, which the stated model's likelihood is free of.
    doubt = _DOUBTFUL * len(pairs.gaps)
    if noisy and has_stated and noisy[2].converged:
        has_stated = chosen.value - without(frozenset(kinds), chosen).value < doubt
    if noisy and not has_stated:
        return Found(own, noisy, widest)
    assert stated is not None
    plain = maximise(spec, stated, counts)
    lead = plain[0].value(plain[1]) - top.value
    if lead > doubt * wide.likelihood.space.model.is_branching:
        widest = widest._replace(suggested=None)
    return Found(own, noisy, widest) if noisy and lead < 0 else Found(spec, plain, widest)


def _families(
    spec: FitSpec, data: Sequence[Series], kinds: Sequence[str], refusal: InputError | None
) -> list[_Family]:
    specs = [spec]
    if DISPERSION.name in kinds:
        laws = _WITH_ERROR.get(spec.observation, (spec.observation,))[bool(refusal) :]
        estimate = (*spec.estimate, DISPERSION.name)
        specs = [replace(spec, observation=law, estimate=estimate) for law in laws]
    elif refusal:
        raise refusal
    families = []
    for own in specs:
        try:
            space, counts = read(own, data)
        except InputError as error:
            raise refusal or error from None
        space, usual = _with_noise(own, space, counts, kinds, VarianceComponents)
        families.append(_Family(own, MixedLikelihood(space, counts), usual))
    return families


def _guesses(family: _Family) -> list[Floats]:
    """It also completes the family's usual values."""
    space, data = family.likelihood.space, family.likelihood.data
    is_noise = ~np.isnan(family.usual)
    pinned = space.within(*(np.where(is_noise, family.usual, x) for x in (space.low, space.high)))
    guesses = first_guesses_of(family.spec, pinned, data)
    family.usual = guesses[0]
    return guesses[:1] if space.model.is_branching else guesses


def _with_noise(
    spec: FitSpec,
    space: ParameterSpace,
    data: Observations,
    kinds: Collection[str],
    form: type[Noise],
) -> tuple[ParameterSpace, Floats]:
    """The space with these kinds in the growth rate, and the usual theta of each, or NaN."""
    gap = float(np.median(data.pairs.gaps[data.pairs.gaps > 0]))
    span = float(np.mean([np.ptp(np.append(one.times, one.start)) for one in data.series]))
    scales = dict.fromkeys(_PARTS[ENVIRONMENT.name], _USUAL**2 / (gap * min(gap, 1)))
    scales |= {HETEROGENEITY.name: (_USUAL / span) ** 2, SYNCHRONY.name: 0.5}
    names = [HETEROGENEITY.name] * (HETEROGENEITY.name in kinds)
    known = {q.name: q.check(spec.known[q.name]) for q in Noise.quantities if q.name in spec.known}
    if len(data.series) == 1:
        known[SYNCHRONY.name] = 0.0  # It cannot matter, and the filter is quickest without.
    is_open = not ({*known, *spec.bounds} & {*_PARTS[ENVIRONMENT.name]})
    form = form if is_open else Noise
    if ENVIRONMENT.name in kinds:
        names = [quantity.name for quantity in form.quantities[:2]] + names
    bounds = {}
    for quantity in (q for q in form.quantities if q.name in names and q.name not in known):
        given, usual = spec.bounds.get(quantity.name), math.log(scales[quantity.name])
        if quantity is SYNCHRONY:
            bounds[quantity.name] = np.log(checked_bounds(quantity, given, np.ones(1)))
        else:
            far = np.exp((usual + np.array(_REACH)) / 2)
            bounds[quantity.name] = 2 * np.log(np.clip(given or far, *far))
    noise = form().split(known)[0] if names else None
    wider = space.with_unknowns(replace(space.parameters, noise=noise), bounds)
    usual_of = {name: math.log(scales[name]) for name in bounds}
    return wider, wider.clip(np.array([usual_of.get(name, np.nan) for name in wider.names]))


def _reported(
    spec: FitSpec, data: Sequence[Series], kinds: Sequence[str], values: dict[str, float]
) -> tuple[Likelihood, Floats, Diagnostics]:
    """The model with these kinds alone, as users state it, at its maximum near these values."""
    space, counts = read(spec, data)
    space, usual = _with_noise(spec, space, counts, kinds, Noise)
    if OWN.name in values:
        total = math.hypot(values[OWN.name], values[COMMON.name])
        values |= {ENVIRONMENT.name: total, SYNCHRONY.name: (values[COMMON.name] / total) ** 2}
    likelihood, theta = MixedLikelihood(space, counts), space.theta_at(values)
    theta = scored(likelihood, space, theta, np.fmax(usual, theta), 1e-8).theta
    return likelihood, theta, likelihood.diagnose(theta)


def in_words(parameters: ParameterMap, law: str, estimated: Collection[str], series: int) -> str:
    """What a fit has beside births and deaths, and beside the stated way of counting."""
    noise, found = parameters.noise or Noise(), []
    if noise.environment:
        share = f", {noise.synchrony:.0%} of it in common" * (series > 1)
        found.append(f"good and bad periods (± {noise.environment:.2g} in the growth rate{share})")
    if noise.heterogeneity:
        found.append(f"populations that differ (± {noise.heterogeneity:.2g} in the growth rate)")
    if (
        DISPERSION.name in estimated
        and (share := parameters.values[DISPERSION.name] ** 0.5) > 0.005
    ):
        error = f"a counting error of {share:.0%}"
        found.append(error + " beyond Poisson scatter" * (law == "negative-binomial"))
    if not found:
        return "the counts need no further noise"
    *others, last = found
    return f"the fit allows for {', '.join(others)}{' and ' * bool(others)}{last}"
