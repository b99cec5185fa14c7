"""Criteria: what makes one information matrix better than another."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats


@dataclass(frozen=True)
class Criterion:
    """A function of the matrix's eigenvalues.

    `value` is what is reported. `score` is the same thing as a size to be maximised, which
    doubles when the matrix does, so that a ratio of scores is an efficiency. `weights` are the
    derivatives of log(score) in the eigenvalues.
    """

    name: str
    meaning: str
    value: Callable[[Floats], float]
    score: Callable[[Floats], float]
    weights: Callable[[Floats], Floats]

    def value_of(self, matrix: Floats) -> float:
        """The criterion's value."""
        with np.errstate(divide="ignore"):
            return float(self.value(np.linalg.eigvalsh(matrix).clip(0)))

    def height(self, matrix: Floats, slopes: Floats) -> tuple[float, Floats]:
        """log(score) and its slopes, from those of the matrix."""
        sizes, axes = np.linalg.eigh(matrix)
        with np.errstate(divide="ignore"):
            score = self.score(sizes.clip(0))
        if not score > 0:
            return -math.inf, np.zeros(len(slopes))
        return math.log(score), (slopes * (axes * self.weights(sizes) @ axes.T)).sum(axis=(1, 2))


CRITERIA = {
    criterion.name: criterion
    for criterion in (
        Criterion(
            "D",
            "determinant of the Fisher information",
            value=lambda sizes: sizes.prod(),
            score=lambda sizes: sizes.prod() ** (1 / len(sizes)),
            weights=lambda sizes: 1 / (len(sizes) * sizes),
        ),
    )
}
