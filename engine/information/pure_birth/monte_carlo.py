"""The information of pure birth by Monte Carlo, over random sequences of counts.

Along a sequence, the exact information of each count given those before it adds up to an unbiased
estimate. Most of its variance follows the size of the population. So the filtering means
E[D | counts], whose expectations are known, serve as control variates.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.information.base import Estimate, Experiment
from popdesign.engine.information.method import Choice, Cost
from popdesign.engine.information.pure_birth.costs import sampled_seconds
from popdesign.engine.information.pure_birth.method import PureBirthExact, PureBirthMethod
from popdesign.engine.information.pure_birth.scaling import ScaledProblem, scale, unscale

_SIGMAS = 4  # the error is so many standard errors
USUAL_RTOL = _SIGMAS * 1e-3  # which are then 0.1% each
_FINEST_RTOL = 1e-4  # a finer one would need too many paths
_BATCH = 2000  # paths that are drawn at a time
_MOST_NUMBERS = 20_000_000  # until their control variates would take 160 MB
_BIAS_SHARE = 0.01  # of the tolerance, for the tails that each path leaves out
_FEWEST_BIRTHS = 0.01  # a path must expect to see so many, or a sample would miss them
_MOST_Z_SCORE = 6.0  # a control variate is dropped if its sample mean is so far from the true one
_SPARE = 1.1  # a further round aims this much above the paths that seem needed
_MOST_GROWTH = 8  # but multiplies them by no more than this


def _is_sampled(problem: ScaledProblem) -> bool:
    """Perfect counts need no sample, and a sample would miss births that are very rare."""
    times, p, x0, _ = problem
    return p < 1 and x0 * p * math.expm1(times[-1]) > _FEWEST_BIRTHS


class MonteCarlo(PureBirthMethod):
    """Only the value that is reported is sampled. A search needs smooth ones."""

    name = "monte-carlo"
    is_random = True

    def for_search(self) -> PureBirthExact:
        return PureBirthExact()

    def affordable(
        self, experiment: Experiment, times: Floats, rtol: float, is_auto: bool, is_search: bool
    ) -> Choice:
        is_usual = is_auto or rtol < _FINEST_RTOL
        return self.costed(experiment, times, max(rtol, USUAL_RTOL) if is_usual else rtol)

    def search_rtol(self, cost: Cost, n: int, rtol: float, asked: float, scenarios: int) -> float:
        return self._quick_rtol(cost, rtol, 0.0)

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        if not _is_sampled(problem := scale(experiment, times)):
            return self.for_search().seconds(experiment, times, rtol)
        times, p, x0, _ = problem.informative()
        fewest_paths = _BATCH * max(USUAL_RTOL / rtol, 1)
        return sampled_seconds(times, p, x0, _BIAS_SHARE * rtol, fewest_paths, rtol / _SIGMAS)

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        """Add paths until the error is within `rtol`, or there is room for no more."""
        from popdesign.engine.information.pure_birth.tree.frontier import sample

        if not _is_sampled(problem := scale(experiment, times)):
            return self.for_search().evaluate(experiment, times, rtol)
        problem = problem.informative()
        n, bias = len(problem.times), problem.tolerance(_BIAS_SHARE * rtol)
        random, batches = np.random.default_rng(experiment.seed), list[tuple[Floats, Floats]]()
        # Each count adds a control variate, so many counts start with more paths.
        wanted, most = 1 + n // 100, _MOST_NUMBERS // (_BATCH * n)
        while len(batches) < wanted:
            batches += [sample(problem, bias, _BATCH, random) for _ in range(len(batches), wanted)]
            totals, controls = map(np.concatenate, zip(*batches, strict=True))
            value, standard_error = _controlled_mean(totals, controls)
            error = _SIGMAS * standard_error + bias
            if (excess := error / (rtol * value)) > 1:
                wanted = min(math.ceil(wanted * min(_SPARE * excess**2, _MOST_GROWTH)), most)
        return unscale(experiment, value, error)


def _controlled_mean(totals: Floats, controls: Floats) -> tuple[float, float]:
    """Regress `totals` on controls of mean 0, and return the intercept and its standard error."""
    paths, means = len(totals), controls.mean(axis=0)
    basis, singular_values, axes = np.linalg.svd(controls - means, full_matrices=False)
    # A principal component whose sample mean is far out lacks rare paths, and would mislead.
    offsets = axes @ means
    usable = (np.abs(offsets) * paths < _MOST_Z_SCORE * singular_values) & (singular_values > 1e-9)
    basis, offsets = basis[:, usable], offsets[usable] / singular_values[usable]
    weights = 1 / paths - basis @ offsets
    value, residuals = weights @ totals, totals - totals.mean() - basis @ (totals @ basis)
    # A kind of path too rare to have been drawn leaves no residual, yet moves the mean.
    return value, math.hypot(np.linalg.norm(weights * residuals), value / paths)
