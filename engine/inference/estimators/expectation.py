"""The E-step: the births, deaths and holding times expected between counts, by three techniques.

All rest on J[a, b], the sum over pairs i → j of ∫ P(i → a in s) P(b → j in t - s) ds / P(i → j).
The time at z is J[z, z], the births are birth(z) J[z, z + 1], the deaths death(z) J[z, z - 1].
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.complete import SufficientStatistics
from engine.markov.generator import transition_derivative, transition_matrix, uniformised_jet
from engine.markov.laplace import laplace_rule, resolvent
from engine.markov.truncation import rates_between
from engine.models import Model
from engine.observation.series import CountPairs

# (birth, death, a gap, the pairs with that gap) -> the three diagonals of J.
Technique = Callable[[Floats, Floats, float, CountPairs], tuple[Floats, Floats, Floats]]


def expected_statistics(
    model: Model, pairs: CountPairs, technique: Technique
) -> SufficientStatistics:
    """The expectation of the complete data's statistics, given the counts."""
    birth, death = rates_between(model, pairs)
    births, deaths, holding_times = totals = np.zeros((3, len(birth)))
    for gap, which in pairs.by_gap():
        with np.errstate(all="ignore"):
            below, on, above = technique(birth, death, gap, pairs.only(which))
        births[:-1] += birth[:-1] * above
        deaths[1:] += death[1:] * below
        holding_times += on
    return SufficientStatistics(np.arange(float(len(birth))), *totals.clip(0))


def _diagonals(forward: Any, backward: Any) -> Any:
    """The three diagonals of the sum of outer products over all axes but the first."""
    shifts = ((forward[1:], backward[:-1]), (forward, backward), (forward[:-1], backward[1:]))
    return tuple(np.einsum("zst,zst->z", *shifted).real for shifted in shifts)


def _by_integration(birth: Floats, death: Floats, gap: float, pairs: CountPairs) -> Any:
    """Apply Romberg's rule, on a grid finer than the time between events."""
    from scipy.integrate import romb

    count = 2 ** int(np.clip(np.ceil(np.log2(2 * (birth + death).max() * gap + 1)), 4, 10))
    [short], identity = uniformised_jet(birth[None], death[None], gap / count), np.eye(len(birth))
    short[short < 1e-100] = 0  # their products would be subnormal, and slow
    forward, backward = [identity[:, pairs.starts]], [identity[:, pairs.ends]]
    for _ in range(count):
        forward.append(short.T @ forward[-1])
        backward.append(short @ backward[-1])
    probabilities = forward[-1][pairs.ends, np.arange(len(pairs.ends))]
    weights = romb(np.eye(count + 1), gap / count)[:, None] / probabilities
    return _diagonals(np.stack(forward, axis=1) * weights, np.stack(backward[::-1], axis=1))


def _by_exponential(birth: Floats, death: Floats, gap: float, pairs: CountPairs) -> Any:
    """J is a derivative of the matrix exponential, so one call serves all pairs."""
    probabilities = transition_matrix(birth, death, gap)[pairs.starts, pairs.ends]
    direction = np.zeros((len(birth),) * 2)
    np.add.at(direction, (pairs.ends, pairs.starts), 1 / probabilities)
    integrals = transition_derivative(birth, death, gap, direction).T
    return tuple(np.diag(integrals, offset) for offset in (-1, 0, 1))


def _by_laplace(birth: Floats, death: Floats, gap: float, pairs: CountPairs) -> Any:
    """J is a convolution, so its transform is a product."""
    points, weights = laplace_rule(gap, (birth + death).max())
    forward = resolvent(birth, death, points, pairs.starts, rows=True)
    backward = resolvent(birth, death, points, pairs.ends, rows=False)
    probabilities = forward[pairs.ends, :, np.arange(len(pairs.ends))].real @ weights
    return _diagonals(forward * (weights[:, None] / probabilities), backward)


TECHNIQUES: dict[str, Technique] = {
    "matrix-exponential": _by_exponential,
    "integration": _by_integration,
    "laplace": _by_laplace,
}
