"""Unknowns at the end of their range, where the inverse of the information is no variance.

If deaths are impossible, one death would prove otherwise, so the information on their rate is
infinite. Just inside the range it is finite, but rests on events that no study would see.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, UnreliableError
from popdesign.engine.information.base import Experiment
from popdesign.engine.markov.moments import real_moments
from popdesign.engine.markov.ranges import LARGEST, check_magnitudes
from popdesign.engine.quantities import X0, P
from popdesign.engine.study.segments import Segment

FEWEST_EVENTS = 1e-3  # at least this share of the populations must have each kind of event
_FRACTIONS = (np.arange(20) + 0.5) / 20


def check_interior(experiments: Sequence[Experiment], is_short_allowed: bool = False) -> None:
    """Refuse an unknown that is on its boundary, or as good as on it in all of these groups.

    With `is_short_allowed`, events are counted over at least one generation, since the information
    of a very early count is a fair question.
    """
    if all(experiment.structure.is_pure_birth for experiment in experiments):
        return  # A count above x0 proves a birth, so the standard error holds at any rate.
    for experiment in experiments:
        for segment in experiment.segments:
            check_magnitudes(segment, experiment.horizon, experiment.unknowns)
            if segment.covariates:
                _check_counts(segment, experiment)
    own, unknowns = experiments[0].timeline.parameters, experiments[0].unknowns
    quantities = (*own.model.form(own.model.values), *own.counts.quantities)
    for quantity in (q for q in quantities if q.name in unknowns):
        name, value = quantity.name, own.values[quantity.name]
        bound = min(quantity.low, quantity.high, key=lambda x: abs(x - value))
        side = f"{'above' if bound == quantity.low else 'below'} {bound:g}"
        known = "Do not estimate it" if name == P.name else f"Make it known (--known {name})"
        if value == bound:
            raise UnreliableError(
                f"{name} is {value:g}, on the boundary of its range, where standard errors do not "
                f"hold. {known}, or give it a value a small way {side}."
            )
        events = max(_events(e, name, bound, is_short_allowed) for e in experiments)
        if events < FEWEST_EVENTS:
            gap = 2 * FEWEST_EVENTS * abs(value - bound) / events if events else math.inf
            raise UnreliableError(
                f"{name} is {value:.15g}, so a population would expect only {events:.1g} events "
                f"that {name} = {bound:g} rules out. Standard errors do not hold so near a "
                f"boundary. {known}, or give it a value "
                f"{f'at least {gap:.1g}' if gap < quantity.high else 'further'} {side}."
            )


def _check_counts(segment: Segment, experiment: Experiment) -> None:
    """A link of one's own, or a very large effect, can take p to the end of its range."""
    p, covariates = P.check(segment.counts.p), dict(segment.covariates)
    is_unknown = segment.parameters.jacobian(covariates, experiment.unknowns)[P.name].any()
    if (p == 0 and not experiment.is_unseen) or (p in (0, 1) and is_unknown):
        raise UnreliableError(
            f"p is {p:g} under the covariates {covariates}, on the boundary of its range. Give "
            "their effect a smaller coefficient."
        )


def _events(experiment: Experiment, name: str, bound: float, is_short_allowed: bool) -> float:
    """Roughly how many events a population expects that the bound rules out, if they are few."""
    timeline, end, first = experiment.timeline, experiment.horizon, experiment.segments[0].model
    if is_short_allowed and (total := float(np.add(*first.rates_at(max(experiment.x0, 1))))) > 0:
        end = max(end, min(max(experiment.x0, 1) / total, LARGEST))
    stages = timeline.stages(end)
    near = np.clip(experiment.x0 + np.arange(-1.0, 2), 1, first.largest)

    def at(sizes: Floats) -> Floats:
        if name not in first.values:  # the individuals that a count misses
            return sizes * max(abs(float(s.counts.parameters[name]) - bound) for s, _ in stages)
        total = np.zeros(len(sizes))
        for segment, time in stages:
            rates = segment.model.rates_at
            total += np.abs(time * np.subtract(rates(sizes), rates(sizes, {name: bound}))).sum(0)
        return total

    is_ruled_out = False  # A user's rates need not exist at the bound.
    with np.errstate(all="ignore"), suppress(InputError):
        events = at(near).max()
        if earlier := experiment.earlier:
            i = experiment.unknowns.index(name)
            events += (experiment.parameters[name] - bound) ** 2 * earlier.information[i, i]
        if events >= FEWEST_EVENTS or not end:
            return math.inf
        sizes = np.append([0, 1, min(first.largest, X0.high)], near)
        is_ruled_out = any(_rules_out_events(own, name, bound, sizes) for own, _ in stages)
    if not is_ruled_out:
        return math.inf
    with np.errstate(all="ignore"):
        mean = real_moments(timeline, end * _FRACTIONS, 1e-4, experiment.x0).mean
        return float(np.maximum(events, at(mean.clip(0)).mean()))


def _rules_out_events(segment: Segment, name: str, bound: float, sizes: Floats) -> bool:
    """Whether births, deaths or misses are impossible at the bound, at one of these sizes."""
    if name not in (model := segment.model).values:
        return name == P.name and bound == 1 and segment.counts.is_bounded
    at_bound, own = np.array([model.rates_at(sizes, {name: bound}), model.rates_at(sizes)])
    return math.isfinite(bound) and bool(((at_bound == 0) & (own > 0)).any())
