"""Optimality criteria: what makes one information matrix better than another.

Searches maximise the logarithm of a criterion in its homogeneous form, which doubles when the
information does: for D-optimality, det^(1/k). So the exponential of a difference of two such log
values is an efficiency, for every criterion alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats


def _eigenvalues(matrices: Floats) -> Floats:
    return np.linalg.eigvalsh(matrices).clip(0)


def _log_d(matrices: Floats) -> Floats:
    sign, log = np.linalg.slogdet(matrices)
    return np.where(sign > 0, log / matrices.shape[-1], -np.inf)


def _mean_determinant(log_values: Floats, weights: Floats, k: int) -> tuple[Floats, Floats]:
    top = log_values.max(axis=-1, keepdims=True)
    parts = weights * np.exp(k * (log_values - top))
    total = parts.sum(axis=-1, keepdims=True)
    return (top + np.log(total) / k)[..., 0], parts / total


def _mean_log(log_values: Floats, weights: Floats, _k: int) -> tuple[Floats, Floats]:
    return log_values @ weights, weights


@dataclass(frozen=True)
class Criterion:
    """How matrices become a log value, and how that becomes the number which users see.

    Attributes:
        name: What users call it.
        meaning: What the reported number is.
        log_value: The log value of each of an array of matrices.
        reported: The number to report, from the log value and the number of unknowns.
        average: Combines the log values of a prior's scenarios, on the last axis, and gives each
            scenario's weight in the gradient. None takes the minimum.
        robust: Whether it needs priors.
        bounded: Whether those need bounds.
        relative: Whether each scenario is measured against its own optimal design.
    """

    name: str
    meaning: str
    log_value: Callable[[Floats], Floats] = _log_d
    reported: Callable[[float, int], float] = lambda log_value, k: math.exp(k * log_value)
    average: Callable[[Floats, Floats, int], tuple[Floats, Floats]] | None = _mean_log
    robust: bool = False
    bounded: bool = False
    relative: bool = False

    def log_values(self, matrices: Floats) -> Floats:
        """The log value of each matrix: minus infinity if it is singular or not finite."""
        usable = np.isfinite(matrices).all(axis=(-1, -2), keepdims=True)
        with np.errstate(divide="ignore"):
            return self.log_value(np.where(usable, matrices, 0))

    def value_of(self, matrix: Floats) -> float:
        """The number to report without priors. One unknown's information is left as it is."""
        if matrix.size == 1 and self.name != "A":
            return float(matrix.item())
        return self.reported(float(self.log_values(matrix)), len(matrix))


def _exponential(log_value: float, _k: int) -> float:
    return math.exp(log_value)


_ALL = (
    Criterion("D", "determinant of the Fisher information"),
    Criterion(
        "A",
        "trace of the inverse Fisher information",
        lambda matrices: -np.log((1 / _eigenvalues(matrices)).sum(axis=-1)),
        lambda log_value, _k: math.exp(-log_value),
    ),
    Criterion(
        "E",
        "least eigenvalue of the Fisher information",
        lambda m: np.log(_eigenvalues(m)[..., 0]),
        _exponential,
    ),
    Criterion(
        "T",
        "trace of the Fisher information",
        lambda m: np.log(np.einsum("...ii", m)),
        _exponential,
    ),
    Criterion("ED", "expected determinant", average=_mean_determinant, robust=True, bounded=True),
    Criterion(
        "ElogD",
        "expected log-determinant",
        reported=lambda log_value, k: k * log_value,
        robust=True,
    ),
    Criterion("maximin", "least determinant", average=None, robust=True, bounded=True),
    Criterion(
        "maximin-efficiency",
        "least efficiency",
        reported=_exponential,
        average=None,
        robust=True,
        bounded=True,
        relative=True,
    ),
)
CRITERIA = {criterion.name: criterion for criterion in _ALL}
LOCAL_CRITERIA = [criterion.name for criterion in _ALL if not criterion.robust]
