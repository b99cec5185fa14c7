"""The EM algorithm: three techniques for the E-step, and Jamshidian and Jennrich's accelerators.

The E-step rests on J[a, b], the sum over pairs i → j of ∫ P(i → a in s) P(b → j in t - s) ds /
P(i → j). The time at z is J[z, z], and the births and deaths are their rates times J[z, z ± 1].

An accelerator proposes a move from the plain step and the gradient, and learns from the move
that was made. A proposal that does worse than the plain step is replaced by that step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine import progress
from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.pairwise import CompleteLikelihood, SufficientStatistics
from popdesign.engine.inference.parameters.diagnostics import hessian
from popdesign.engine.inference.parameters.search import Optimum, best, search
from popdesign.engine.markov.generator import (
    transition_derivative,
    transition_matrix,
    uniformised_jet,
)
from popdesign.engine.markov.transitions import laplace_rule, resolvent
from popdesign.engine.markov.truncation import rates_between
from popdesign.engine.models import Model
from popdesign.engine.observation.series import CountPairs
from popdesign.engine.optimize import bfgs_correction

# (birth, death, a gap, the pairs with that gap) -> the three diagonals of J.
Technique = Callable[[Floats, Floats, float, CountPairs], tuple[Floats, Floats, Floats]]
_LONGEST_MOVE = 1.0  # in theta: longer ones overshoot
_FLAT_GRADIENT = 2e-5  # at which to stop


def _expected(model: Model, pairs: CountPairs, technique: Technique) -> SufficientStatistics:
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


class Iterate(NamedTuple):
    """A point, the likelihood's gradient, the plain EM step, and the function that it maximised."""

    theta: Floats
    gradient: Floats
    step: Floats
    surrogate: Likelihood


# An accelerator takes this iterate, the last one, and a matrix that it may update. At the start,
# and after a proposal has failed, there is no last iterate and the matrix is 0.
Accelerator = Callable[[Iterate, Iterate | None, Floats], Any]


def _plain(here: Iterate, _last: Iterate | None, _matrix: Floats) -> Any:
    return here.step


def _conjugate_gradient(here: Iterate, last: Iterate | None, _matrix: Floats) -> Any:
    """The EM step serves as a preconditioned gradient."""
    if last is None:
        return here.step
    move, change = here.theta - last.theta, here.gradient - last.gradient
    return here.step - (here.step @ change) / (move @ change) * move


def _broyden(here: Iterate, last: Iterate | None, inverse_jacobian: Floats) -> Any:
    """QN1 is Broyden's method for a zero of the EM step."""
    if last is None:
        np.fill_diagonal(inverse_jacobian, -1)
    else:
        move, image = here.theta - last.theta, inverse_jacobian @ (here.step - last.step)
        inverse_jacobian += np.outer(move - image, move @ inverse_jacobian) / (move @ image)
    return -inverse_jacobian @ here.step


def _bfgs(here: Iterate, last: Iterate | None, correction: Floats) -> Any:
    """QN2 is BFGS for the part of the inverse Hessian that the EM step lacks."""
    if last is not None:
        move, change = here.theta - last.theta, here.gradient - last.gradient
        if move @ change < 0:
            image = last.step - here.step + correction @ change
            correction += bfgs_correction(move, change, image, inverse=True)
    return here.step - correction @ here.gradient


def _lange(here: Iterate, last: Iterate | None, missing: Floats) -> Any:
    """Newton's method on the surrogate, with rank-one updates for the missing information."""
    complete = -hessian(here.surrogate, here.theta)
    if last is not None:
        move = last.theta - here.theta
        residual = last.gradient - here.surrogate(last.theta)[1] - missing @ move
        if abs(residual @ move) > 1e-8 * np.linalg.norm(residual) * np.linalg.norm(move):
            missing += np.outer(residual, residual) / (residual @ move)
    for fraction in (1, 0.99, 0.9, 0.5, 0):
        if np.linalg.eigvalsh(observed := complete - fraction * missing)[0] > 0:
            return np.linalg.solve(observed, here.gradient)
    return here.step


ACCELERATORS: dict[str, Accelerator] = {
    "qn2": _bfgs,
    "qn1": _broyden,
    "cg": _conjugate_gradient,
    "lange": _lange,
    "none": _plain,
}


def nearest_allowed(likelihood: Likelihood, point: Floats) -> Optimum:
    """The nearest theta that keeps the constraints, and its likelihood."""
    space = likelihood.space
    near = search(lambda y: (float((point - y) @ (y - point)), 2 * (point - y)), space, point).theta
    return Optimum(likelihood.value(near) if space.allows(near) else -np.inf, near)


def expectation_maximisation(
    likelihood: Likelihood,
    guess: Floats,
    technique: Technique,
    accelerator: Accelerator,
    max_iterations: int,
) -> Floats:
    """Iterate until the gradient vanishes, nothing is gained, or the iterations run out."""
    current, last = Optimum(likelihood.value(guess), guess), None
    uses_secant = accelerator not in (_plain, _broyden)
    for iteration in range(max_iterations):
        progress.report("iteration %d, log-likelihood %.6f", iteration + 1, current.value)
        here = _iterate(likelihood, current.theta, technique)
        plain = Optimum(likelihood.value(theta := here.theta + here.step), theta)
        if not plain.value > current.value or np.abs(here.gradient).max() < _FLAT_GRADIENT:
            break
        if last is None:
            matrix = np.zeros((len(guess),) * 2)
        with np.errstate(all="ignore"):
            move = np.nan_to_num(accelerator(here, last, matrix))
        proposed = _line_search(likelihood, here, move, uses_secant, plain.value)
        last = here if proposed or last is None else None
        current = best([plain, proposed or plain])
    return current.theta


def _iterate(likelihood: Likelihood, theta: Floats, technique: Technique) -> Iterate:
    space, data = likelihood.space, likelihood.data
    statistics = _expected(space.at(theta).constant.model, data.pairs, technique)
    surrogate = CompleteLikelihood(space, data, expected=statistics)
    step = search(surrogate, space, theta).theta - theta
    return Iterate(theta, surrogate(theta)[1], step, surrogate)


def _line_search(
    likelihood: Likelihood, here: Iterate, move: Floats, uses_secant: bool, to_beat: float
) -> Optimum | None:
    """Stretch the move by a secant step if asked. Then halve it until it is good, or give up."""
    space = likelihood.space
    move = move / max(np.abs(move).max() / _LONGEST_MOVE, 1)
    if uses_secant and move.any():
        before, after = here.gradient @ move, likelihood(space.clip(here.theta + move))[1] @ move
        stretch = before / (before - after) if after < before else 4.0
        move = move * min(stretch, _LONGEST_MOVE / np.abs(move).max())
    for halvings in range(6):
        theta = space.clip(here.theta + move / 2**halvings)
        if space.allows(theta) and (value := likelihood.value(theta)) >= to_beat:
            return Optimum(value, theta)
    return None
