"""What the terms of a fit's formulas do: a test of each, and the response that it gives."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.growth_interval import spread_of
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.parameters.search import best, scored
from popdesign.engine.models.growth import growth_rate
from popdesign.engine.study.parameters import Effect
from popdesign.engine.study.segments import Segment

GROWTH = "growth"
_GAIN = 1e-3  # that a refit may leave
_POINTS = 40  # of a curve
_STEP = 1e-5  # of its derivatives


class TermTest(NamedTuple):
    """A likelihood-ratio test of whether one term of a formula has any effect.

    Attributes:
        parameter: What it acts on. 'growth' tests it in all the rates that have it, at once.
        term: As in the formula.
        statistic: Twice the gain in log-likelihood.
        freedom: The number of its unknowns.
        p_value: By an F distribution, which allows for the doubt about how much the counts scatter.
    """

    parameter: str
    term: str
    statistic: float
    freedom: int
    p_value: float


class Response(NamedTuple):
    """The growth rate, p or x0 against one term, where the others have no effect.

    `at` holds numbers, or the names of levels. `errors` are standard errors.
    """

    parameter: str
    term: str
    at: Sequence[float] | Sequence[str]
    values: Floats
    errors: Floats


def term_tests(
    likelihood: Likelihood, theta: Floats, undetermined: Collection[str]
) -> list[TermTest]:
    """Refit without each term in turn.

    A curve that several `undetermined` rates have is tested only in all at once. Nothing but the
    shape that the formula gave it would choose among them.
    """
    from scipy.special import fdtrc

    space, top, tests = likelihood.space, likelihood.value(theta), []
    typical = np.where(space.is_coefficient, 0, np.maximum(theta, theta.max() - 6))
    terms, columns = _terms(likelihood, is_apart=True), likelihood.data.sequence.in_segments
    for (parameter, term), effects in terms.items():
        if parameter in undetermined and (GROWTH, term) in terms:
            values = (columns[name] for effect in effects for name in effect.covariates)
            if any(len(np.unique(x)) > 2 for x in values):
                continue
        null = space.without_effects([effect.name for effect in effects])
        is_held = (null.low == null.high) & (space.low < space.high)
        # A term that is left out may leave its mean effect to the baseline.
        guesses = [theta, _absorbed(likelihood, theta, effects)]
        found = best(scored(likelihood, null, guess, typical, _GAIN) for guess in guesses)
        statistic, count = max(2 * (top - found.value), 0.0), int(is_held.sum())
        unit = 1.0 * (np.arange(len(theta)) == space.names.index(effects[0].name))
        freedom = spread_of(likelihood, theta, lambda x, unit=unit: (x @ unit, unit)).freedom  # type: ignore[misc]
        ratio = math.expm1(min(statistic / (freedom + count), 700)) * freedom / count
        tests.append(
            TermTest(parameter, term, statistic, count, float(fdtrc(count, freedom, ratio)))
        )
    return tests


def _absorbed(likelihood: Likelihood, theta: Floats, effects: Sequence[Effect]) -> Floats:
    space = likelihood.space
    typical = {name: x for name, x in space.typical if any(name in e.covariates for e in effects)}
    resolved, values = space.at(theta).resolve(typical), space.named(space.reported(theta))
    moved = {e.parameter: float(resolved[e.parameter]) for e in effects if e.parameter in values}
    return space.theta_at(values | moved)


def _terms(likelihood: Likelihood, is_apart: bool) -> dict[tuple[str, str], list[Effect]]:
    """The unknown effects of each term: in all the rates at once, and perhaps in each apart."""
    space, terms = likelihood.space, dict[tuple[str, str], list[Effect]]()
    for effect in (x for x in space.parameters.effects if x.name in space.names):
        is_rate = effect.parameter in space.model.values
        for name in [effect.parameter] * (is_apart or not is_rate) + [GROWTH] * is_rate:
            terms.setdefault((name, effect.term), []).append(effect)
    return {
        key: own
        for key, own in sorted(terms.items(), key=lambda item: item[0][0] == GROWTH)
        if key[0] != GROWTH or not is_apart or len({effect.parameter for effect in own}) > 1
    }


def responses(likelihood: Likelihood, theta: Floats) -> list[Response]:
    """That of each term, over the values that its covariate took."""
    space, taken = likelihood.space, likelihood.data.sequence
    columns, covariance = (
        {**taken.at_entries, **taken.in_segments},
        likelihood.gaussian.covariance(theta),
    )
    found = []
    for (parameter, term), effects in _terms(likelihood, is_apart=False).items():
        names = list(dict.fromkeys(effect.covariate for effect in effects))
        others = {e.covariate: e.reference for e in effects}
        varied = effects[0].hill.dose if effects[0].hill else names[0]
        at: list[float] | list[str]
        if names[0].endswith("]") and all(np.isin(columns[name], (0, 1)).all() for name in names):
            doses = {varied: columns[varied].max()} if effects[0].hill else {}
            at = [
                "baseline",
                *(", ".join(x.split("]")[0] for x in n.split("[")[1:]) for n in names),
            ]
            points = [others | doses, *(others | doses | {name: 1.0} for name in names)]
        else:
            levels = np.unique(columns[varied])
            at = (
                np.linspace(levels[0], levels[-1], _POINTS) if len(levels) > 2 else levels
            ).tolist()
            points = [others | {names[0]: 1.0, varied: x} for x in at]

        def curve(
            values: Floats, parameter: str = parameter, points: Sequence[dict[str, float]] = points
        ) -> Floats:
            own = space.at(np.log(values))
            if parameter == GROWTH:
                return np.array([growth_rate(Segment(own, (*x.items(),)).model) for x in points])
            return np.array([own.resolve(x)[parameter] for x in points], float)

        values = np.exp(theta)
        steps = _STEP * np.maximum(values, np.sqrt(covariance.diagonal()).clip(max=values.max()))
        steps = np.where(values + steps < np.exp(space.high), steps, -_STEP * values)
        centre = curve(values)
        slopes = np.array([curve(values + h) - centre for h in np.diag(steps)]) / steps[:, None]
        errors = np.sqrt(np.einsum("ip,ij,jp->p", slopes, covariance, slopes).clip(0))
        found.append(Response(parameter, term, at, centre, errors))
    return found
