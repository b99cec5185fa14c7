"""Setting up a design problem: how long its study lasts, and which method computes it."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from engine.arrays import Floats
from engine.costs import design as costs
from engine.design.criteria import CRITERIA
from engine.design.scenarios import levels
from engine.design.schedules import equal_spacing, spread_for_growth
from engine.design.space import DesignSpace
from engine.design.spec import DesignSpec
from engine.information.base import Experiment, variants
from engine.information.choice import Choice, Search, choose_method
from engine.information.diffusion import DIFFUSION
from engine.information.finite_state.method import FINITE_STATE, least_gap

# The most counts of pure birth for which every pattern of ties is searched: six take seconds,
# and each further count costs about ten times as much. With more counts, the last digits of one
# value would cost more than the whole search, so 'auto' stops at the second constant.
MOST_EXHAUSTIVE, _LONG_DESIGN_RTOL = 6, 1e-6
# The study of a dying population ends at a mean size that tells nothing, or that is too small for
# the diffusion. Both are set by trial.
_LAST_SIZE, _LAST_GAUSSIAN_SIZE = 1e-8, 5.0


def set_up(
    spec: DesignSpec, min_gap: float | None, keep_until: float
) -> tuple[Experiment, DesignSpace, Choice]:
    """The study of a dying population is cut short, but to no less than `keep_until`."""
    n, t_max, rtol, gap = spec.n, spec.t_max, spec.rtol, min_gap or 0.0
    experiment, shortest = spec.experiment(t_max), keep_until + 2 * n * gap
    if not spec.priors and (end := max(_lifetime(experiment, _LAST_SIZE), shortest)) < t_max:
        t_max, experiment = end, replace(experiment, horizon=end)
    if spec.method == "auto" and experiment.is_pure_birth and n > MOST_EXHAUSTIVE:
        rtol = max(rtol, _LONG_DESIGN_RTOL)
    least = small_gap(n, t_max) if min_gap is None else max(gap, 1e-4 * t_max / n)
    crowded = np.append(least * np.arange(1, n), t_max)
    search = Search(
        _least_evaluations(experiment, spec), crowded, usual_scenarios(spec, experiment)
    )
    choice = choose_method(spec.method, experiment, typical_times(experiment, n), rtol, search)
    if choice.method is DIFFUSION:
        if not spec.priors:
            last_size = min(_LAST_GAUSSIAN_SIZE, experiment.x0 / 4)
            t_max = min(t_max, max(_lifetime(experiment, last_size), shortest))
        # It credits a gap however short, but not one of length 0.
        gap = small_gap(n, t_max) if min_gap is None else max(gap, 1e-4 * t_max / n)
    elif choice.method is FINITE_STATE:
        each = (least_gap(scenario, n) for scenario in search.scenarios)
        gap = max(gap, min(max(each), t_max / n))
    return experiment, DesignSpace(n, t_max, gap), choice


def small_gap(n: int, t_max: float) -> float:
    """The gap that keeps counts apart where they must be distinct."""
    return t_max / max(100, 2 * n)


def _least_evaluations(experiment: Experiment, spec: DesignSpec) -> float:
    """Those of pure birth are counted at full accuracy, though it is searched mostly with less."""
    if experiment.is_pure_birth:
        return float(5 * costs.NODES_PER_PRIOR**spec.prior_dimensions)
    return costs.finite_state_evaluations(spec.n, 1, spec.prior_dimensions)


def usual_scenarios(spec: DesignSpec, experiment: Experiment) -> list[Experiment]:
    """Those that set the cost of a search."""
    is_plain = not spec.priors or experiment.is_pure_birth
    return [experiment] if is_plain else prior_scenarios(spec, experiment)


def prior_scenarios(spec: DesignSpec, experiment: Experiment) -> list[Experiment]:
    """Those of the second level, which is the last that a search cannot do without."""
    if not spec.priors:
        return []
    _, second = islice(levels(spec.priors, CRITERIA[spec.criterion], is_costly=True), 2)
    return variants(experiment, second.values)


def typical_times(experiment: Experiment, n: int) -> Floats:
    """A schedule that costs about what the best will."""
    if not experiment.is_pure_birth:
        return equal_spacing(n, experiment.horizon)
    growth = min(max(experiment.model.lam * experiment.horizon, 1e-9), 300)
    return experiment.horizon * spread_for_growth(np.arange(1, n + 1) / n, growth)


def _lifetime(experiment: Experiment, last_size: float) -> float:
    """When the mean of a population that declines at every size is sure to be below `last_size`.

    Later counts tell nothing, so a search gets lost among them; the diffusion even favours them.
    """
    model = experiment.model
    if experiment.is_pure_birth or experiment.p == 0 or not model.is_stuck_at(0):
        return math.inf
    sizes = np.geomspace(1, min(10 * experiment.x0 + 1000, model.largest), 50)
    decay = float((-np.subtract(*model.rates_at(sizes)) / sizes).min())
    return math.log(experiment.x0 / last_size) / decay if decay > 0 else math.inf
