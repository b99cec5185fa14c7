"""The information of a study: the sum over its groups, each by the method that suits it."""

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, Cautions
from popdesign.engine.errors import InputError
from popdesign.engine.information.base import EarlierCounts, Estimate, Experiment
from popdesign.engine.information.boundary import check_interior
from popdesign.engine.information.choice import choose_method, preferred
from popdesign.engine.information.method import DEFAULT_RTOL, Choice
from popdesign.engine.information.result import Information
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.quantities import N
from popdesign.engine.study.description import Study


def information_for(spec: InformationSpec, given: Floats, gradient: bool = False) -> Information:
    """`fisher_information` for a specification, and checked times. It does not warn."""
    N.check(len(given))
    order = given.argsort(kind="stable")
    times, values = given[order], spec.model.values | {"p": spec.p, "x0": spec.x0}
    method = preferred(spec.method, spec.structure)
    if not spec.earlier and (found := method.at_once(values, times, order, spec.rtol, gradient)):
        return found
    found = study_information(
        *(spec.study(times), spec.method, spec.rtol, gradient),
        *(spec.seed, spec.interest, spec.earlier, spec.populations),
    )
    if found.gradient is not None:
        found.gradient[order] = found.gradient.copy()
    return found


def study_information(
    study: Study,
    method: str = "auto",
    rtol: float = DEFAULT_RTOL,
    gradient: bool = False,
    seed: int = 0,
    interest: tuple[str, ...] = (),
    earlier: EarlierCounts | None = None,
    sharing: float = 1,
) -> Information:
    """Sum the information of each group, times its populations.

    The result names the method of the least accurate group. Its gradient is in the times of the
    first group, then in those of the second, and so on. Noise in common is shared by `sharing`
    times the populations of one group.
    """
    schedules = [group.times - group.origin for group in study.groups]
    if study.noise and study.noise.deviations[2] and len(study.groups) > 1:
        raise InputError("groups that share their periods have no sum of information. Give one.")
    own = study.unknowns, seed, interest, earlier, sharing * study.groups[0].populations
    experiments = [
        Experiment(timeline.from_zero(), times[-1], *own)
        for timeline, times in zip(study.timelines, schedules, strict=True)
    ]
    check_interior(experiments, is_short_allowed=True)
    parts, slopes, cautions = list[tuple[Choice, Estimate]](), [], list[Caution]()
    for group, experiment, times in zip(study.groups, experiments, schedules, strict=True):
        choice, populations = choose_method(method, experiment, times, rtol), group.populations
        if method == "auto":
            choice, one = choice.method.evaluate_in_time(choice, experiment, times)
        else:
            one = choice.evaluate(experiment, times)
        parts.append((choice, Estimate(populations * one.matrix, populations * one.error)))
        cautions += one.cautions
        if gradient:
            derivatives, more = _gradient(choice, experiment, times)
            slopes.append(populations * derivatives)
            cautions += more
    matrix, error = sum((x.matrix for _, x in parts), np.zeros(())), sum(x.error for _, x in parts)
    if len(parts) > 1:  # One small group may hold all the information on a coefficient.
        choice, worst = max(parts, key=lambda part: np.fmin(part[1].relative_error, np.inf))
        error = max(error, worst.relative_error * float(np.abs(matrix).max()))
    total = Estimate(matrix, error, tuple(dict.fromkeys(cautions)))
    said = choice.cautions(total, rtol, experiments[0])
    stacked = np.concatenate(slopes) if gradient else None
    return Information(matrix, study.unknowns, error, choice.method.name, stacked, said)


def _gradient(choice: Choice, experiment: Experiment, times: Floats) -> tuple[Floats, Cautions]:
    """Return the derivative of the matrix in each time, and any cautions."""
    n, k = len(times), len(experiment.unknowns)
    found = choice.method.for_search().gradient(experiment, times, choice.rtol, np.eye(n))
    gradient = np.empty((n, k, k))
    for i, j in zip(*np.triu_indices(k), strict=True):
        weights = np.outer(np.arange(k) == i, np.arange(k) == j) / 2
        gradient[:, i, j] = gradient[:, j, i] = found.gradient(weights + weights.T)
    return gradient, found.cautions
