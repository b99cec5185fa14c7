"""The exact information of the partly observed pure birth process.

Perfect counts have a closed form, Eq. (5) of Eshragh, Skerritt, Salvy and McCallum: with times in
units of 1/lam, each gap x that starts at t adds e^t x^2 / (1 - e^-x). For other counts, `filtering`
gives the distribution of each given those before it, and `tree` sums their information over the
sequences of counts. This module chooses between the two traversals of that tree.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.information.merging.levels import FINEST_RTOL, cheaper_traversal, usual_nodes
from popdesign.engine.information.pure_birth import costs
from popdesign.engine.information.pure_birth.scaling import ScaledProblem

ALWAYS_PRUNED = 4  # counts, up to which merging never pays
PREFER_MERGED = 7  # counts, from which a pruned tree can cost a thousand times its estimate
_FINE_RTOL = 1e-5  # below this, merging often needs a second attempt
_MERGING_PENALTY = 3  # so it must then promise this gain
NEARLY_PERFECT = 1 - 1e-5  # above this p, as with merged nodes, the gradient is rough at a tie
_NEARLY_TIED = 1e-3  # the share of the study below which a gap counts as one


def choose_traversal(problem: ScaledProblem, rtol: float) -> tuple[float, bool]:
    """Return the estimated seconds, and whether to merge nodes, for positive times."""
    times, p, x0, _ = problem
    pruned = costs.pruned_seconds(times, p, x0, rtol, problem.tolerance(rtol))
    if len(times) <= ALWAYS_PRUNED:
        return pruned, False
    if len(times) >= PREFER_MERGED and rtol >= FINEST_RTOL:
        pruned = math.inf
    merged = costs.merged_seconds(times, p, x0, rtol, usual_nodes(len(times), rtol))
    penalty = _MERGING_PENALTY if rtol < _FINE_RTOL else 1
    merges = len(times) > costs.DEEPEST_TREE or cheaper_traversal(pruned, penalty * merged, rtol)[1]
    return merged if merges else pruned, merges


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
    try:
        if _merges(problem, rtol):
            return _traversal(True)(problem, rtol)
        nodes = math.inf
        if most_seconds < math.inf:
            nodes = costs.pruned_nodes(*problem.informative()[:3], rtol, most_seconds)
        return _traversal(False)(problem, rtol, nodes)
    except MemoryError:
        raise TooCostlyError(
            f"with p = {p:g} and x0 = {x0}, these {len(times)} counts would need more memory than "
            "the limit allows. Use fewer repeated times, or method 'diffusion'."
        ) from None


def small_rows(problems: Floats, directions: Floats, rtol: float) -> Floats:
    """From rows of p, x0 and the scaled times, return rows of the error and the jet."""
    if not (is_perfect := problems[:, 0] == 1).any():
        return pruned_rows()(problems, directions, rtol)
    found = np.empty((len(problems), 2 + directions.shape[1]))
    jets, errors = perfect_jet(problems[is_perfect, 2:], problems[is_perfect, 1], directions)
    found[is_perfect] = np.column_stack([errors, jets])
    if not is_perfect.all():
        found[~is_perfect] = pruned_rows()(problems[~is_perfect], directions, rtol)
    return found


@functools.cache
def pruned_rows() -> Callable[[Floats, Floats, float], Floats]:
    """The kernel of `small_rows`. It imports numba, which a closed form need not wait for."""
    from popdesign.engine.information.pure_birth.tree.pruned import sum_pruned_rows

    return sum_pruned_rows


@functools.cache
def _traversal(merges: bool) -> Callable[..., tuple[Floats, float]]:
    if merges:
        from popdesign.engine.information.pure_birth.tree.merged import sum_merged

        return sum_merged
    from popdesign.engine.information.pure_birth.tree.pruned import sum_pruned

    return sum_pruned


def has_rough_gradient(problem: ScaledProblem, rtol: float) -> bool:
    """Whether the derivatives in tied times are unreliable."""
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


def perfect_jet(times: Floats, x0: Any, directions: Floats) -> tuple[Floats, Floats]:
    """Return the information in log(lam) followed by its derivatives, and its rounding error.

    Each schedule lies along the last axis, and x0 may have a value for each.
    """
    earlier = np.zeros_like(times)
    earlier[..., 1:] = times[..., :-1]
    gaps, sizes = times - earlier, np.exp(earlier)
    ratio, jet = gap_ratio(gaps), np.empty((*times.shape[:-1], 1 + directions.shape[1]))
    terms = sizes * (gaps * ratio)
    jet[..., 0] = value = x0 * terms.sum(axis=-1)
    if directions.size:
        gradient = sizes * ratio * (2 - ratio * np.exp(-gaps))
        gradient[..., :-1] += (terms - gradient)[..., 1:]
        jet[..., 1:] = np.expand_dims(x0, -1) * (gradient @ directions)
    return jet, 1e-15 * (times.shape[-1] + times[..., -1]) * value


def most_information(last: float, distinct: int) -> float:
    """Bound one founder's information in log(lam), from any counts at so many distinct times.

    No counts tell more than perfect ones. Those lose r(x) w^3 over a gap x, compared with watching
    all the time, where w is the gain in e^(t/3) and r is a falling function. The w have a fixed
    sum, so by Jensen's inequality k gaps lose at least 1 / k^2 of what a single gap does.
    """
    watched, single = math.expm1(last), last * last / -math.expm1(-last)
    return single / distinct**2 + watched * (1 - 1 / distinct**2)


def gap_ratio(gaps: Floats) -> Floats:
    """Return x / (1 - e^-x), the rate at which one individual gives information over a gap x."""
    ratio: Floats = np.divide(gaps, -np.expm1(-gaps), out=np.ones_like(gaps), where=gaps != 0)
    return ratio
