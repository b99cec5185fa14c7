"""Unknowns at the end of their range, where the inverse of the information is no variance.

If deaths are impossible, one death would prove otherwise, so the information on their rate is
infinite. Just inside the range it is finite, but rests on events that no study would see.
"""

import math
from contextlib import suppress

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, UnreliableError
from engine.information.base import Experiment
from engine.markov.moments import solve_moments
from engine.markov.ranges import LARGEST, check_magnitudes
from engine.quantities import X0, P

# A choice of policy: at least one population in a thousand must have each kind of event.
FEWEST_EVENTS = 1e-3
_FRACTIONS = (np.arange(20) + 0.5) / 20


def check_interior(experiment: Experiment, is_short_allowed: bool = False) -> None:
    """Refuse an unknown that is on its boundary or as good as on it, and any extreme value.

    With `is_short_allowed`, events are counted over at least one generation, since the information
    of a very early count is a fair question.
    """
    if experiment.is_pure_birth:  # a count above x0 proves a birth, so its error holds at any rate
        return
    model, observation = experiment.model, experiment.observation
    check_magnitudes(model, observation, experiment.horizon, experiment.unknowns)
    quantities = (*model.form(model.values), *observation.counts.quantities)
    values, end = experiment.parameters, experiment.horizon
    if is_short_allowed and (total := float(np.add(*model.rates_at(max(experiment.x0, 1))))) > 0:
        end = max(end, min(max(experiment.x0, 1) / total, LARGEST))
    for quantity in (q for q in quantities if q.name in experiment.unknowns):
        name, value = quantity.name, values[quantity.name]
        bound = min(quantity.low, quantity.high, key=lambda x: abs(x - value))
        side = f"{'above' if bound == quantity.low else 'below'} {bound:g}"
        known = "Do not estimate it" if name == P.name else f"Make it known (--known {name})"
        if value == bound:
            raise UnreliableError(
                f"{name} is {value:g}, on the boundary of its range, where standard errors do not "
                f"hold. {known}, or give it a value a small way {side}."
            )
        if (events := _events(experiment, name, bound, end)) < FEWEST_EVENTS:
            gap = 2 * FEWEST_EVENTS * abs(value - bound) / events if events else math.inf
            raise UnreliableError(
                f"{name} is {value:.15g}, so a population would expect only {events:.1g} events "
                f"that {name} = {bound:g} rules out. Standard errors do not hold so near a "
                f"boundary. {known}, or give it a value "
                f"{f'at least {gap:.1g}' if gap < quantity.high else 'further'} {side}."
            )


def _events(experiment: Experiment, name: str, bound: float, end: float) -> float:
    """Roughly how many events a population expects that the bound rules out, if they are few."""
    model, gap = experiment.model, abs(experiment.parameters[name] - bound)
    near = np.clip(experiment.x0 + np.arange(-1.0, 2), 1, model.largest)

    def at(sizes: Floats) -> Floats:
        if name not in model.values:  # the individuals that a count misses
            return gap * sizes
        change = np.subtract(model.rates_at(sizes), model.rates_at(sizes, {name: bound}))
        return np.asarray(end * np.abs(change).sum(axis=0))

    with np.errstate(all="ignore"):
        if not _rules_out_events(
            experiment, name, bound, np.append([0, 1, min(model.largest, X0.high)], near)
        ):
            return math.inf
        events = at(near).max()
        if earlier := experiment.earlier:
            i = experiment.unknowns.index(name)
            events += gap**2 * earlier.information[i, i]
        if events >= FEWEST_EVENTS or not end:
            return math.inf
        values = {name: np.array([value], complex) for name, value in model.parameters.items()}
        mean = solve_moments(model, values, experiment.x0, end, 1e-4)(end * _FRACTIONS[None]).mean
        return float(np.maximum(events, at(mean.real.ravel().clip(0)).mean()))


def _rules_out_events(experiment: Experiment, name: str, bound: float, sizes: Floats) -> bool:
    """Whether births, deaths or misses are impossible at the bound, at one of these sizes."""
    model = experiment.model
    if name not in model.values:
        return name == P.name and bound == 1 and experiment.observation.counts.is_bounded
    with suppress(InputError):  # a user's rates need not exist at the bound
        at_bound = np.array(model.rates_at(sizes, {name: bound}))
        return math.isfinite(bound) and bool(
            ((at_bound == 0) & (np.array(model.rates_at(sizes)) > 0)).any()
        )
    return False
