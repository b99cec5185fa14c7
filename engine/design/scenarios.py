"""The parameter values over which a robust criterion is taken."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.criteria import CRITERIA, Criterion
from engine.errors import InputError, suggest
from engine.information.base import Experiment
from engine.options import NEEDS
from engine.priors import Prior
from engine.priors.joint import JointPrior

# A limit of policy, on the cost of one criterion value.
MOST_SCENARIOS = 5000
# Points along each prior, at each level of refinement. Gauss rules grow by a half, and grids nest.
_GAUSS_SIZES, _GRID_SIZES = (8, 12, 18, 28, 44, 66), (5, 9, 17, 33)
# Where each scenario costs milliseconds, these come first.
_FEW_GAUSS_SIZES, _FEW_GRID_SIZES = (2, 3, 4, 6), (2,)


class Scenarios(NamedTuple):
    """An array of values for each parameter that has a prior, and the weight of each row."""

    values: Mapping[str, Floats]
    weights: Floats


WITHOUT_PRIORS = Scenarios({}, np.ones(1))


def check_priors(priors: Mapping[str, Prior], criterion: Criterion, experiment: Experiment) -> None:
    """Refuses a criterion that has no finite, useful value under these priors."""
    if criterion.robust and not priors:
        raise InputError(f"criterion {criterion.name} needs a prior. Give one.")
    if priors and not criterion.robust:
        robust = ", ".join(name for name, other in CRITERIA.items() if other.robust)
        raise InputError(f"criterion {criterion.name} uses no prior. Choose from {robust}.")
    for name, prior in priors.items():
        if name in NEEDS and name not in experiment.parameters:
            raise InputError(f"{name} has a prior, but {NEEDS[name]}")
        if name not in experiment.parameters:
            raise InputError(f"unknown parameter {name!r}. {suggest(name, experiment.parameters)}")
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
                counted = experiment.at(dict(zip(priors, corner, strict=True))).observation
                for quantity in counted.counts.quantities + counted.initial.quantities:
                    quantity.check(counted.parameters[quantity.name])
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
    sizes: tuple[int, ...] = _GRID_SIZES if is_worst_case else _GAUSS_SIZES
    if is_costly:
        sizes = (_FEW_GRID_SIZES if is_worst_case else _FEW_GAUSS_SIZES) + sizes
    for level, size in enumerate(sizes):
        if level > 1 and size ** len(priors) > MOST_SCENARIOS:
            return
        if is_worst_case:
            yield _box(priors, size)
        else:
            yield _product(priors, [prior.gauss_rule(size) for prior in priors.values()])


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
