"""The diffusion approximation as a method, which 'auto' may take in place of an exact one.

Its errors are of the order of 1 over the numbers that it takes to be large: the individuals, the
events between counts, and the sizes over which the rates are nearly linear.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, CautionKind, Cautions
from popdesign.engine.errors import InputError, UnreliableError
from popdesign.engine.information.base import Batch, Estimate, Experiment
from popdesign.engine.information.diffusion.matrices import ODE_RTOL, gaussian_batch, size_variances
from popdesign.engine.information.matrices import HARMLESS_ERROR, is_identified, standard_errors
from popdesign.engine.information.method import LARGEST_BOUND, Fallback, small_gap
from popdesign.engine.markov.moments import real_moments
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.engine.observation import DISPERSION
from popdesign.engine.study.segments import Segment

_FEWEST_INDIVIDUALS = 20  # a smaller count is hardly Gaussian, and brings a caution
_FEWEST_EVENTS = 5  # as do fewer events in a gap
_LAST_SIZE = 5.0  # the study of a dying population ends at this mean size
_CLOSED_FORM_SECONDS = 4e-4  # the moment equations of one segment, in closed form
_ODE_SECONDS = 3e-2  # and solved numerically
_ENTRY_SECONDS = 5e-8  # each entry of a covariance matrix, before its inversion counts

# The factors cover the errors of seeded problems. Larger ones would refuse more that are sound.
_FACTOR = 30.0
_LINEAR_FACTOR = 10.0  # for the spread under linear rates, whose means and covariances are exact
_SKEWNESS_FACTOR = 0.3
_DISPERSION_SHARE = 0.25  # of the harm of other noise; twice that if the dispersion is unknown
_DEVIATIONS = 3  # the rates are compared so far from the mean
_FRACTIONS = np.append(0.1 ** np.arange(3, 0, -1), np.linspace(0.2, 1, 9))  # of the study
_SIZES = np.append(0, 2.0 ** np.arange(41))  # at which linear rates are recognised
_BOUND_RTOL = 1e-6  # of the moment equations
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


class Diffusion(Fallback):
    """Treats the counts as jointly Gaussian. It takes no tolerance."""

    name = "diffusion"

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        n, segments = len(times), experiment.segments
        moments = _CLOSED_FORM_SECONDS if segments[0].model.is_logistic else _ODE_SECONDS
        entries = len(experiment.unknowns) * n**2
        return moments * len(segments) + _ENTRY_SECONDS * entries * (1 + n / 100)

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        """The error is that of its own matrix, and not its distance from the exact one."""
        if times[-1] == 0 and not experiment.learns_at_start:
            return Estimate(np.zeros((len(experiment.unknowns),) * 2), 0.0)
        matrices, moments = gaussian_batch(experiment, {}, ODE_RTOL / 100)
        [[matrix]], model = matrices(times[None]), experiment.segments[-1].model
        if not np.isfinite(matrix).all():
            raise InputError(
                f"the moments of {model!r} overflow by time {times[-1]:g}. Use a shorter study."
            )
        rounding = 1e-12 * np.abs(matrix).max()
        if not model.is_logistic:
            rough = self.batch(experiment, {}, rtol)(times[None])
            rounding += np.abs(matrix - rough).max() + 1e4 * rounding
        with np.errstate(all="ignore"):
            mean = moments(times[None]).mean[0, :, 0].real
        cautions = _cautions(experiment, times, mean)
        return Estimate((matrix + matrix.T) / 2, float(rounding), cautions)

    def batch(self, experiment: Experiment, values: Mapping[str, Floats], rtol: float) -> Batch:
        return gaussian_batch(experiment, values)[0]

    def batch_seconds(
        self, experiment: Experiment, times: Floats, rtol: float, scenarios: int = 1
    ) -> float:
        """The moment equations are solved once for the whole batch."""
        n = len(times)
        return 1e-5 + 1e-6 * scenarios * len(experiment.unknowns) * n * (1 + n / 10)

    def min_gap(self, n: int, t_max: float, asked: float | None) -> float:
        """It credits a gap however short, but not one of length 0."""
        return small_gap(n, t_max) if asked is None else max(asked, 1e-4 * t_max / n)

    def least_size(self, experiment: Experiment) -> float:
        return min(_LAST_SIZE, experiment.x0 / 4)

    def leading_error(self, experiment: Experiment, times: Floats) -> float:
        return max(term.bound for term in _terms(experiment, times).values())

    def error_bound(self, experiment: Experiment, times: Floats) -> tuple[float, tuple[str, ...]]:
        terms = _terms(experiment, times).values()
        share, size = max(term.bound for term in terms), max(term.size for term in terms)
        names = list(dict.fromkeys([*experiment.unknowns, GROWTH_RATE]))
        shares = np.full(len(names), share)
        if 0 < share <= LARGEST_BOUND:
            shares += _skewness_gains(experiment, times, size, names)
        is_kept = (shares <= LARGEST_BOUND) | np.isin(names, experiment.interest or names)
        return float(shares[is_kept].max()), tuple(compress(names, ~is_kept))

    def refusal(self, experiment: Experiment, times: Floats, exact: str) -> UnreliableError:
        terms = _terms(experiment, times)
        cause, term = max(terms.items(), key=lambda item: item[1].bound)
        reason, remedy = _CAUSES[cause if term.bound > LARGEST_BOUND else "skewness"]
        here = f" (here {term.size**0.5:.1%})" if term.size < 1 else ""
        reason = reason.format(here=here, most=(LARGEST_BOUND / term.factor) ** 0.5)
        if term.bound <= LARGEST_BOUND and experiment.bears_on_growth:
            for_growth = replace(experiment, interest=(GROWTH_RATE,))
            if self.error_bound(for_growth, times)[0] <= LARGEST_BOUND:
                remedy = f"--interest growth-rate if that is all you need, or else {remedy}"
        return UnreliableError(
            f"no method has a known error for {experiment.describe(times)}. The exact method "
            f"{exact}, and the diffusion may be far off, because {reason}. Use {remedy}, or "
            "ask for method 'diffusion' and check its answer by a simulation study."
        )

    def cautions(self, share: float, unbounded: Sequence[str] = (), where: str = "") -> Cautions:
        messages = []
        if share > HARMLESS_ERROR:
            messages.append(
                f"the diffusion approximation stands in for the exact method, and {where}its "
                f"standard errors may be {share / 2:.0%} off."
            )
        if listed := ", ".join(unbounded).replace(GROWTH_RATE, "the growth rate"):
            messages.append(
                f"no standard error is given for {listed}, because the diffusion may be far off "
                "where the counts barely tell the unknowns apart."
            )
        return tuple(Caution(CautionKind.DIFFUSION_ERROR, message) for message in messages)


def _cautions(experiment: Experiment, times: Floats, mean: Floats) -> Cautions:
    timeline, sizes = experiment.timeline, np.concatenate([[experiment.x0], mean])
    totals = [np.add(*segment.model.rates_at(sizes)).tolist() for segment in experiment.segments]
    events = [
        sum(time * (totals[i][j] + totals[i][j + 1]) / 2 for i, time in leg)
        for j, leg in enumerate(timeline.legs(times))
        if any(time for _, time in leg)
    ]
    cautions = []
    founders = experiment.x0 or np.inf  # An empty start is filled by arrivals, and is no concern.
    if min(founders, (timeline.counts_at(times).p * mean).min()) < _FEWEST_INDIVIDUALS:
        message = (
            f"the diffusion is used on counts below {_FEWEST_INDIVIDUALS}, where it can overstate "
            "the precision severalfold. Compare with method 'exact'."
        )
        cautions.append(Caution(CautionKind.SMALL_COUNTS, message))
    if min(events, default=np.inf) < _FEWEST_EVENTS:
        message = (
            f"a gap between counts holds fewer than {_FEWEST_EVENTS} expected events, which the "
            "diffusion credits too much. Use wider gaps (min_gap), or method 'exact'."
        )
        cautions.append(Caution(CautionKind.SHORT_GAPS, message))
    return tuple(cautions)


class _Term(NamedTuple):
    size: float
    factor: float

    @property
    def bound(self) -> float:
        return self.size * self.factor


def _terms(experiment: Experiment, times: Floats) -> dict[str, _Term]:
    """How large each cause of error is."""
    if times[-1] == 0 and not experiment.learns_at_start:
        return {"spread": _Term(0.0, _FACTOR)}
    with np.errstate(all="ignore"):
        each = [_of_sizes(e, times[-1]) | _of_counts(e, times) for e in _extremes(experiment)]
        largest = {name: np.max([x[name] for x in each]) for name in each[0]}
        # Pure birth has better methods of its own, which a lower bound would only displace.
        is_linear = not experiment.structure.is_pure_birth and _has_linear_rates(experiment)
    factors = dict.fromkeys(largest, _FACTOR) | ({"spread": _LINEAR_FACTOR} if is_linear else {})
    return {n: _Term(float(x) if x >= 0 else math.inf, factors[n]) for n, x in largest.items()}


def _has_linear_rates(experiment: Experiment) -> bool:
    """Whether the rates and their derivatives in the unknowns are linear in the size."""
    if experiment.segments[0].model.largest == math.inf:
        with suppress(InputError):  # a user's rates need not exist at such sizes
            unknowns = experiment.unknowns
            table = np.array([s.rate_table(_SIZES, unknowns) for s in experiment.segments])
            first, last = table[..., :1], table[..., -1:]
            return np.allclose(table, first + (last - first) * _SIZES / _SIZES[-1], 1e-6, 0)
    return False


def _extremes(experiment: Experiment) -> list[Experiment]:
    """Those of the smallest and the largest population, if they start differently."""
    timeline = experiment.timeline
    if (members := timeline.initial.members[0])[0] is timeline.initial:
        return [experiment]
    ends = (replace(timeline.parameters, start=members[i]) for i in (0, -1))
    return [replace(experiment, timeline=replace(timeline, parameters=end)) for end in ends]


def _skewness_gains(experiment: Experiment, times: Floats, size: float, names: list[str]) -> Floats:
    """How much the information in the counts' skewness could shrink each variance.

    The diffusion leaves that out. It is small, but where the means and covariances barely tell the
    unknowns apart, it can be most of what is known. For each count, it is about the `size` of
    the largest term times the squared derivative of the logarithm of the rates.
    """
    with np.errstate(all="ignore"):
        [[matrix]] = gaussian_batch(experiment, {})[0](times[None]) + experiment.prior_information
        grid, unknowns = times[-1] * _FRACTIONS, experiment.unknowns
        means = [real_moments(e.timeline, grid, _BOUND_RTOL).mean for e in _extremes(experiment)]
        each = [_log_slopes(s, np.concatenate(means), unknowns) for s in experiment.segments]
    if not np.isfinite(matrix).all():
        return np.full(len(names), np.inf)
    rows, gains = experiment.combinations(names), np.zeros(len(names))
    is_finite = rows.any(axis=1) & is_identified(matrix, rows)
    counts = len(times) * experiment.timeline.initial.members[1].sum()
    more = np.diag(_SKEWNESS_FACTOR * size * counts * np.max(each, axis=0) ** 2)
    before, after = (standard_errors(m, rows[is_finite]) for m in (matrix, matrix + more))
    gains[is_finite] = np.abs((before / after) ** 2 - 1)
    return gains


def _log_slopes(segment: Segment, sizes: Floats, unknowns: tuple[str, ...]) -> Floats:
    """How much each unknown changes the logarithm of the rates, the counts or the start."""
    total = np.abs(segment.rate_table(sizes, unknowns)).sum(axis=0)
    slopes: Floats = np.nan_to_num(total[1:] / total[0]).max(axis=1)
    jacobian = segment.parameters.jacobian(dict(segment.covariates), unknowns)
    others = segment.counts.parameters | segment.start.parameters
    return slopes + sum(np.abs(jacobian[name]) / x for name, x in others.items() if x)


def _of_counts(experiment: Experiment, times: Floats) -> dict[str, Floats]:
    """A count, and its change since the last, must each vary by many individuals."""
    counts = experiment.timeline.counts_at(times)
    mean, _, added = real_moments(experiment.timeline, times, _BOUND_RTOL)
    noise, is_apart = counts.variance(mean), np.diff(times, prepend=0.0) > 0
    change = (counts.p**2 * added + noise)[is_apart]
    # A recount shows the noise alone, whose shape matters if it tells of an unknown.
    shape = noise if experiment.bears_on(counts.parameters) else noise[:0]
    share = _DISPERSION_SHARE * (1 + experiment.bears_on([DISPERSION.name]))
    relative = (noise - (1 - share) * counts.curvature * mean**2) / (counts.p * mean) ** 2
    return {"change": (1 / change).max(initial=0), "noise": np.append(1 / shape, relative).max()}


def _of_sizes(experiment: Experiment, end: float) -> dict[str, Floats]:
    """The size must vary little, and the rates must be nearly linear as far as it does."""
    timeline, largest = experiment.timeline, experiment.segments[0].model.largest
    changes = [time for time in timeline.changes if time < end]
    times = np.sort(np.append(end * _FRACTIONS, changes))
    mean, growth, added = real_moments(timeline, times, _BOUND_RTOL)
    variance = size_variances(growth, added)
    sizes, bends = mean + _DEVIATIONS * np.sqrt(variance) * np.array([[-1], [0], [1]]), []
    spans = pairwise([0, *changes, end])
    for segment, (first, last) in zip(timeline.segments, spans, strict=False):
        own = sizes[:, (first <= times) & (times <= last)]
        birth, death = segment.model.rates_at(own.clip(0, largest))
        bend = sum(np.abs(rate[0] - 2 * rate[1] + rate[2]) for rate in (birth, death))
        bends.append(bend / (birth[1] + death[1]) / _DEVIATIONS**2)
    room = np.where(sizes[2] > largest, np.inf, 0)
    spread = variance / np.minimum(mean, largest - mean) ** 2
    return {"spread": np.append(spread, room).max(), "bend": np.concatenate(bends).max()}
