"""Optimality criteria: what makes one information matrix better than another.

Searches maximise the logarithm of a criterion in its homogeneous form, which doubles when the
information does: for D-optimality, det^(1/k). So the exponential of a difference of two such log
values is an efficiency, for every criterion alike.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from engine.arrays import Floats
from engine.information.base import Experiment
from engine.information.matrices import is_identified, profiled
from engine.information.spec import in_words


def _eigenvalues(matrices: Floats) -> Floats:
    return np.linalg.eigvalsh(matrices).clip(0)


def _log_d(matrices: Floats) -> Floats:
    sign, log = np.linalg.slogdet(matrices)
    return np.where(sign > 0, log / matrices.shape[-1], -np.inf)


def _a_derivative(matrix: Floats) -> Floats:
    inverse = np.linalg.inv(matrix)
    return np.asarray(inverse @ inverse / np.trace(inverse))


def _e_derivative(matrix: Floats) -> Floats:
    eigenvalues, directions = np.linalg.eigh(matrix)
    return np.asarray(np.outer(directions[:, 0], directions[:, 0]) / eigenvalues[0])


def _mean_determinant(log_values: Floats, weights: Floats, k: int) -> tuple[Floats, Floats]:
    top = log_values.max(axis=-1, keepdims=True)
    parts = weights * np.exp(k * (log_values - top))
    total = parts.sum(axis=-1, keepdims=True)
    return (top + np.log(total) / k)[..., 0], parts / total


def _mean_log(log_values: Floats, weights: Floats, _k: int) -> tuple[Floats, Floats]:
    return log_values @ weights, weights


@dataclass(frozen=True, eq=False)
class Criterion:
    """How matrices become a log value, and how that becomes the number which users see.

    Attributes:
        name: What users call it.
        meaning: What the reported number is.
        meaning_of_one: What it is if one quantity is of interest, up to that quantity's name.
        meaning_of_several: The same for several.
        log_value: The log value of each of an array of matrices.
        derivative: Its derivative in the entries of one matrix, where the value is finite.
        reported: The number to report, from the log value and the number of unknowns.
        average: Combines the log values of a prior's scenarios, on the last axis, and gives each
            scenario's weight in the gradient. None takes the minimum.
        robust: Whether it needs priors.
        bounded: Whether those need bounds.
        relative: Whether each scenario is measured against its own optimal design.
        interest: The combinations of the unknowns that it judges, or None for all the unknowns.
            They are rows of gradients, and may differ from one scenario to the next.
    """

    name: str
    meaning: str
    meaning_of_one: str
    meaning_of_several: str
    log_value: Callable[[Floats], Floats] = _log_d
    derivative: Callable[[Floats], Floats] = lambda m: np.linalg.inv(m) / m.shape[-1]
    reported: Callable[[float, int], float] = lambda log_value, k: math.exp(k * log_value)
    average: Callable[[Floats, Floats, int], tuple[Floats, Floats]] | None = _mean_log
    robust: bool = False
    bounded: bool = False
    relative: bool = False
    interest: Floats | None = None

    def judging(self, experiments: Sequence[Experiment]) -> Self:
        """The same criterion, for what is of interest in each scenario's experiment."""
        if not experiments[0].interest:
            return self
        return replace(self, interest=np.array([e.combinations(e.interest) for e in experiments]))

    def meaning_for(self, interest: Sequence[str]) -> str:
        """What the reported number is, where these names, if any, are of interest."""
        if not interest:
            return self.meaning
        meaning = self.meaning_of_one if len(interest) == 1 else self.meaning_of_several
        return f"{meaning} {in_words(interest)}"

    def log_values(self, matrices: Floats) -> Floats:
        """The log value of each matrix: minus infinity if it is singular or not finite."""
        if matrices.size == 1 and self.interest is None and 0 < matrices.item() < math.inf:
            return np.asarray(np.log(matrices[..., 0, 0]))  # Every criterion agrees on one number.
        usable = np.isfinite(matrices).all(axis=(-1, -2), keepdims=True)
        with np.errstate(divide="ignore"):
            logs = self.log_value(self._judged(matrices := np.where(usable, matrices, 0)))
        return np.where(matrices.any(axis=(-1, -2)), logs, -np.inf)

    def linearised(self, matrix: Floats, scenario: int) -> tuple[float, Floats | None]:
        """One matrix's log value and, if that is finite, its derivative in the entries."""
        entries = matrix.ravel().tolist()
        if not (all(map(math.isfinite, entries)) and any(entries)):
            return -math.inf, None
        projection = None
        if self.interest is not None:
            matrix, projection = profiled(matrix, self.interest[scenario])
        if matrix.size == 1 and matrix.item() > 0:  # Every criterion is then the information.
            value, derivative = math.log(matrix.item()), 1 / matrix
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                if not math.isfinite(value := float(self.log_value(matrix))):
                    return -math.inf, None
            derivative = self.derivative(matrix)
        return value, derivative if projection is None else projection.T @ derivative @ projection

    def value_of(self, matrix: Floats) -> float:
        """The number to report without priors. One unknown's information is left as it is."""
        judged = self._judged(matrix[None])
        needs_all = self.name != "T" or judged.size == 1
        if (
            self.interest is not None
            and needs_all
            and not is_identified(matrix, self.interest[0]).all()
        ):
            return self.reported(-math.inf, judged.shape[-1])
        if judged.size == 1 and self.name != "A":
            return float(judged.item()) if matrix.any() else 0.0
        return self.reported(float(self.log_values(matrix[None])[0]), judged.shape[-1])

    def _judged(self, matrices: Floats) -> Floats:
        return matrices if self.interest is None else profiled(matrices, self.interest)[0]


def _exponential(log_value: float, _k: int) -> float:
    return math.exp(log_value)


_ALL = (
    Criterion(
        "D",
        "determinant of the Fisher information",
        "Fisher information on",
        "determinant of the Fisher information on",
    ),
    Criterion(
        "A",
        "trace of the inverse Fisher information",
        "variance of the estimate of",
        "sum of the variances of the estimates of",
        lambda matrices: -np.log((1 / _eigenvalues(matrices)).sum(axis=-1)),
        _a_derivative,
        lambda log_value, _k: math.exp(-log_value),
    ),
    Criterion(
        "E",
        "least eigenvalue of the Fisher information",
        "Fisher information on",
        "least eigenvalue of the Fisher information on",
        lambda m: np.log(_eigenvalues(m)[..., 0]),
        _e_derivative,
        _exponential,
    ),
    Criterion(
        "T",
        "trace of the Fisher information",
        "Fisher information on",
        "trace of the Fisher information on",
        lambda m: np.log(np.einsum("...ii", m)),
        lambda m: np.eye(len(m)) / np.trace(m),
        _exponential,
    ),
    Criterion(
        "ED",
        "expected determinant",
        "expected information on",
        "expected determinant of the information on",
        average=_mean_determinant,
        robust=True,
        bounded=True,
    ),
    Criterion(
        "ElogD",
        "expected log-determinant",
        "expected logarithm of the information on",
        "expected log-determinant of the information on",
        reported=lambda log_value, k: k * log_value,
        robust=True,
    ),
    Criterion(
        "maximin",
        "least determinant",
        "least information on",
        "least determinant of the information on",
        average=None,
        robust=True,
        bounded=True,
    ),
    Criterion(
        "maximin-efficiency",
        "least efficiency",
        "least efficiency for",
        "least efficiency for",
        reported=_exponential,
        average=None,
        robust=True,
        bounded=True,
        relative=True,
    ),
)
CRITERIA = {criterion.name: criterion for criterion in _ALL}
LOCAL_CRITERIA = [criterion.name for criterion in _ALL if not criterion.robust]
