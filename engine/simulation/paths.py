"""Simulated populations, and simulated counts of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.assumptions import Assumptions
from popdesign.engine.errors import TooCostlyError, spelling
from popdesign.engine.markov.moments import solve_moments
from popdesign.engine.markov.ranges import check_magnitudes
from popdesign.engine.models.base import Model
from popdesign.engine.observation.series import ADDED, EFFORT, Series
from popdesign.engine.options import documents
from popdesign.engine.quantities import PATHS, T_MAX, checked_times, generator
from popdesign.engine.simulation.branching import branch_paths
from popdesign.engine.simulation.courses import CommonPeriods, Simulator, sizes_along
from popdesign.engine.simulation.exact import exact_paths, run_events
from popdesign.engine.simulation.quick import quick_paths
from popdesign.engine.simulation.tau_leaping import leap_paths
from popdesign.engine.study.description import Group, Study
from popdesign.engine.study.segments import Timeline
from popdesign.engine.tables import Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_NUMBERS = 50_000_000  # a limit on the memory of the result
_MOST_TRIES = 100_000  # a limit on the wait for paths that survive
_LEAPING_SIZE = 20_000  # Beyond it, events are too many to wait for, and leaping errs little.

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Simulation(Tabular):
    """Simulated populations and their counts, as `simulate` returns them.

    Attributes:
        times: The times of the counts, sorted.
        sizes: The true sizes, with a row for each path and a column for each time.
        counts: How many of those individuals were seen, in the same shape.

    Examples:
        >>> import popdesign
        >>> drawn = popdesign.simulate(popdesign.PureBirth(1), [2, 1], p=0.5, paths=3, seed=1)
        >>> drawn.times.tolist(), drawn.sizes.shape, bool((drawn.counts <= drawn.sizes).all())
        ([1.0, 2.0], (3, 2), True)
    """

    times: Floats
    sizes: Integers
    counts: Integers

    def to_dataframe(self) -> "DataFrame":
        """Return the time, the size and the count, by `path` and `visit`."""
        paths, visits = self.counts.shape
        times = np.tile(self.times, paths)
        columns = {"time": times, "size": self.sizes.ravel(), "count": self.counts.ravel()}
        return table(columns, path=range(paths), visit=range(1, visits + 1))


@dataclass(frozen=True, kw_only=True)
class _Releases(Assumptions):
    may_start_empty = True


@documents(Assumptions)
def simulate(
    model: Model,
    times: Iterable[float],
    *,
    x0: float = 1,
    p: float = 1.0,
    paths: int = 1,
    seed: Seed = None,
    survive: bool = False,
    method: str = "exact",
    initial: str = "fixed",
    observation: str = "binomial",
    dispersion: float | None = None,
    environment: float = Assumptions.environment,
    synchrony: float = Assumptions.synchrony,
    heterogeneity: float = Assumptions.heterogeneity,
    formula: Iterable[str] = Assumptions.formula,
    coefficients: Mapping[str, float] | None = None,
    covariates: Mapping[str, Any] | None = None,
    effort: Iterable[float] | None = None,
    added: Iterable[int] | None = None,
) -> Simulation:
    """Simulate paths of a population, and count them at the given times.

    Args:
        model: The population.
        times: When it is counted. They come back sorted.
        paths: How many paths to simulate. They share any good and bad periods that are in common.
        survive: Keep only paths that are above 0 at the last time.
        method: 'exact' is Gillespie's algorithm, which draws every event. For large populations,
            'tau-leaping' is a close approximation, and 'branching' is exact for the linear models.
        {options}
        effort: The effort of each count, in the order of `times`.
        added: How many individuals are released just before each count, or if negative removed.

    Returns:
        The sorted times, with the size and the count of each path at each of them.

    Raises:
        InputError: For a value out of range, explosive growth, or survival that is too rare.

    Examples:
        The mean count is p x0 exp((lam - mu) t), which here is 8.2.

        >>> import popdesign
        >>> model = popdesign.Linear(lam=1, mu=0.5)
        >>> drawn = popdesign.simulate(model, [1], x0=10, p=0.5, paths=10_000, seed=1)
        >>> round(float(drawn.counts.mean()))
        8
    """
    spec = (Assumptions if added is None else _Releases).from_arguments(locals() | {"seed": 0})
    study = spec.study(np.sort(given := checked_times(times)), int(PATHS.check(paths)))
    if effort is not None or added is not None:
        visits = Series(given, 0 * given, "the counts", effort=effort, added=added).visits
        own = {name: x for name, x in visits.columns.items() if name == EFFORT.name}
        group = replace(study.groups[0], at_counts=own, added=visits.columns.get(ADDED.name))
        study = replace(study, groups=[group])
    return simulate_study(study, generator(seed), spelling(method, SIMULATORS, "method"), survive)[
        0
    ]


def simulate_study(
    study: Study, random: np.random.Generator, method: str | None = None, survive: bool = False
) -> list[Simulation]:
    """Simulate and count each group. Without a method, the cost does not grow with the rates."""
    simulator, common = quick_paths if method is None else SIMULATORS[method], None
    if study.noise:
        ends = [time for group in study.groups for time in (group.origin, group.times[-1])]
        common = CommonPeriods(min(ends), max(ends), random)
    return [
        _simulate_group(simulator, timeline, group, common, random, survive)
        for group, timeline in zip(study.groups, study.timelines, strict=True)
    ]


def _simulate_group(
    simulator: Simulator,
    timeline: Timeline,
    group: Group,
    common: CommonPeriods | None,
    random: np.random.Generator,
    survive: bool,
) -> Simulation:
    times, paths = group.times, int(group.populations)

    def draw(count: int) -> Integers:
        starts = timeline.initial.sample(count, random)
        return sizes_along(simulator, timeline, starts, times, random, group.added, common)

    for segment, _ in timeline.stages(times[-1]):
        check_magnitudes(segment, times[-1] - timeline.origin)
    if paths * len(times) > MOST_NUMBERS:
        raise TooCostlyError(
            f"{paths:,} paths of {len(times):,} counts are over the limit of {MOST_NUMBERS:,} "
            "numbers. Ask for fewer."
        )
    sizes, tried = draw(paths), paths
    while survive and len(sizes := sizes[sizes[:, -1] > 0]) < paths:
        if tried > _MOST_TRIES and len(sizes) < tried / 1000:
            raise _too_rare(timeline.parameters.model, times[-1])
        expected = (paths - len(sizes)) * tried // (len(sizes) + 1) + 1
        more = min(expected, MOST_NUMBERS // len(times), _MOST_TRIES)
        sizes, tried = np.concatenate([sizes, draw(more)]), tried + more
    law = timeline.counts_at(times, group.at_counts)
    return Simulation(times, sizes[:paths], law.sample(sizes[:paths], random))


def simulate_events(
    model: Model, t_max: float, *, x0: int = 1, seed: Seed = None, survive: bool = False
) -> tuple[Floats, Integers]:
    """Simulate one path by Gillespie's algorithm, and record every birth and death.

    `fit` takes such a path with `transition="continuous"`.

    Args:
        model: The population.
        t_max: When the path ends.
        x0: The population at time 0.
        seed: A whole number for a result that can be repeated, or a numpy generator.
        survive: Draw again until the path is above 0 at `t_max`.

    Returns:
        The times of the events, and the size after each. The first entry is `x0` at time 0, and
        the last is the size at `t_max`.

    Raises:
        InputError: For a value out of range, too many events, or survival that is too rare.

    Examples:
        >>> import popdesign
        >>> times, sizes = popdesign.simulate_events(popdesign.PureDeath(1), 50, x0=3, seed=1)
        >>> sizes.tolist(), float(times[-1])
        ([3, 2, 1, 0, 0], 50.0)
    """
    end, x0, random = np.array([T_MAX.check(t_max)]), model.check_start(x0), generator(seed)
    last = np.zeros((1, 1), np.int64)
    for _ in range(_MOST_TRIES // 10):
        logs = [
            log.copy() for log in run_events(model, np.array([x0]), end, last, random, logged=True)
        ]
        if last.item() > 0 or not survive:
            times, sizes = np.concatenate([[[0, x0]], *logs, [[end.item(), last.item()]]]).T
            return times, sizes.astype(np.int64)
    raise _too_rare(model, t_max)


def fastest_method(model: Model, x0: float, times: Floats) -> str:
    """The method for paths up to these sorted times: an exact one, unless that would be slow."""
    if model.is_branching:
        return "branching"
    with np.errstate(all="ignore"):
        means = solve_moments(model, {}, x0, times[-1], 1e-3)(times[None]).mean.real
    return "tau-leaping" if max(x0, means.max()) > _LEAPING_SIZE else "exact"


def _too_rare(model: Model, time: float) -> TooCostlyError:
    return TooCostlyError(
        f"under 1 in 1,000 paths of {model!r} survive to time {time:g}. Use a shorter time or a "
        "larger x0."
    )


SIMULATORS: dict[str, Simulator] = {
    "exact": exact_paths,
    "tau-leaping": leap_paths,
    "branching": branch_paths,
}
