"""How far the diffusion's information may be from the exact one, judged without computing that.

The approximation's errors are of the order of 1 over the numbers that it takes to be large: the
individuals, the events between counts, and the sizes over which the rates are nearly linear.
"""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind
from engine.information.base import Estimate, Experiment
from engine.information.diffusion import size_variances
from engine.information.matrices import HARMLESS_ERROR
from engine.markov.moments import solve_moments

# The factor was fitted to cover the errors of seeded problems, as benchmarks/everyday checks.
_FACTOR = 30.0
# An error in proportion to the size does this share of the harm of other noise of its variance.
_DISPERSION_SHARE = 0.25
# Beyond the first of these the bound is no guide. Up to the second, the errors are mostly a few
# percent, and the diffusion still ranks schedules well.
_LARGEST_BOUND, RANKING_BOUND = 0.3, 1.5
# The rates are compared this many standard deviations from the mean, at these shares of the study.
_DEVIATIONS, _FRACTIONS = 3, np.linspace(0.2, 1, 9)
_UNSOUND = (
    "the exact method is out of reach, and the diffusion approximation's {}. Use fewer counts or a "
    "shorter study."
)


def approximation_error(experiment: Experiment, times: Floats) -> float:
    """Return a bound on the share by which the largest entry, or any variance, is off."""
    members = experiment.observation.initial.members[0]
    if members[0] is not experiment.observation.initial:
        ends = (replace(experiment.observation, initial=members[i]) for i in (0, -1))
        return max(approximation_error(replace(experiment, observation=x), times) for x in ends)
    if times[-1] == 0 and not experiment.observation.initial.moments[1]:
        return 0.0
    with np.errstate(all="ignore"):
        terms = [*_of_counts(experiment, times), *_of_sizes(experiment, times[-1])]
        largest = np.max(np.concatenate(terms))
    return _FACTOR * float(largest) if largest >= 0 else math.inf


def with_approximation_error(estimate: Estimate, experiment: Experiment, times: Floats) -> Estimate:
    """Make the diffusion's error cover the approximation, and warn unless that is harmless."""
    if (share := approximation_error(experiment, times)) > _LARGEST_BOUND:
        caution = _UNSOUND.format("error is not known: its standard errors may be far off")
        return replace(
            estimate, error=math.nan, cautions=(Caution(CautionKind.UNKNOWN_ERROR, caution),)
        )
    if share > HARMLESS_ERROR:
        caution = _UNSOUND.format(f"standard errors may be {share / 2:.0%} off")
        estimate = replace(estimate, cautions=(Caution(CautionKind.DIFFUSION_ERROR, caution),))
    return replace(estimate, error=estimate.error + share * float(np.abs(estimate.matrix).max()))


def _of_counts(experiment: Experiment, times: Floats) -> list[Floats]:
    """A count, and its change since the last, must each vary by many individuals."""
    counts, (mean, _, added) = experiment.observation.counts, _moments(experiment, times)
    noise, is_apart = counts.variance(mean), np.diff(times, prepend=0.0) > 0
    change = (counts.p**2 * added + noise)[is_apart]
    # A recount shows the noise alone, whose shape matters if it tells of an unknown.
    shape = noise if counts.parameters.keys() & experiment.unknowns else noise[:0]
    relative = (noise - (1 - _DISPERSION_SHARE) * counts.curvature * mean**2) / (
        counts.p * mean
    ) ** 2
    return [1 / change, 1 / shape, relative]


def _of_sizes(experiment: Experiment, end: float) -> list[Floats]:
    """The size must vary little, and the rates must be nearly linear as far as it does."""
    model, times = experiment.model, end * np.append(0.1 ** np.arange(3, 0, -1), _FRACTIONS)
    mean, growth, added = _moments(experiment, times)
    variance = size_variances(growth, added)
    sizes = mean + _DEVIATIONS * np.sqrt(variance) * np.array([[-1], [0], [1]])
    birth, death = model.rates_at(sizes.clip(0, model.largest))
    bend = sum(np.abs(rate[0] - 2 * rate[1] + rate[2]) for rate in (birth, death))
    room = np.where(sizes[2] > model.largest, np.inf, 0)
    spread = variance / np.minimum(mean, model.largest - mean) ** 2
    return [spread, room, bend / (birth[1] + death[1]) / _DEVIATIONS**2]


def _moments(experiment: Experiment, times: Floats) -> list[Floats]:
    model, (x0, initial_variance) = experiment.model, experiment.observation.initial.moments
    values = {name: np.array([value], complex) for name, value in model.parameters.items()}
    moments = solve_moments(model, values, x0, 1.001 * times[-1] or 1.0, 1e-6)(times[None])
    mean, growth, added = (np.real(moment).flatten() for moment in moments)
    added[0] += growth[0] ** 2 * initial_variance
    return [mean, growth, added]
