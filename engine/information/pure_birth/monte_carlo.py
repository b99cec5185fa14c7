"""The information of pure birth by Monte Carlo, over random sequences of counts.

Along a sequence, the exact information of each count given those before it adds up to an unbiased
estimate. Most of its variance follows the size of the population. So the filtering means
E[D | counts], whose expectations are known, serve as control variates.
"""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.costs.pure_birth import sampled_seconds
from engine.information.base import Estimate, Experiment
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.scaling import ScaledProblem, scale, unscale

# These are choices of policy. The error is four standard errors, the usual standard error is 0.1%,
# and a finer rtol than FINEST_RTOL would need too many paths.
_SIGMAS = 4
USUAL_RTOL, FINEST_RTOL = _SIGMAS * 1e-3, 1e-4
# Paths are drawn in batches, until their control variates would take 160 MB.
_BATCH, _MOST_NUMBERS = 2000, 20_000_000
# The rest were set by trial, and benchmarks/accuracy.py checks them.
# This share of the tolerance is for the tails that each path leaves out.
_BIAS_SHARE = 0.01
# A path must expect to see this many births, or a sample would miss them.
_FEWEST_BIRTHS = 0.01
# A control variate is dropped if its sample mean is this many standard errors from the true one.
_MOST_Z_SCORE = 6.0
# A further round aims this much above the paths that seem needed, but grows no more than eightfold.
_SPARE, _MOST_GROWTH = 1.1, 8


def _is_sampled(problem: ScaledProblem) -> bool:
    """Perfect counts need no sample, and a sample would miss births that are very rare."""
    times, p, x0, _ = problem
    return p < 1 and x0 * p * math.expm1(times[-1]) > _FEWEST_BIRTHS


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    if not _is_sampled(problem := scale(experiment, times)):
        return EXACT.seconds(experiment, times, rtol)
    times, p, x0, _ = problem.informative()
    fewest_paths = _BATCH * max(USUAL_RTOL / rtol, 1)
    return sampled_seconds(times, p, x0, _BIAS_SHARE * rtol, fewest_paths, rtol / _SIGMAS)


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """Add paths until the error is within `rtol`, or there is room for no more."""
    from engine.information.pure_birth.tree.frontier import sample

    if not _is_sampled(problem := scale(experiment, times)):
        return EXACT.evaluate(experiment, times, rtol)
    problem = problem.informative()
    n, bias = len(problem.times), problem.tolerance(_BIAS_SHARE * rtol)
    random, batches = np.random.default_rng(experiment.seed), list[tuple[Floats, Floats]]()
    # Each count adds a control variate, so many counts start with more paths.
    wanted, most = 1 + n // 100, _MOST_NUMBERS // (_BATCH * n)
    while len(batches) < wanted:
        batches += [sample(problem, bias, _BATCH, random) for _ in range(len(batches), wanted)]
        value, standard_error = _controlled_mean(*map(np.concatenate, zip(*batches, strict=True)))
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


MONTE_CARLO = replace(
    EXACT, name="monte-carlo", seconds=_seconds, evaluate=_evaluate, is_random=True
)
