"""A study as its author describes it: groups of populations, and when each is counted."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.models import Model
from popdesign.engine.observation import CountDistribution, Start
from popdesign.engine.study.noise import Noise
from popdesign.engine.study.parameters import Effect, ParameterMap
from popdesign.engine.study.segments import Covariates, Timeline


class Covariate(NamedTuple):
    """A step function of time. It takes its next value at each of the times in `changes`."""

    values: Sequence[float]
    changes: Sequence[float] = ()

    def at(self, time: float) -> float:
        """The value that holds from this time on."""
        return float(self.values[bisect_right(self.changes, time)])


@dataclass(frozen=True, eq=False)
class Group:
    """Independent populations that start alike, are treated alike, and are counted together.

    Attributes:
        start: The distribution of the size at `origin`, or that it follows from the first count.
        times: When they are counted, in order.
        populations: How many there are. A design may have a fraction.
        covariates: What the study's effects act through, by name.
        counts: What was seen, over [population, time], once the counts are made. NaN is a visit
            without a count.
        origin: When the populations start.
        at_counts: Covariates that belong to each count, as its effort or its observer does.
        added: How many individuals are released just before each count, or if negative removed.
    """

    start: Start
    times: Floats
    populations: float = 1
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    counts: Any = None
    origin: float = 0.0
    at_counts: Mapping[str, Floats] = field(default_factory=dict)
    added: Floats | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """Groups that share a model, a distribution of the counts, and the effects of covariates.

    Attributes:
        model: The rates where no covariate has an effect.
        counts: The distribution of a count there.
        groups: The populations.
        unknowns: The parameters and the coefficients that are to be estimated.
        effects: How covariates change the parameters.
        noise: The scatter in the growth rate, if there is any.
    """

    model: Model
    counts: CountDistribution
    groups: Sequence[Group]
    unknowns: tuple[str, ...] = ()
    effects: tuple[Effect, ...] = ()
    noise: Noise | None = None

    @cached_property
    def timelines(self) -> list[Timeline]:
        """Each group, lowered to segments. Groups that differ only in their counts share theirs."""
        names = list(dict.fromkeys(name for effect in self.effects for name in effect.covariates))
        for group in self.groups:
            _check_times(group)
        keys = [(group.start, tuple(_segments(group, names))) for group in self.groups]
        distinct = {key: self._timeline(*key) for key in set(keys)}
        return [distinct[key] for key in keys]

    def _timeline(self, start: Start, segments: Sequence[tuple[float, Covariates]]) -> Timeline:
        begins, covariates = zip(*segments, strict=True)
        parameters = ParameterMap(self.model, self.counts, start, self.effects, self.noise)
        return Timeline(parameters, covariates, begins[1:], begins[0])


def _check_times(group: Group) -> None:
    if not all(a <= b for a, b in pairwise([group.origin, *group.times.tolist()])):
        raise InputError(
            f"a group starts at time {group.origin:g}, and is counted at {group.times.tolist()}. "
            "Give the times in order, from the start on."
        )


def _segments(group: Group, names: Sequence[str]) -> list[tuple[float, Covariates]]:
    """Each time at which one of these covariates changes, with their values from then on."""
    if not (names := [x for x in names if x in group.covariates or x not in group.at_counts]):
        return [(group.origin, ())]
    used = {name: _checked(name, group.covariates.get(name)) for name in names}
    changes = {float(t) for steps in used.values() for t in steps.changes if t > group.origin}
    every = [
        (time, tuple((name, steps.at(time)) for name, steps in used.items()))
        for time in [group.origin, *sorted(changes)]
    ]
    return [every[0], *(later for earlier, later in pairwise(every) if later[1] != earlier[1])]


def _checked(name: str, covariate: Covariate | None) -> Covariate:
    if covariate is None:
        raise InputError(f"a group has no covariate {name!r}. Give every group a value of it.")
    values, changes = covariate
    if len(values) != len(changes) + 1 or not all(
        a < b for a, b in pairwise([-math.inf, *changes])
    ):
        raise InputError(
            f"covariate {name!r} has {len(values)} values, and changes at the times "
            f"{list(changes)}. Give rising times, and one value more than there are times."
        )
    return covariate
