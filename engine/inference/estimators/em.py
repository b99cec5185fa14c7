"""The EM algorithm, plain and with the four accelerators that Jamshidian and Jennrich compare.

An accelerator proposes a move from the plain step and the gradient, and learns from the move
that was made. A proposal that does worse than the plain step is replaced by that step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from engine import progress
from engine.arrays import Floats
from engine.inference.estimators.diagnostics import hessian
from engine.inference.estimators.expectation import Technique, expected_statistics
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.search import Optimum, best, search

# The longest move in theta, and the gradient at which to stop. Both were set by trial, trading
# iterations against overshooting and stopping short. tests/engine/test_fit.py checks every kind.
_LONGEST_MOVE = 1.0
_FLAT_GRADIENT = 2e-5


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
        if (curvature := move @ change) < 0:
            image = last.step - here.step + correction @ change
            cross = np.outer(image, move)
            update = (1 + change @ image / curvature) * np.outer(move, move) - cross - cross.T
            correction += update / curvature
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


def expectation_maximisation(
    likelihood: Likelihood,
    start: Floats,
    technique: Technique,
    accelerator: Accelerator,
    max_iterations: int,
) -> Floats:
    """Iterate until the gradient vanishes, nothing is gained, or the iterations run out."""
    current, last = Optimum(likelihood.value(start), start), None
    uses_secant = accelerator not in (_plain, _broyden)
    for iteration in range(max_iterations):
        progress.report("iteration %d, log-likelihood %.6f", iteration + 1, current.value)
        here = _iterate(likelihood, current.theta, technique)
        plain = Optimum(likelihood.value(theta := here.theta + here.step), theta)
        if not plain.value > current.value or np.abs(here.gradient).max() < _FLAT_GRADIENT:
            break
        if last is None:
            matrix = np.zeros((len(start),) * 2)
        with np.errstate(all="ignore"):
            move = np.nan_to_num(accelerator(here, last, matrix))
        proposed = _line_search(likelihood, here, move, uses_secant, plain.value)
        last = here if proposed or last is None else None
        current = best([plain, proposed or plain])
    return current.theta


def _iterate(likelihood: Likelihood, theta: Floats, technique: Technique) -> Iterate:
    space = likelihood.space
    statistics = expected_statistics(space.build(theta)[0], likelihood.pairs, technique)
    surrogate = replace(likelihood, transition="continuous", expected=statistics)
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
