"""The exact information of the partly observed pure birth process.

Perfect counts have a closed form. For others, `filtering` gives the distribution of each count
given those before it, and `tree` sums their information over the sequences of counts. This module
chooses between the two traversals of that tree. See docs/method.md.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind
from engine.costs.pure_birth import (
    CLOSED_FORM_SECONDS,
    DEEPEST_TREE,
    merged_seconds,
    pruned_nodes,
    pruned_seconds,
)
from engine.errors import TooCostlyError
from engine.information.base import Differentiated, Estimate, Experiment, Method, one_by_one
from engine.information.merging.levels import FINEST_RTOL, cheaper_traversal, usual_nodes
from engine.information.pure_birth.perfect import perfect_jet
from engine.information.pure_birth.scaling import ScaledProblem, scale, unscale

# Up to the first number of counts the tree is always pruned. From the second it is merged if rtol
# allows, because a deep pruned tree can cost a thousand times its estimate. Both were set by trial.
ALWAYS_PRUNED, PREFER_MERGED = 4, 7
# Below this tolerance merging often needs a second attempt, so it must promise this gain.
_FINE_RTOL, _MERGING_PENALTY = 1e-5, 3
# The gradient is unreliable at gaps below this share of the study, if nodes are merged or p is this
# near 1. Both were set by trial, and the tests of gradients at ties check them.
_NEARLY_TIED, NEARLY_PERFECT = 1e-3, 1 - 1e-5
_ROUGH_GRADIENT = (
    "with so many counts, or p so near 1, the derivatives in times that are tied or 0 are only "
    "rough. Their sum over a tie is sound."
)


def choose_traversal(problem: ScaledProblem, rtol: float) -> tuple[float, bool]:
    """Return the estimated seconds, and whether to merge nodes, for positive times."""
    times, p, x0, _ = problem
    pruned = pruned_seconds(times, p, x0, rtol, problem.tolerance(rtol))
    if len(times) <= ALWAYS_PRUNED:
        return pruned, False
    if len(times) >= PREFER_MERGED and rtol >= FINEST_RTOL:
        pruned = math.inf
    merged = merged_seconds(times, p, x0, rtol, usual_nodes(len(times), rtol))
    penalty = _MERGING_PENALTY if rtol < _FINE_RTOL else 1
    merges = len(times) > DEEPEST_TREE or cheaper_traversal(pruned, penalty * merged, rtol)[1]
    return merged if merges else pruned, merges


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    problem = scale(experiment, times)
    if problem.p == 1 or problem.sees_nothing:
        return CLOSED_FORM_SECONDS
    return choose_traversal(problem.informative(), rtol)[0]


def _evaluate(
    experiment: Experiment, times: Floats, rtol: float, most_seconds: float = math.inf
) -> Estimate:
    jet, error = scaled_jet(scale(experiment, times), rtol, most_seconds)
    return unscale(experiment, jet[0], error)


def _gradient(
    experiment: Experiment, times: Floats, rtol: float, directions: Floats
) -> Differentiated:
    problem, lam = scale(experiment, times, directions), experiment.model.lam
    jet = scaled_jet(problem, rtol)[0]
    is_rough = directions.size and 0 < problem.p < 1 and _has_rough_gradient(problem, rtol)
    cautions = (Caution(CautionKind.ROUGH_GRADIENT, _ROUGH_GRADIENT),) if is_rough else ()
    return Differentiated(jet[None, :1] / lam**2, lambda w: jet[1:] * (w.item() / lam), cautions)


def scaled_jet(
    problem: ScaledProblem, rtol: float, most_seconds: float = math.inf
) -> tuple[Floats, float]:
    """Return the information followed by its derivatives, and the error of the first."""
    times, p, x0, directions = problem
    if p == 1:
        jet, error = perfect_jet(times, x0, directions)
        return jet, float(error)
    if p == 0 or (times[-1] == 0 and not directions.size):
        return np.zeros(1 + directions.shape[1]), 0.0
    return _traverse(problem, rtol, most_seconds)


def _traverse(problem: ScaledProblem, rtol: float, most_seconds: float) -> tuple[Floats, float]:
    times, p, x0, _ = problem
    try:
        if _merges(problem, rtol):
            return _traversal(True)(problem, rtol)
        nodes = math.inf
        if most_seconds < math.inf:
            nodes = pruned_nodes(*problem.informative()[:3], rtol, most_seconds)
        return _traversal(False)(problem, rtol, nodes)
    except MemoryError:
        raise TooCostlyError(
            f"with p = {p:g} and x0 = {x0}, these {len(times)} counts would need more memory than "
            "the limit allows. Use fewer repeated times, or method 'diffusion'."
        ) from None


@functools.cache
def _traversal(merges: bool) -> Callable[..., tuple[Floats, float]]:
    """Importing a traversal imports numba, which a closed form need not wait for."""
    if merges:
        from engine.information.pure_birth.tree.merged import sum_merged

        return sum_merged
    from engine.information.pure_birth.tree.pruned import sum_pruned

    return sum_pruned


def _has_rough_gradient(problem: ScaledProblem, rtol: float) -> bool:
    times, p, _, _ = problem
    if p < NEARLY_PERFECT and len(times) <= ALWAYS_PRUNED:
        return False
    is_tied = np.diff(times, prepend=0.0).min() < _NEARLY_TIED * times[-1]
    return is_tied and (p >= NEARLY_PERFECT or _merges(problem, rtol))


def _merges(problem: ScaledProblem, rtol: float) -> bool:
    if len(problem.times) <= ALWAYS_PRUNED:
        return False
    problem = problem.after_start() if problem.directions.size else problem.informative()
    return len(problem.times) > ALWAYS_PRUNED and choose_traversal(problem, rtol)[1]


def exact_within(seconds: float) -> Method:
    """`EXACT`, but a pruned tree is given up after about so long, with an infinite error.

    The nodes are counted in place of the time, so that the result is the same on any machine.
    """
    return replace(EXACT, evaluate=functools.partial(_evaluate, most_seconds=seconds))


EXACT = Method("exact", _seconds, _evaluate, one_by_one(lambda *a: _evaluate(*a).matrix), _gradient)
