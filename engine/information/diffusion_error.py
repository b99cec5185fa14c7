"""How far the diffusion's information may be from the exact one, judged without computing that.

The approximation's errors are of the order of 1 over the numbers that it takes to be large: the
individuals, the events between counts, and the sizes over which the rates are nearly linear.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind, Cautions
from engine.errors import InputError, UnreliableError
from engine.information.base import Estimate, Experiment
from engine.information.diffusion import DIFFUSION, size_variances
from engine.information.matrices import HARMLESS_ERROR, is_identified, standard_errors
from engine.markov.moments import solve_moments
from engine.models.growth import GROWTH_RATE, growth_depends_on
from engine.observation import DISPERSION

# These were fitted to cover the errors of seeded problems, as benchmarks/everyday checks. With
# linear rates the means and covariances are exact, so the spread of the size does less harm.
_FACTOR, _LINEAR_FACTOR, _SKEWNESS_FACTOR = 30.0, 10.0, 0.3
# An error in proportion to the size does this share of the harm of other noise of its variance.
# It does twice as much if the dispersion is itself an unknown.
_DISPERSION_SHARE = 0.25
# Beyond this the bound is no guide, and the error is not known.
LARGEST_BOUND = 0.3
# The rates are compared this many standard deviations from the mean, at these shares of the study.
_DEVIATIONS = 3
_FRACTIONS = np.append(0.1 ** np.arange(3, 0, -1), np.linspace(0.2, 1, 9))
_SIZES = np.append(0, 2.0 ** np.arange(41))
# For each cause of error: what it is, and what to use against it.
_CAUSES = {
    "spread": (
        "the size varies by more than {most:.0%}{here}, as it does from too few founders for these "
        "rates, or near extinction or a ceiling",
        "a shorter study or a larger x0",
    ),
    "bend": ("the rates bend too much over the likely sizes", "a shorter study"),
    "change": ("too little happens between two counts", "fewer counts or wider gaps (min_gap)"),
    "noise": ("the counts are too small or too noisy", "a shorter study or better counts"),
    "skewness": ("the counts barely tell the unknowns apart", "more counts or fewer unknowns"),
}


class _Term(NamedTuple):
    size: float
    factor: float

    @property
    def bound(self) -> float:
        return self.size * self.factor


def leading_error(experiment: Experiment, times: Floats) -> float:
    """Return a bound on the share by which the largest entry, or an efficiency, is off."""
    return max(term.bound for term in _terms(experiment, times).values())


def approximation_error(experiment: Experiment, times: Floats) -> float:
    """Return a bound on the share by which the largest entry, or any finite variance, is off.

    It does not cover the variances of those that are `unbounded`.
    """
    return _bound(experiment, times)[0]


def unbounded(experiment: Experiment, times: Floats) -> tuple[str, ...]:
    """The names outside the interest whose standard errors the diffusion must not give."""
    return _bound(experiment, times)[1] if experiment.interest else ()


def _bound(experiment: Experiment, times: Floats) -> tuple[float, tuple[str, ...]]:
    terms = _terms(experiment, times).values()
    share, size = max(term.bound for term in terms), max(term.size for term in terms)
    names = list(dict.fromkeys([*experiment.unknowns, GROWTH_RATE]))
    shares = np.full(len(names), share)
    if 0 < share <= LARGEST_BOUND:
        shares += _skewness_gains(experiment, times, size, names)
    is_kept = (shares <= LARGEST_BOUND) | np.isin(names, experiment.interest or names)
    return float(shares[is_kept].max()), tuple(compress(names, ~is_kept))


def with_approximation_error(estimate: Estimate, experiment: Experiment, times: Floats) -> Estimate:
    """Make the diffusion's error cover the approximation. It is NaN if the bound is no guide."""
    share, names = _bound(experiment, times)
    if not share <= LARGEST_BOUND:
        return replace(estimate, error=math.nan)
    error = estimate.error + share * float(np.abs(estimate.matrix).max())
    cautions = error_cautions(share)
    if listed := ", ".join(names).replace(GROWTH_RATE, "the growth rate"):
        message = (
            f"no standard error is given for {listed}, because the diffusion may be far off where "
            "the counts barely tell the unknowns apart."
        )
        cautions += (Caution(CautionKind.DIFFUSION_ERROR, message),)
    return Estimate(estimate.matrix, error, cautions)


def error_cautions(share: float, where: str = "") -> Cautions:
    """A caution about a bound of this size, unless it is harmless."""
    message = (
        f"the diffusion approximation stands in for the exact method, and {where}its standard "
        f"errors may be {share / 2:.0%} off."
    )
    return (Caution(CautionKind.DIFFUSION_ERROR, message),) if share > HARMLESS_ERROR else ()


def unknown_error(experiment: Experiment, times: Floats, exact: str) -> UnreliableError:
    """The error that refuses the diffusion. `exact` says what the exact method would need."""
    terms = _terms(experiment, times)
    cause, term = max(terms.items(), key=lambda item: item[1].bound)
    reason, remedy = _CAUSES[cause if term.bound > LARGEST_BOUND else "skewness"]
    here = f" (here {term.size**0.5:.1%})" if term.size < 1 else ""
    reason = reason.format(here=here, most=(LARGEST_BOUND / term.factor) ** 0.5)
    if term.bound <= LARGEST_BOUND and growth_depends_on(experiment.model, experiment.unknowns):
        for_growth = replace(experiment, interest=(GROWTH_RATE,))
        if approximation_error(for_growth, times) <= LARGEST_BOUND:
            remedy = f"--interest growth-rate if that is all you need, or else {remedy}"
    return UnreliableError(
        f"no method has a known error for {experiment.describe(times)}. The exact method {exact}, "
        f"and the diffusion may be far off, because {reason}. Use {remedy}, or "
        "ask for method 'diffusion' and check its answer by a simulation study."
    )


def _terms(experiment: Experiment, times: Floats) -> dict[str, _Term]:
    """How large each cause of error is."""
    if times[-1] == 0 and not experiment.observation.initial.moments[1]:
        return {"spread": _Term(0.0, _FACTOR)}
    with np.errstate(all="ignore"):
        each = [_of_sizes(e, times[-1]) | _of_counts(e, times) for e in _extremes(experiment)]
        largest = {name: np.max([x[name] for x in each]) for name in each[0]}
        # Pure birth has better methods of its own, which a lower bound would only displace.
        is_linear = not experiment.is_pure_birth and _has_linear_rates(experiment)
    factors = dict.fromkeys(largest, _FACTOR) | ({"spread": _LINEAR_FACTOR} if is_linear else {})
    return {n: _Term(float(x) if x >= 0 else math.inf, factors[n]) for n, x in largest.items()}


def _has_linear_rates(experiment: Experiment) -> bool:
    """Whether the rates and their derivatives in the unknowns are linear in the size."""
    if experiment.model.largest == math.inf:
        with suppress(InputError):  # a user's rates need not exist at such sizes
            table = np.array(experiment.model.rate_table(_SIZES, experiment.unknowns))
            first, last = table[..., :1], table[..., -1:]
            return np.allclose(table, first + (last - first) * _SIZES / _SIZES[-1], 1e-6, 0)
    return False


def _extremes(experiment: Experiment) -> list[Experiment]:
    """Those of the smallest and the largest population, if they start differently."""
    observation = experiment.observation
    members = observation.initial.members[0]
    if members[0] is observation.initial:
        return [experiment]
    ends = (replace(observation, initial=members[i]) for i in (0, -1))
    return [replace(experiment, observation=end) for end in ends]


def _skewness_gains(experiment: Experiment, times: Floats, size: float, names: list[str]) -> Floats:
    """How much the information in the counts' skewness could shrink each variance.

    The diffusion leaves that out. It is small, but where the means and covariances barely tell the
    unknowns apart, it can be most of what is known. For each count, it is about the `size` of
    the largest term times the squared derivative of the logarithm of the rates.
    """
    unknowns, of_counts = experiment.unknowns, experiment.observation.parameters
    with np.errstate(all="ignore"):
        [[matrix]] = DIFFUSION.batch(experiment, {}, 0)(times[None]) + experiment.prior_information
        sizes = [_moments(e, times[-1] * _FRACTIONS)[0] for e in _extremes(experiment)]
        total = np.abs(experiment.model.rate_table(np.concatenate(sizes), unknowns)).sum(axis=0)
        slopes = np.nan_to_num(total[1:] / total[0]).max(axis=1)
    if not np.isfinite(matrix).all():
        return np.full(len(names), np.inf)
    slopes += [1 / of_counts[name] if name in of_counts else 0 for name in unknowns]
    rows, gains = experiment.combinations(names), np.zeros(len(names))
    is_finite = rows.any(axis=1) & is_identified(matrix, rows)
    counts = len(times) * experiment.observation.initial.members[1].sum()
    more = np.diag(_SKEWNESS_FACTOR * size * counts * slopes**2)
    before, after = (standard_errors(m, rows[is_finite]) for m in (matrix, matrix + more))
    gains[is_finite] = np.abs((before / after) ** 2 - 1)
    return gains


def _of_counts(experiment: Experiment, times: Floats) -> dict[str, Floats]:
    """A count, and its change since the last, must each vary by many individuals."""
    counts, (mean, _, added) = experiment.observation.counts, _moments(experiment, times)
    noise, is_apart = counts.variance(mean), np.diff(times, prepend=0.0) > 0
    change = (counts.p**2 * added + noise)[is_apart]
    # A recount shows the noise alone, whose shape matters if it tells of an unknown.
    shape = noise if counts.parameters.keys() & experiment.unknowns else noise[:0]
    share = _DISPERSION_SHARE * (1 + (DISPERSION.name in experiment.unknowns))
    relative = (noise - (1 - share) * counts.curvature * mean**2) / (counts.p * mean) ** 2
    return {"change": (1 / change).max(initial=0), "noise": np.append(1 / shape, relative).max()}


def _of_sizes(experiment: Experiment, end: float) -> dict[str, Floats]:
    """The size must vary little, and the rates must be nearly linear as far as it does."""
    model = experiment.model
    mean, growth, added = _moments(experiment, end * _FRACTIONS)
    variance = size_variances(growth, added)
    sizes = mean + _DEVIATIONS * np.sqrt(variance) * np.array([[-1], [0], [1]])
    birth, death = model.rates_at(sizes.clip(0, model.largest))
    bend = sum(np.abs(rate[0] - 2 * rate[1] + rate[2]) for rate in (birth, death))
    room = np.where(sizes[2] > model.largest, np.inf, 0)
    spread = variance / np.minimum(mean, model.largest - mean) ** 2
    bend = bend / (birth[1] + death[1]) / _DEVIATIONS**2
    return {"spread": np.append(spread, room).max(), "bend": bend.max()}


def _moments(experiment: Experiment, times: Floats) -> list[Floats]:
    model, (x0, initial_variance) = experiment.model, experiment.observation.initial.moments
    values = {name: np.array([value], complex) for name, value in model.parameters.items()}
    moments = solve_moments(model, values, x0, 1.001 * times[-1] or 1.0, 1e-6)(times[None])
    mean, growth, added = (np.real(moment).flatten() for moment in moments)
    added[0] += growth[0] ** 2 * initial_variance
    return [mean, growth, added]
