"""Criteria: what makes one schedule better than another.

A search maximises a *height*: the log of a score that doubles when the information does. So the
exponential of a difference of heights is an efficiency, for every criterion alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats


def _log_determinant(matrices: Floats) -> Floats:
    sign, log = np.linalg.slogdet(matrices)
    return np.where(sign > 0, log, -np.inf)


def _eigenvalues(matrices: Floats) -> Floats:
    return np.linalg.eigvalsh(matrices).clip(0)


def _d_height(matrices: Floats) -> Floats:
    height: Floats = _log_determinant(matrices) / matrices.shape[-1]
    return height


def _mean_determinant(heights: Floats, weights: Floats, k: int) -> tuple[Floats, Floats]:
    top = heights.max(axis=-1, keepdims=True)
    parts = weights * np.exp(k * (heights - top))
    total = parts.sum(axis=-1, keepdims=True)
    return (top + np.log(total) / k)[..., 0], parts / total


def _mean_height(heights: Floats, weights: Floats, _k: int) -> tuple[Floats, Floats]:
    return heights @ weights, weights


@dataclass(frozen=True)
class Criterion:
    """How matrices become a height, and the height becomes the value that is reported.

    Attributes:
        name: What users call it.
        meaning: Of its value.
        height: Of each of an array of matrices.
        value: From the height and the number of unknowns.
        pool: The heights at a prior's nodes (on the last axis) as one, and each node's share in
            its slope. None takes the lowest.
        robust: Whether it needs priors.
        bounded: Whether those need bounds.
        relative: Whether a node's height counts from the best that any schedule has there.
    """

    name: str
    meaning: str
    height: Callable[[Floats], Floats] = _d_height
    value: Callable[[float, int], float] = lambda height, k: math.exp(k * height)
    pool: Callable[[Floats, Floats, int], tuple[Floats, Floats]] | None = _mean_height
    robust: bool = False
    bounded: bool = False
    relative: bool = False

    def heights(self, matrices: Floats) -> Floats:
        """Minus infinity for a matrix that is singular, or could not be computed."""
        usable = np.isfinite(matrices).all(axis=(-1, -2), keepdims=True)
        with np.errstate(divide="ignore"):
            return self.height(np.where(usable, matrices, 0))

    def value_of(self, matrix: Floats) -> float:
        """Without priors. One unknown's information is passed on to the last bit."""
        if matrix.size == 1 and self.name != "A":
            return float(matrix.item())
        return self.value(float(self.heights(matrix)), len(matrix))


def _plain(height: float, _k: int) -> float:
    return math.exp(height)


_ALL = (
    Criterion("D", "determinant of the Fisher information"),
    Criterion(
        "A",
        "trace of the inverse Fisher information",
        lambda matrices: -np.log((1 / _eigenvalues(matrices)).sum(axis=-1)),
        lambda height, _k: math.exp(-height),
    ),
    Criterion(
        "E",
        "least eigenvalue of the Fisher information",
        lambda m: np.log(_eigenvalues(m)[..., 0]),
        _plain,
    ),
    Criterion(
        "T", "trace of the Fisher information", lambda m: np.log(np.einsum("...ii", m)), _plain
    ),
    Criterion("ED", "expected determinant", pool=_mean_determinant, robust=True, bounded=True),
    Criterion("ElogD", "expected log-determinant", value=lambda height, k: k * height, robust=True),
    Criterion("maximin", "least determinant", pool=None, robust=True, bounded=True),
    Criterion(
        "maximin-efficiency",
        "least efficiency",
        value=_plain,
        pool=None,
        robust=True,
        bounded=True,
        relative=True,
    ),
)
CRITERIA = {criterion.name: criterion for criterion in _ALL}
LOCAL_CRITERIA = [criterion.name for criterion in _ALL if not criterion.robust]
