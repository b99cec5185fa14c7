"""The gain in log-likelihood if the series' initial sizes come from one log-normal distribution.

The vague prior takes the sizes to differ as much as their first counts do. If they are alike, a
count that is high by chance is followed by lower ones, which passes for a return to equilibrium.
Here each series' posterior for its log size is taken as normal, as in a random-effects
meta-analysis. The distribution's mean and spread are integrated out, so one series gains nothing.
An outlier keeps the vague prior. Otherwise it would reward whatever rates blur its start.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.markov.filters.forward import InitialLikelihoods
from engine.markov.filters.gaussian import Predictions
from engine.models.base import COMPLEX_STEP
from engine.observation.base import vague_prior
from engine.observation.series import CountSequence

# The standard deviations that are summed over are evenly spaced below the first of these, and
# geometrically from there to the second. More series need more of them, between the other two.
_FINE_SPREAD, _WIDEST_SPREAD, _LEAST_POINTS, _MOST_POINTS = 1e-3, 20.0, 40, 200
# Added to a size before its logarithm is taken.
_OFFSET = 0.2
# The prior for expectation propagation spans at least so many individuals, and a posterior is taken
# to keep at most this share of its variance.
_LEAST_WIDTH, _MOST_KEPT = 3.0, 0.98
# A first count is an outlier if it differs from the median by more than chance allows: by this
# factor, by so many individuals, and by so many robust standard deviations of the logarithms.
_OUTLYING_FACTOR, _OUTLYING_COUNT, _OUTLYING_DEVIATIONS = 8.0, 15.0, 7.0
# The variance of a normal prior that stands in for the vague one.
_VAGUE = 1e8


class LogStarts(NamedTuple):
    """The mean and the variance of each log size under the vague prior, over [set, series]."""

    mean: Any
    variance: Any
    is_outlier: Any

    def log_marginal(self) -> Any:
        """For each set, up to a constant. Complex sets must be steps from one point."""
        is_stepped = np.iscomplexobj(self.mean)
        terms, weights, deviations = self._integrand(1 if is_stepped else None)
        total = np.logaddexp.reduce(terms, axis=1)
        if not is_stepped:
            return total
        shares, [weights], [pulls] = np.exp(terms[0] - total), weights, weights * deviations
        of_variance = (pulls**2 + weights * (weights / weights.sum(axis=1, keepdims=True) - 1)) / 2
        change = self.variance.imag @ (shares @ of_variance) - self.mean.imag @ (shares @ pulls)
        return total + 1j * change

    def sample(self, random: np.random.Generator) -> Integers:
        """Draw each size from its posterior under the first set's likeliest distribution."""
        [terms], [weights], [deviations] = self._integrand(1)
        pulls = (variances := self.variance[0].real) * weights[best := terms.argmax()]
        means = self.mean[0].real - pulls * deviations[best]
        logs = random.normal(means, np.sqrt(variances * (1 - pulls)))
        return np.asarray(np.rint(np.exp(logs) - _OFFSET), np.int64)

    def _integrand(self, sets: int | None) -> tuple[Floats, Floats, Floats]:
        """The mean has a flat prior, and the standard deviation a half-Cauchy one."""
        means, variances = self.mean[:sets].real, self.variance[:sets].real
        end = np.arcsinh(_WIDEST_SPREAD / _FINE_SPREAD)
        points = int(np.clip(end * means.shape[1] ** 0.5, _LEAST_POINTS, _MOST_POINTS))
        steps = (np.arange(points) + 0.5) * end / points
        spreads = _FINE_SPREAD * np.sinh(steps)
        weights = 1 / (variances[:, None] + spreads[:, None] ** 2 + _VAGUE * self.is_outlier)
        total = weights.sum(axis=2)
        deviations = means[:, None] - weights @ means[..., None] / total[..., None]
        terms = ((np.log(weights) - weights * deviations**2).sum(axis=2) - np.log(total)) / 2
        return terms + np.log(np.cosh(steps) / (1 + spreads**2)), weights, deviations


def log_normal(found: InitialLikelihoods, sequence: CountSequence) -> tuple[float, Floats]:
    """The exact filter's log-likelihood given the first counts, and its gradient.

    Small counts have skewed likelihoods. As in expectation propagation, each is replaced by the
    normal one that gives the same moments under a prior about as wide as the starts.
    """
    if not found.constants[0] > -np.inf:
        return -np.inf, found.constants[1:]
    firsts = np.flatnonzero(np.diff(found.series, prepend=-1))
    is_outlier = _outliers(sequence)[::-1]  # the pass was backward
    logs, prior = np.log(found.sizes + _OFFSET), vague_prior(found.sizes)

    def posterior(jet: Floats, tilt: Any) -> tuple[Any, Any, Any, Any]:
        weights = prior * np.exp(jet[0] + tilt) * _stepped(np.vstack([0 * logs + 1, jet[1:]]))
        totals = np.add.reduceat(weights, firsts, axis=1)
        mean = np.add.reduceat(weights * logs, firsts, axis=1) / totals
        squares = np.add.reduceat(weights * (logs - mean[:, found.series]) ** 2, firsts, axis=1)
        # In the log size, a whole number stands for a stretch as long as its prior weight.
        rounding = np.add.reduceat(weights * prior**2 / 12, firsts, axis=1)
        return totals, mean, squares / totals, rounding / totals

    _, means, variances, _ = (part[:, ~is_outlier] for part in posterior(found.of_first, 0.0))
    centre, noise = means.mean(axis=1, keepdims=True), variances.mean(axis=1, keepdims=True)
    scatter = ((means - centre) ** 2).mean(axis=1, keepdims=True)
    width = (scatter**2 + noise**2) / (scatter + noise) + (_LEAST_WIDTH / np.exp(centre)) ** 2
    width = width + _VAGUE * is_outlier

    def given(jet: Floats) -> Any:
        tilt = -((logs - centre) ** 2) / (2 * width[:, found.series])
        totals, mean, variance, rounding = posterior(jet, tilt)
        kept = variance / width
        kept = kept / (1 + (kept / _MOST_KEPT) ** 16) ** (1 / 16)
        starts = LogStarts(
            centre + (mean - centre) / (1 - kept), width * kept / (1 - kept) + rounding, is_outlier
        )
        scales = _log(totals) + ((mean - centre) ** 2 / width / (1 - kept) - _log(1 - kept)) / 2
        return scales.sum(axis=1) + starts.log_marginal()

    total = _stepped(found.constants) + given(found.of_all) - given(found.of_first)
    return total[0].real, total.imag[: len(found.constants) - 1] / COMPLEX_STEP


def smoothed_starts(found: Predictions, sequence: CountSequence) -> tuple[LogStarts, LogStarts]:
    """The starts given all counts and the first, by a fixed-point smoother in the log size."""
    before, after = found.predicted_size + _OFFSET, found.size + _OFFSET
    prior = (found.predicted_variance + 1e-9) / before**2
    posterior = (found.size_variance + 1e-9) / after**2
    is_first = sequence.gaps < 0
    firsts = np.flatnonzero(is_first)
    # The slope of the regression of each log size on the next, and of the first on each.
    back = (found.growth + 1e-30) * np.roll(after * posterior, 1, axis=1) / (before * prior)
    sums = _log(np.where(is_first, 1, back)).cumsum(axis=1)
    slopes = np.exp(sums - sums[:, firsts[is_first.cumsum() - 1]])
    first_mean, first_variance = _log(after[:, firsts]), posterior[:, firsts]
    mean = first_mean + np.add.reduceat(slopes * _log(after / before), firsts, axis=1)
    variance = first_variance + np.add.reduceat(slopes**2 * (posterior - prior), firsts, axis=1)
    is_seen, is_outlier = _are_seen(sequence), _outliers(sequence)
    return (
        LogStarts(mean[:, is_seen], variance[:, is_seen], is_outlier),
        LogStarts(first_mean[:, is_seen], first_variance[:, is_seen], is_outlier),
    )


def _are_seen(sequence: CountSequence) -> Any:
    return ~np.broadcast_to(sequence.are_exact, len(sequence.first_counts))


def _outliers(sequence: CountSequence) -> Any:
    """Among the first counts that are not exact. They depend on nothing that is estimated."""
    counts = sequence.first_counts[_are_seen(sequence)] + 0.5
    distances = np.abs(np.log(counts) - (centre := np.median(np.log(counts))))
    least = max(np.log(_OUTLYING_FACTOR), _OUTLYING_DEVIATIONS * 1.48 * np.median(distances))
    return (distances > least) & (np.abs(counts - np.exp(centre)) > _OUTLYING_COUNT)


def _stepped(jet: Floats) -> Any:
    """Each derivative becomes a set of its own, as a complex step."""
    return jet[0] + 1j * COMPLEX_STEP * jet[1:] if len(jet) > 1 else jet


def _log(x: Any) -> Any:
    """To first order in any imaginary part, which is far quicker."""
    return np.log(x.real) + 1j * x.imag / x.real if np.iscomplexobj(x) else np.log(x)
