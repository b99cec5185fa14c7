"""Pure birth by sampling sequences of counts, with the exact information of each next count.

Along a sequence, those informations add up to an unbiased estimate. Most of its variance follows
the population's size, so it is regressed on E[D | counts] at each count, whose means are known.
"""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.costs.pure_birth import path_seconds
from engine.information.base import Estimate, Experiment
from engine.information.pure_birth.exact import EXACT, informative
from engine.information.pure_birth.scaling import growth_times

# The error is this many standard errors.
_SIGMAS = 4
USUAL_RTOL, FINEST_RTOL = _SIGMAS * 1e-3, 1e-4
_BATCH, _MOST_NUMBERS = 2000, 20_000_000
# Of the tolerance, for the tails that each path leaves out.
_BIAS = 0.01
_FEWEST_BIRTHS = 0.01
_FAR_OUT = 6.0  # standard errors


def _births_seen(experiment: Experiment, scaled: Floats) -> float:
    return experiment.x0 * experiment.p * math.expm1(scaled[-1])


def _is_sampled(experiment: Experiment, scaled: Floats) -> bool:
    """Perfect counts need no sample, and one would miss births that are very rare."""
    return experiment.p < 1 and _births_seen(experiment, scaled) > _FEWEST_BIRTHS


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    _, scaled = growth_times(experiment, times)
    if not _is_sampled(experiment, scaled):
        return EXACT.seconds(experiment, times, rtol)
    births = _births_seen(experiment, scaled)
    paths = _BATCH * max(USUAL_RTOL / rtol, 1) + (_SIGMAS * 0.15 / rtol) ** 2 / (1 + births) ** 2
    return paths * path_seconds(informative(scaled), experiment.p, experiment.x0, _BIAS * rtol)


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """Paths are added until the error is within `rtol`, or there is room for no more."""
    from engine.information.pure_birth.tree import traversals as walks

    lam, scaled = growth_times(experiment, times)
    if not _is_sampled(experiment, scaled):
        return EXACT.evaluate(experiment, times, rtol)
    scaled = informative(scaled)
    study = walks.Study(scaled, np.zeros((len(scaled), 0)), experiment.p, experiment.x0)
    random, batches = np.random.default_rng(experiment.seed), list[tuple[Floats, Floats]]()
    wanted, most = 1 + len(scaled) // 100, _MOST_NUMBERS // (_BATCH * len(scaled))
    while len(batches) < wanted:
        more = range(wanted - len(batches))
        batches += [walks.sampled(study, _BIAS * rtol, _BATCH, random) for _ in more]
        value, deviation = _regressed(*map(np.concatenate, zip(*batches, strict=True)))
        error = _SIGMAS * deviation + study.tolerance(_BIAS * rtol)
        if (excess := error / (rtol * value)) > 1:
            wanted = min(math.ceil(wanted * min(1.1 * excess**2, 8)), most)
    return Estimate.scalar(value / lam**2, error / lam**2)


def _regressed(totals: Floats, controls: Floats) -> tuple[float, float]:
    """The mean of `totals` where the controls are at their means of 0, and its standard error."""
    paths, means = len(totals), controls.mean(axis=0)
    mixes, lengths, directions = np.linalg.svd(controls - means, full_matrices=False)
    # A mix whose sample mean is far out lacks rare paths, and would be extrapolated wildly.
    offsets = directions @ means
    usable = (np.abs(offsets) * paths < _FAR_OUT * lengths) & (lengths > 1e-9)
    mixes, offsets = mixes[:, usable], offsets[usable] / lengths[usable]
    weights = 1 / paths - mixes @ offsets
    value, residuals = weights @ totals, totals - totals.mean() - mixes @ (totals @ mixes)
    scatter = np.linalg.norm(weights * residuals)
    # A kind of path too rare to have been drawn leaves no scatter, yet moves the mean.
    return value, math.hypot(scatter, value / paths)


MONTE_CARLO = replace(
    EXACT, name="monte-carlo", seconds=_seconds, evaluate=_evaluate, is_random=True
)
