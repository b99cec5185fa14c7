"""The EM algorithm, plain and with the four accelerators that Jamshidian and Jennrich compare.

An accelerator proposes a move from the plain step and the gradient, and learns from the move
that was made. A proposal that does worse than the plain step is replaced by that step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.estimators.diagnostics import hessian
from engine.inference.estimators.expectation import Technique, expected_statistics
from engine.inference.likelihoods.complete import complete_likelihood
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.search import Optimum, best, search
from engine.optimize import Objective

# The longest move in theta, and the gradient at which to stop. Both were set by trial, trading
# iterations against overshooting and stopping short. tests/engine/test_fit.py checks every kind.
_LONGEST_MOVE = 1.0
_FLAT_GRADIENT = 2e-5


class Iterate(NamedTuple):
    """A point, the likelihood's gradient, the plain EM step, and the function that it maximised."""

    theta: Floats
    gradient: Floats
    step: Floats
    surrogate: Objective


class Plain:
    """No acceleration."""

    uses_secant = False

    def __init__(self, size: int) -> None:
        self.memory = np.zeros((size, size))

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """The move to try. `last` is None at the start, and after a proposal has failed."""
        return here.step


class ConjugateGradient(Plain):
    """The EM step serves as a preconditioned gradient."""

    uses_secant = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """Propose a move that is conjugate to the last."""
        if last is None:
            return here.step
        move, change = here.theta - last.theta, here.gradient - last.gradient
        conjugate: Floats = here.step - (here.step @ change) / (move @ change) * move
        return conjugate


class Broyden(Plain):
    """QN1: Broyden's method for a zero of the EM step."""

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """Update `memory`, the inverse Jacobian of the step, and propose Newton's move."""
        if last is None:
            self.memory = -np.eye(len(here.theta))
        else:
            move, image = here.theta - last.theta, self.memory @ (here.step - last.step)
            self.memory = self.memory + np.outer(move - image, move @ self.memory) / (move @ image)
        return -self.memory @ here.step


class Bfgs(Plain):
    """QN2: BFGS for the part of the inverse Hessian that the EM step lacks."""

    uses_secant = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """Update `memory`, which is that part, and correct the EM step by it."""
        if last is None:
            self.memory[:] = 0
            return here.step
        move, change = here.theta - last.theta, here.gradient - last.gradient
        if (curvature := move @ change) < 0:
            image = last.step - here.step + self.memory @ change
            cross = np.outer(image, move)
            update = (1 + change @ image / curvature) * np.outer(move, move) - cross - cross.T
            self.memory += update / curvature
        return here.step - self.memory @ here.gradient


class Lange(Plain):
    """Newton's method on the surrogate, with rank-one updates for the missing information."""

    uses_secant = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """Update `memory`, the missing information, and propose Newton's move."""
        complete = -hessian(here.surrogate, here.theta)
        if last is None:
            self.memory[:] = 0
        else:
            move = last.theta - here.theta
            residual = last.gradient - here.surrogate(last.theta)[1] - self.memory @ move
            if abs(residual @ move) > 1e-8 * np.linalg.norm(residual) * np.linalg.norm(move):
                self.memory += np.outer(residual, residual) / (residual @ move)
        for fraction in (1, 0.99, 0.9, 0.5, 0):
            if np.linalg.eigvalsh(observed := complete - fraction * self.memory)[0] > 0:
                return np.linalg.solve(observed, here.gradient).astype(float)
        return here.step


ACCELERATORS: dict[str, Callable[[int], Plain]] = {
    "qn2": Bfgs,
    "qn1": Broyden,
    "cg": ConjugateGradient,
    "lange": Lange,
    "none": Plain,
}


def expectation_maximisation(
    likelihood: Likelihood,
    start: Floats,
    technique: Technique,
    accelerator: Plain,
    max_iterations: int,
) -> Floats:
    """Iterate until the gradient vanishes, nothing is gained, or the iterations run out."""
    current, last = Optimum(likelihood.value(start), start), None
    for _ in range(max_iterations):
        here = _iterate(likelihood, current.theta, technique)
        plain = Optimum(likelihood.value(theta := here.theta + here.step), theta)
        if not plain.value > current.value or np.abs(here.gradient).max() < _FLAT_GRADIENT:
            break
        with np.errstate(all="ignore"):
            move = np.nan_to_num(accelerator.propose(here, last))
        proposed = _line_search(likelihood, here, move, accelerator.uses_secant, plain.value)
        last = here if proposed or last is None else None
        current = best([plain, proposed or plain])
    return current.theta


def _iterate(likelihood: Likelihood, theta: Floats, technique: Technique) -> Iterate:
    space = likelihood.space
    statistics = expected_statistics(space.build(theta)[0], likelihood.pairs, technique)

    def surrogate(y: Floats) -> tuple[float, Floats]:
        try:
            value, gradient = complete_likelihood(space.build(y)[0], statistics, space.names)
        except InputError:
            return -np.inf, 0 * y
        return value, gradient * np.exp(y)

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
