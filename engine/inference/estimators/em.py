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
from engine.inference.parameters.search import Objective, maximise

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

    searches = False

    def __init__(self, size: int) -> None:
        self.memory = np.zeros((size, size))

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """The move to try. `last` is None at the start, and after a proposal has failed."""
        return here.step


class ConjugateGradient(Plain):
    """The EM step serves as a preconditioned gradient."""

    searches = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """Conjugate to the last move."""
        if last is None:
            return here.step
        move, change = here.theta - last.theta, here.gradient - last.gradient
        conjugate: Floats = here.step - (here.step @ change) / (move @ change) * move
        return conjugate


class Broyden(Plain):
    """QN1: Broyden's method for a zero of the EM step."""

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """`memory` is the inverse Jacobian of the step."""
        if last is None:
            self.memory = -np.eye(len(here.theta))
        else:
            move, image = here.theta - last.theta, self.memory @ (here.step - last.step)
            self.memory = self.memory + np.outer(move - image, move @ self.memory) / (move @ image)
        return -self.memory @ here.step


class Bfgs(Plain):
    """QN2: BFGS for the part of the inverse Hessian that the EM step lacks."""

    searches = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """`memory` is that part."""
        if last is None:
            self.memory = 0 * np.nan_to_num(self.memory)
        elif (
            bend := (move := here.theta - last.theta) @ (change := here.gradient - last.gradient)
        ) < 0:
            image = last.step - here.step + self.memory @ change
            cross = np.outer(image, move)
            self.memory += (
                (1 + change @ image / bend) * np.outer(move, move) - cross - cross.T
            ) / bend
        return here.step - self.memory @ here.gradient


class Lange(Plain):
    """Newton's method on the surrogate, with rank-one updates for the missing information."""

    searches = True

    def propose(self, here: Iterate, last: Iterate | None) -> Floats:
        """`memory` is the missing information."""
        complete = -hessian(here.surrogate, here.theta)
        if last is None:
            self.memory = 0 * np.nan_to_num(self.memory)
        else:
            move = last.theta - here.theta
            miss = last.gradient - here.surrogate(last.theta)[1] - self.memory @ move
            if abs(miss @ move) > 1e-8 * np.linalg.norm(miss) * np.linalg.norm(move):
                self.memory += np.outer(miss, miss) / (miss @ move)
        for share in (1, 0.99, 0.9, 0.5, 0):
            if np.linalg.eigvalsh(observed := complete - share * self.memory)[0] > 0:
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
    likelihood: Likelihood, start: Floats, technique: Technique, accelerator: Plain, most: int
) -> Floats:
    """Iterate until the gradient vanishes, nothing is gained, or `most` iterations are over."""
    theta, last, value = start, None, likelihood.value(start)
    for _ in range(most):
        here = _iterate(likelihood, theta, technique)
        plain = (likelihood.value(theta + here.step), theta + here.step)
        if not plain[0] > value or np.abs(here.gradient).max() < _FLAT_GRADIENT:
            break
        with np.errstate(all="ignore"):
            move = np.nan_to_num(accelerator.propose(here, last))
        proposed = _along(likelihood, here, move, accelerator.searches, plain[0])
        last = here if proposed[0] >= plain[0] or last is None else None
        value, theta = max(plain, proposed, key=lambda pair: pair[0])
    return theta


def _iterate(likelihood: Likelihood, theta: Floats, technique: Technique) -> Iterate:
    space = likelihood.space
    statistics = expected_statistics(space.build(theta)[0], likelihood.pairs, technique)

    def surrogate(y: Floats) -> tuple[float, Floats]:
        try:
            value, gradient = complete_likelihood(space.build(y)[0], statistics, space.names)
        except InputError:
            return -np.inf, 0 * y
        return value, gradient * np.exp(y)

    return Iterate(
        theta, surrogate(theta)[1], maximise(surrogate, space, theta)[1] - theta, surrogate
    )


def _along(
    likelihood: Likelihood, here: Iterate, move: Floats, searches: bool, to_beat: float
) -> tuple[float, Floats]:
    """The move, stretched by a secant step on the slope if asked, then halved until it is good."""
    space = likelihood.space
    move = move / max(np.abs(move).max() / _LONGEST_MOVE, 1)
    if searches and move.any():
        slope, later = (
            here.gradient @ move,
            likelihood((here.theta + move).clip(space.low, space.high))[1] @ move,
        )
        stretch = slope / (slope - later) if later < slope else 4.0
        move = move * min(stretch, _LONGEST_MOVE / np.abs(move).max())
    for halvings in range(6):
        theta = (here.theta + move / 2**halvings).clip(space.low, space.high)
        if space.allows(theta) and (value := likelihood.value(theta)) >= to_beat:
            return value, theta
    return -np.inf, here.theta
