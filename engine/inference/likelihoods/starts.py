"""The likelihood of series whose initial sizes come from one distribution.

The vague prior takes the sizes to differ as much as their first counts do. If they are alike, a
count that is high by chance is followed by lower ones, which passes for a return to equilibrium.

For a few series the distribution is log-normal, and each posterior for a log size is taken as
normal, as in a random-effects meta-analysis. Its mean and spread are integrated out, so one series
gains nothing. An outlier keeps the vague prior, or it would reward whatever rates blur its start.

For many it is profiled out by nonparametric maximum likelihood (Kiefer and Wolfowitz). A negative
binomial would not do: it biases the growth rate of 200 equal starts by two standard errors.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.markov.filters.forward import InitialLikelihoods
from popdesign.engine.markov.filters.gaussian import Predictions
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation.base import vague_prior
from popdesign.engine.observation.filtered import TabulatedSize

_FINE_SPREAD = 1e-3  # The deviations that are summed over are evenly spaced below this,
_WIDEST_SPREAD = 20.0  # and geometrically from there to this.
_LEAST_POINTS = 40  # More series need more of them,
_MOST_POINTS = 200  # up to so many.
_OFFSET = 0.2  # added to a size before its logarithm is taken
_LEAST_WIDTH = 3.0  # of the prior for expectation propagation, in individuals
_MOST_KEPT = 0.98  # the share of that prior's variance that a posterior may keep
_VAGUE = 1e8  # the variance of a normal prior that is as good as flat
# The vague prior counts for this share of a series. That keeps every weight above 0, so that the
# maximum is unique and smooth in the rates.
_PRIOR_SHARE = 0.05
_STEPS = 40  # of EM, to bring Newton's method near. That may take thrice as many,
_GAIN = 1e-12  # and stops when a step promises less.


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
    firsts = np.flatnonzero(np.diff(found.series, prepend=-1))
    is_outlier = sequence.outliers[::-1]  # the pass was backward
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
        own_mean, own_variance = centre + (mean - centre) / (1 - kept), width * kept / (1 - kept)
        starts = LogStarts(own_mean, own_variance + rounding, is_outlier)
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
    is_seen, is_outlier = ~sequence.are_exact, sequence.outliers
    given_all = LogStarts(mean[:, is_seen], variance[:, is_seen], is_outlier)
    return given_all, LogStarts(first_mean[:, is_seen], first_variance[:, is_seen], is_outlier)


def _stepped(jet: Floats) -> Any:
    """Each derivative becomes a set of its own, as a complex step."""
    return jet[0] + 1j * COMPLEX_STEP * jet[1:] if len(jet) > 1 else jet


def _log(x: Any) -> Any:
    """To first order in any imaginary part, which is far quicker."""
    return np.log(x.real) + 1j * x.imag / x.real if np.iscomplexobj(x) else np.log(x)


def profiled(found: InitialLikelihoods) -> tuple[float, Floats]:
    """The log-likelihood given the first counts, and its gradient, at the likeliest starts."""
    of_all, of_first = (_mixture(found, jet)[0] for jet in (found.of_all, found.of_first))
    total = found.constants + of_all - of_first
    return total[0], total[1:]


def estimated_starts(found: InitialLikelihoods, unknowns: Sequence[str]) -> TabulatedSize:
    """The likeliest distribution. It takes no account of doubt about the unknowns."""
    _, support, weights = _mixture(found, found.of_all)
    sizes = np.arange(support[0], support[-1] + 1)
    table = np.zeros((1 + len(unknowns), len(sizes)))
    table[0] = -np.inf
    table[0, support - sizes[0]] = np.log(weights / weights.sum())
    return TabulatedSize(tuple(unknowns), sizes, table)


def _mixture(found: InitialLikelihoods, log_jet: Floats) -> tuple[Floats, Integers, Floats]:
    """The greatest log-likelihood with its derivatives, the possible sizes, and their weights."""
    support, columns = np.unique(found.sizes, return_inverse=True)
    prior = _PRIOR_SHARE * vague_prior(support)
    likelihoods = np.zeros((found.series[-1] + 1, len(support)))
    # Products of smaller numbers would be subnormal, which is slow.
    likelihoods[found.series, columns] = each = np.exp(log_jet[0].clip(-200))
    totals = likelihoods @ (weights := _weights(likelihoods, prior))
    value = np.log(totals).sum() - weights.sum() + prior @ np.log(weights)
    # At their maximum, the weights' own change adds nothing to the gradient.
    posterior = each * weights[columns] / totals[found.series]
    return np.append(value, log_jet[1:] @ posterior), support, weights


def _weights(likelihoods: Floats, prior: Floats) -> Floats:
    """Maximise Σ log(L w) - Σ w + Σ prior log(w), by a primal-dual interior-point method."""
    alike = Counter(row.tobytes() for row in likelihoods)
    rows, repeats = np.array([*map(np.frombuffer, alike)]), np.array([*alike.values()])
    weights = prior
    for _ in range(_STEPS):
        weights = prior + weights * (repeats / (rows @ weights) @ rows)
    duals = prior / weights
    for _ in range(3 * _STEPS):
        totals = rows @ weights
        gradient = repeats / totals @ rows - 1 + prior / weights
        step = _solved(rows * (np.sqrt(repeats) / totals)[:, None], duals / weights, gradient)
        dual_step = (prior - duals * (weights + step)) / weights
        weights, duals = _inside(weights, step), _inside(duals, dual_step)
        if gradient @ step < _GAIN:
            break
    return weights


def _solved(rows: Floats, diagonal: Floats, target: Floats) -> Floats:
    """Solve (rowsᵀ rows + diagonal) x = target, by Woodbury's identity if the rows are few."""
    if len(rows) >= len(diagonal):
        return np.asarray(np.linalg.solve(rows.T @ rows + np.diag(diagonal), target), float)
    divided = rows / diagonal
    inner = np.linalg.solve(np.eye(len(rows)) + divided @ rows.T, divided @ target)
    return np.asarray(target / diagonal - inner @ divided)


def _inside(values: Floats, step: Floats) -> Floats:
    """Take as much of the step as leaves every value a twentieth of itself."""
    return np.asarray(values + step / max((-step / values).max() / 0.95, 1))
