"""How far the diffusion's information may be from the exact one, judged without computing that.

The approximation's errors are of the order of 1 over the numbers that it takes to be large: the
individuals, the events between counts, and the sizes over which the rates are nearly linear.
"""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind, Cautions
from engine.errors import UnreliableError
from engine.information.base import Estimate, Experiment
from engine.information.diffusion import DIFFUSION, size_variances
from engine.information.matrices import HARMLESS_ERROR, is_identified, variance_gradients
from engine.markov.moments import solve_moments
from engine.models.growth import GROWTH_RATE
from engine.observation import DISPERSION

# These two were fitted to cover the errors of seeded problems, as benchmarks/everyday checks.
_FACTOR = 30.0
_SKEWNESS_FACTOR = 0.01
# An error in proportion to the size does this share of the harm of other noise of its variance.
# It does twice as much if the dispersion is itself an unknown.
_DISPERSION_SHARE = 0.25
# Beyond this the bound is no guide, and the error is not known.
LARGEST_BOUND = 0.3
# The rates are compared this many standard deviations from the mean, at these shares of the study.
_DEVIATIONS = 3
_FRACTIONS = np.append(0.1 ** np.arange(3, 0, -1), np.linspace(0.2, 1, 9))
# For each cause of error: what it is, and what to use against it.
_CAUSES = {
    "spread": (
        "the size varies too much, as it does from few founders, or near extinction or a ceiling",
        "a shorter study or a larger x0",
    ),
    "bend": ("the rates bend too much over the likely sizes", "a shorter study"),
    "change": ("too little happens between two counts", "fewer counts or wider gaps (min_gap)"),
    "noise": ("the counts are too small or too noisy", "a shorter study or better counts"),
    "skewness": ("the counts barely tell the unknowns apart", "more counts or fewer unknowns"),
}


def leading_error(experiment: Experiment, times: Floats) -> float:
    """Return a bound on the share by which the largest entry, or an efficiency, is off."""
    return max(_terms(experiment, times).values())


def approximation_error(experiment: Experiment, times: Floats) -> float:
    """Return a bound on the share by which the largest entry, or any finite variance, is off."""
    share = leading_error(experiment, times)
    if not 0 < share <= LARGEST_BOUND:
        return share
    return share * (1 + _SKEWNESS_FACTOR * _skewness_gain(experiment, times))


def with_approximation_error(estimate: Estimate, experiment: Experiment, times: Floats) -> Estimate:
    """Make the diffusion's error cover the approximation. It is NaN if the bound is no guide."""
    if not (share := approximation_error(experiment, times)) <= LARGEST_BOUND:
        return replace(estimate, error=math.nan)
    error = estimate.error + share * float(np.abs(estimate.matrix).max())
    return Estimate(estimate.matrix, error, error_cautions(share))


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
    cause = max(terms, key=terms.__getitem__) if max(terms.values()) > LARGEST_BOUND else "skewness"
    reason, remedy = _CAUSES[cause]
    return UnreliableError(
        f"no method has a known error for {experiment.describe(times)}. The exact method {exact}, "
        f"and the diffusion may be far off, because {reason}. Use {remedy}, or "
        "ask for method 'diffusion' and check its answer by a simulation study."
    )


def _terms(experiment: Experiment, times: Floats) -> dict[str, float]:
    """The bound that each cause of error sets."""
    if times[-1] == 0 and not experiment.observation.initial.moments[1]:
        return {"spread": 0.0}
    with np.errstate(all="ignore"):
        each = [_of_sizes(e, times[-1]) | _of_counts(e, times) for e in _extremes(experiment)]
        largest = {name: np.max([x[name] for x in each]) for name in each[0]}
    return {name: _FACTOR * float(x) if x >= 0 else math.inf for name, x in largest.items()}


def _extremes(experiment: Experiment) -> list[Experiment]:
    """Those of the smallest and the largest population, if they start differently."""
    observation = experiment.observation
    members = observation.initial.members[0]
    if members[0] is observation.initial:
        return [experiment]
    ends = (replace(observation, initial=members[i]) for i in (0, -1))
    return [replace(experiment, observation=end) for end in ends]


def _skewness_gain(experiment: Experiment, times: Floats) -> float:
    """How much the information in the counts' skewness could shrink a variance.

    The diffusion leaves that out. It is small, but where the means and covariances barely tell the
    unknowns apart, it can be most of what is known. For each count, it is about the leading error
    times the squared derivative of the logarithm of the rates.
    """
    unknowns, of_counts = experiment.unknowns, experiment.observation.parameters
    with np.errstate(all="ignore"):
        [[matrix]] = DIFFUSION.batch(experiment, {}, 0)(times[None]) + experiment.prior_information
        sizes = [_moments(e, times[-1] * _FRACTIONS)[0] for e in _extremes(experiment)]
        total = np.abs(experiment.model.rate_table(np.concatenate(sizes), unknowns)).sum(axis=0)
        slopes = np.nan_to_num(total[1:] / total[0]).max(axis=1)
    if not np.isfinite(matrix).all():
        return math.inf
    slopes += [1 / of_counts[name] if name in of_counts else 0 for name in unknowns]
    rows = experiment.combinations([*unknowns, GROWTH_RATE])
    rows = rows[rows.any(axis=1) & is_identified(matrix, rows)]
    counts = len(times) * experiment.observation.initial.members[1].sum()
    return float(counts * (variance_gradients(matrix, rows) @ slopes**2).max(initial=0))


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
