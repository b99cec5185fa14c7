"""The exact information of small problems, in bulk or for a search, with little Python.

A small problem has a closed form, or so few counts of so few individuals that its tree is always
pruned within milliseconds. So it needs no estimate of its cost, and no choice of a method.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from engine.arrays import Floats
from engine.information.base import Experiment
from engine.information.pure_birth.exact import ALWAYS_PRUNED, NEARLY_PERFECT
from engine.information.pure_birth.perfect import perfect_jet
from engine.information.pure_birth.scaling import LEAST_SCALE, MOST_GROWTH, RATES

# These bound lam × t and x0 for a tree. A test checks that the limits on cost are then far away.
_MOST_TREE_GROWTH, _MOST_FOUNDERS = 10.0, 100_000


class Found(NamedTuple):
    """For each problem, the information in lam, its error, and any derivatives in the times."""

    values: Floats
    errors: Floats
    gradients: Floats


def are_small(lam: Any, last: Any, p: Any, x0: Any, n: int, gradient: bool = False) -> Any:
    """Say which problems of n counts are valid and small. The numbers may be arrays."""
    growth = lam * last
    is_valid = (lam >= RATES[0]) & (lam <= RATES[1]) & (x0 >= 1) & (x0 % 1 == 0)
    is_valid &= ((growth >= LEAST_SCALE) | (last == 0)) & (growth <= MOST_GROWTH)
    is_tree = (p >= LEAST_SCALE) & (p < (NEARLY_PERFECT if gradient else 1)) & (n <= ALWAYS_PRUNED)
    is_tree &= (growth <= _MOST_TREE_GROWTH) & (x0 <= _MOST_FOUNDERS)
    return is_valid & (is_tree | (p == 0) | (p == 1))


class SmallProblem(NamedTuple):
    """An experiment whose schedules are all small trees, so a search need check none of them."""

    lam: float
    p: float
    x0: int

    @classmethod
    def of(cls, experiment: Experiment, n: int, t_max: float) -> Self | None:
        """None unless n imperfect counts up to t_max are small, and are judged on lam alone."""
        is_plain = experiment.is_pure_birth and not (experiment.earlier or experiment.interest)
        if not (is_plain and 0 < experiment.p < 1):
            return None
        lam, p, x0 = experiment.model.lam, experiment.p, experiment.x0
        return cls(lam, p, x0) if are_small(lam, t_max, p, x0, n, gradient=True) else None

    def log_information(
        self, times: Floats, directions: Floats, rtol: float
    ) -> tuple[float, Floats]:
        """The log of the information in lam, and its derivative along each direction."""
        lam, p, x0 = self
        row = [p, x0, *[lam * time for time in times.tolist()]]
        found = _pruned_rows()(np.array([row]), directions, rtol)
        if not (value := found.item(1)) > 0:
            return -math.inf, np.zeros(directions.shape[1])
        return math.log(value / lam**2), found[0, 2:] * (lam / value)


def small_information(
    lam: Floats, times: Floats, p: Floats, x0: Floats, rtol: float, gradient: bool = False
) -> Found:
    """Compute it for problems that `are_small`, each with a row of sorted times."""
    count, n = times.shape
    problems, directions = np.empty((count, 2 + n)), np.eye(n) if gradient else np.empty((n, 0))
    problems[:, 0], problems[:, 1], problems[:, 2:] = p, x0, lam[:, None] * times
    is_perfect = p == 1
    if is_perfect.any():
        found = np.empty((count, 2 + directions.shape[1]))
        jets, errors = perfect_jet(problems[is_perfect, 2:], x0[is_perfect], directions)
        found[is_perfect] = np.column_stack([errors, jets])
        if not is_perfect.all():
            found[~is_perfect] = _pruned_rows()(problems[~is_perfect], directions, rtol)
    else:
        found = _pruned_rows()(problems, directions, rtol)
    square = lam * lam
    return Found(found[:, 1] / square, found[:, 0] / square, found[:, 2:] / lam[:, None])


@functools.cache
def _pruned_rows() -> Callable[[Floats, Floats, float], Floats]:
    # Perfect counts need no kernel, and so need not wait for numba.
    from engine.information.pure_birth.tree.pruned import sum_pruned_rows

    return sum_pruned_rows
