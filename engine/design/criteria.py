"""Optimality criteria: what makes one information matrix better, and over which scenarios.

Searches maximise the logarithm of a criterion in its homogeneous form, which doubles when the
information does: for D-optimality, det^(1/k). So the exponential of a difference of two such log
values is an efficiency, for every criterion alike.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, suggest
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.matrices import is_identified, profiled
from popdesign.engine.information.spec import in_words
from popdesign.engine.options import NEEDS
from popdesign.engine.priors import Prior
from popdesign.engine.priors.joint import JointPrior
from popdesign.engine.study.parameters import ParameterMap

_MOST_SCENARIOS = 5000  # bounds the cost of one criterion value
# Points along each prior, at each level of refinement. Gauss rules grow by a half, and grids nest.
# Those up to 6, and the grid of 2, are only for scenarios that cost milliseconds.
_GAUSS_SIZES = (2, 3, 4, 6, 8, 12, 18, 28, 44, 66)
_GRID_SIZES = (2, 5, 9, 17, 33)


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
        meaning_of_several: The same for several, if that is not `meaning` on them.
        log_value: The log value of each of an array of matrices.
        derivative: Its derivative in the entries of one matrix, where the value is finite.
        reported: The number to report, from the log value and the number of unknowns.
        average: Combines the log values of a prior's scenarios, on the last axis, and gives each
            scenario's weight in the gradient. None takes the minimum.
        robust: Whether it needs priors.
        needs_all: Whether it is worthless unless everything that it judges is identified.
        relative: Whether each scenario is measured against its own optimal design.
        interest: The combinations of the unknowns that it judges, or None for all the unknowns.
            They are rows of gradients, and may differ from one scenario to the next.
    """

    name: str
    meaning: str
    meaning_of_one: str = "Fisher information on"
    meaning_of_several: str = ""
    log_value: Callable[[Floats], Floats] = _log_d
    derivative: Callable[[Floats], Floats] = lambda m: np.linalg.inv(m) / m.shape[-1]
    reported: Callable[[float, int], float] = lambda log_value, k: math.exp(k * log_value)
    average: Callable[[Floats, Floats, int], tuple[Floats, Floats]] | None = _mean_log
    robust: bool = False
    relative: bool = False
    needs_all: bool = True
    interest: Floats | None = None

    @property
    def bounded(self) -> bool:
        """Whether its priors need bounds, as they do unless logarithms are averaged."""
        return self.average is not _mean_log

    def power(self, unknowns: int = 1) -> int:
        """The reported number grows as this power of the information, if there are no priors."""
        return round(math.log(self.reported(2.0, unknowns) / self.reported(1.0, unknowns)))

    def judging(self, experiments: Sequence[Experiment]) -> Self:
        """The same criterion, for what is of interest in each scenario's experiment."""
        if not experiments[0].interest:
            return self
        return replace(self, interest=np.array([e.combinations(e.interest) for e in experiments]))

    def meaning_for(self, interest: Sequence[str]) -> str:
        """What the reported number is, where these names, if any, are of interest."""
        if not interest:
            return self.meaning
        several = self.meaning_of_several or f"{self.meaning} on"
        return f"{self.meaning_of_one if len(interest) == 1 else several} {in_words(interest)}"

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
        rows = self.interest if self.needs_all or judged.size == 1 else None
        if rows is not None and not is_identified(matrix, rows[0]).all():
            return self.reported(-math.inf, judged.shape[-1])
        if judged.size == 1 and self.power() == 1:
            return float(judged.item()) if matrix.any() else 0.0
        return self.reported(float(self.log_values(matrix[None])[0]), judged.shape[-1])

    def _judged(self, matrices: Floats) -> Floats:
        return matrices if self.interest is None else profiled(matrices, self.interest)[0]


def _exponential(log_value: float, _k: int) -> float:
    return math.exp(log_value)


def _robust(name: str, meaning: str, of_one: str, **fields: Any) -> Criterion:
    several = f"{meaning} of the information on"
    return Criterion(name, meaning, of_one, several, robust=True, **fields)


_ALL = (
    Criterion("D", "determinant of the Fisher information"),
    Criterion(
        "A",
        "trace of the inverse Fisher information",
        "variance of the estimate of",
        "sum of the variances of the estimates of",
        lambda m: -np.log((1 / np.linalg.eigvalsh(m).clip(0)).sum(axis=-1)),
        _a_derivative,
        lambda log_value, _k: math.exp(-log_value),
    ),
    Criterion(
        "E",
        "least eigenvalue of the Fisher information",
        log_value=lambda m: np.log(np.linalg.eigvalsh(m).clip(0)[..., 0]),
        derivative=_e_derivative,
        reported=_exponential,
    ),
    Criterion(
        "T",
        "trace of the Fisher information",
        log_value=lambda m: np.log(np.einsum("...ii", m)),
        derivative=lambda m: np.eye(len(m)) / np.trace(m),
        needs_all=False,
        reported=_exponential,
    ),
    _robust("ED", "expected determinant", "expected information on", average=_mean_determinant),
    _robust(
        "ElogD",
        "expected log-determinant",
        "expected logarithm of the information on",
        reported=lambda log_value, k: k * log_value,
    ),
    _robust("maximin", "least determinant", "least information on", average=None),
    Criterion(
        "maximin-efficiency",
        "least efficiency",
        "least efficiency for",
        "least efficiency for",
        reported=_exponential,
        average=None,
        robust=True,
        relative=True,
    ),
)
CRITERIA = {criterion.name: criterion for criterion in _ALL}
LOCAL_CRITERIA = [criterion.name for criterion in _ALL if not criterion.robust]


class Scenarios(NamedTuple):
    """An array of values for each parameter that has a prior, and the weight of each row."""

    values: Mapping[str, Floats]
    weights: Floats


WITHOUT_PRIORS = Scenarios({}, np.ones(1))


def check_priors(priors: Mapping[str, Prior], criterion: Criterion, given: ParameterMap) -> None:
    """Refuses a criterion that has no finite, useful value under these priors."""
    if criterion.robust and not priors:
        raise InputError(f"criterion {criterion.name} needs a prior. Give one.")
    if priors and not criterion.robust:
        robust = ", ".join(name for name, other in CRITERIA.items() if other.robust)
        raise InputError(f"criterion {criterion.name} uses no prior. Choose from {robust}.")
    for name, prior in priors.items():
        if name in NEEDS and name not in given.values:
            raise InputError(f"{name} has a prior, but {NEEDS[name]}")
        if name not in given.values:
            raise InputError(f"unknown parameter {name!r}. {suggest(name, given.values)}")
        if criterion.bounded and (prior.low <= 0 <= prior.high or math.isinf(prior.high)):
            fate = "is 0 for every design" if criterion.average is None else "can be infinite"
            raise InputError(
                f"criterion {criterion.name} {fate} when the prior of {name} runs from "
                f"{prior.low:g} to {prior.high:g}. Give it bounds: low above 0, and a finite high."
            )
    if priors:
        extremes = next(levels(priors, criterion))
        for corner in itertools.product(*((x.min(), x.max()) for x in extremes.values.values())):
            try:
                own = given.at(dict(zip(priors, corner, strict=True)))
                for quantity in own.counts.quantities + own.start.quantities:
                    quantity.check(own.values[quantity.name])
            except InputError as error:
                raise InputError(f"the priors need tighter bounds: within them, {error}") from None


def levels(
    priors: Mapping[str, Prior], criterion: Criterion, is_costly: bool = False
) -> Iterator[Scenarios]:
    """Yield ever finer scenarios, within the limits but at least twice.

    They are Gauss's nodes for a mean, and for the worst case a grid over the box with its corners.
    A joint prior has its own.
    """
    if isinstance(priors, JointPrior):
        count = len(next(iter(priors.nodes.values())))
        yield from [Scenarios(priors.nodes, np.full(count, 1 / count))] * 2
        return
    is_worst_case = criterion.average is None
    sizes, first = (_GRID_SIZES, 1) if is_worst_case else (_GAUSS_SIZES, 4)
    for level, size in enumerate(sizes if is_costly else sizes[first:]):
        if level > 1 and size ** len(priors) > _MOST_SCENARIOS:
            return
        if is_worst_case:
            yield _box(priors, size)
        else:
            yield _product(priors, [prior.gauss_rule(size) for prior in priors.values()])


def prior_scenarios(
    priors: Mapping[str, Prior], criterion: str, experiment: Experiment
) -> list[Experiment]:
    """Those of the second level, which is the last that a search cannot do without."""
    if not priors:
        return []
    _, second = itertools.islice(levels(priors, CRITERIA[criterion], is_costly=True), 2)
    return experiment.variants(second.values)


def interpolate(
    priors: Mapping[str, Prior], costly: Callable[[Scenarios], Floats], is_coarse: bool
) -> Callable[[Scenarios], Floats]:
    """A cubic spline, in the logarithms, through a costly function's values on a coarse box."""
    from scipy.interpolate import RegularGridInterpolator

    size = ({1: 9, 2: 5} if is_coarse else {1: 17, 2: 7}).get(len(priors), 4)
    values = costly(_box(priors, size)).reshape((size,) * len(priors))
    if not np.isfinite(values).all():
        raise InputError(
            "somewhere within the priors no schedule can identify the parameters. Tighten the "
            "bounds."
        )
    edges = [np.log(np.geomspace(prior.low, prior.high, size)) for prior in priors.values()]
    spline = RegularGridInterpolator(edges, values, "cubic", bounds_error=False, fill_value=None)
    return lambda scenarios: spline(np.log(list(scenarios.values.values())).T)


def _box(priors: Mapping[str, Prior], size: int) -> Scenarios:
    sides = (np.geomspace(prior.low, prior.high, size) for prior in priors.values())
    return _product(priors, [(side, np.full(size, 1 / size)) for side in sides])


def _product(priors: Mapping[str, Prior], rules: list[tuple[Floats, Floats]]) -> Scenarios:
    grids = (np.meshgrid(*parts, indexing="ij") for parts in zip(*rules, strict=True))
    nodes, weights = (np.reshape(grid, (len(rules), -1)) for grid in grids)
    return Scenarios(dict(zip(priors, nodes, strict=True)), weights.prod(axis=0))
