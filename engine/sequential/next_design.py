"""The best times for further counts, given those that were made."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import warn_of
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.diagnostics.precision import REPLICATES
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.result import Design
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, look_up, warn_inaccurate
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.parameters.diagnostics import hessian
from popdesign.engine.inference.uncertainty.profiles import LikelihoodRatio
from popdesign.engine.information.base import EarlierCounts
from popdesign.engine.models.growth import growth_gradient, growth_rate, separate_rates
from popdesign.engine.observation import DISPERSION, MEAN_X0, FixedSize
from popdesign.engine.observation.filtered import Populations
from popdesign.engine.observation.series import Series
from popdesign.engine.options import ESTIMABLE, NOISE, Switch, documents
from popdesign.engine.priors.joint import JointPrior
from popdesign.engine.study.noise import SYNCHRONY

_ONE_ERROR = 0.68  # A profile interval of this level reaches about one standard error.
_FURTHEST = 4.0  # No scenario lies further from the fitted values than this factor.
_MOST_HALVINGS = 8  # of a scenario's distance
_MOST_SERIES = 300  # that are followed one by one


@documents(DesignSpec)
def next_design(
    result: Fit,
    n: int,
    t_max: float = DesignSpec.t_max,
    *,
    new_populations: int | None = None,
    x0: float | None = None,
    robust: bool = False,
    criterion: str = DesignSpec.criterion,
    interest: Iterable[str] = DesignSpec.interest,
    min_gap: float | None = None,
    step: float | None = None,
    allowed: Iterable[float] | None = None,
    fixed: Iterable[float] | None = None,
    repeats: bool = DesignSpec.repeats,
    compare: Iterable[float] | None = None,
    rtol: float = DesignSpec.rtol,
    method: str = DesignSpec.method,
) -> Design:
    """Find the best times for n further counts, from a fit to the counts so far.

    By default the same populations are visited again, and time 0 is the last count of any. The
    design starts from what the counts say of their present sizes. With `new_populations`, the fit
    is of a pilot study, and the design is for that many new ones, which start at time 0 from `x0`.
    That may be left out if the pilot's series all had the same start.

    Either way the design supposes the fitted values, and counts the information in hand. So its
    standard errors are those of a fit to the earlier counts and the further ones together.

    Args:
        result: A converged fit by maximum likelihood.
        new_populations: The number of new populations, if the design is not for the same ones.
        robust: Allow for the fit's uncertainty. The criterion is then ElogD, over values that have
            the covariance of the estimates.
        {options}

    Returns:
        The design. For new populations, give their number to its `precision`.

    Raises:
        InputError: If the fit does not settle the rates, and as `optimal_design` does.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2], [40, 29, 22])
        >>> result = popdesign.fit(popdesign.PureDeath, counts)
        >>> design = popdesign.next_design(result, n=2, t_max=10)
        >>> design.times.round().tolist()
        [3.0, 9.0]
        >>> errors = result.standard_errors, design.precision().standard_errors
        >>> [round(each["mu"], 3) for each in errors]
        [0.072, 0.05]
    """
    design = design_for(next_spec(result, new_populations, x0, Switch().check(robust), locals()))
    warn_of(design.accuracy_cautions)
    return design


def next_spec(
    result: Fit,
    new_populations: int | None,
    x0: float | None,
    robust: bool,
    options: Mapping[str, Any],
) -> DesignSpec:
    """The specification of that design. The fit settles the `options` that describe counts."""
    if not isinstance(result, Fit):
        raise InputError(f"a {type(result).__name__} is no fit. Give the result of fit.")
    if new_populations is None and x0 is not None:
        raise InputError(
            f"x0 is {x0}, but the same populations go on from their present sizes. Leave it out, "
            "or plan for new ones."
        )
    result = _moved_inside(result)
    spec, fitted = result.internals.spec, result.internals.parameters
    counts, start = fitted.counts, fitted.start
    noise, names, information = _noise(result), list(result.estimates), _information_in_hand(result)
    every = information
    for name in (name for name in NOISE if name in names and fitted.noise):
        information = _without(information, names.index(name))
        names.remove(name)
    criterion = look_up(options.get("criterion", DesignSpec.criterion), CRITERIA, "criterion")
    priors = options.get("priors")
    if robust or (criterion.robust and not priors):
        if priors or criterion.name not in ("D", "ED", "ElogD"):
            raise InputError(
                "a design that is robust to the fit's uncertainty takes no priors, and has "
                "criterion ElogD or ED. Leave out the other options."
            )
        nodes = _scenarios(result, every)
        given = [*(start.parameters if x0 is not None else ()), *noise]
        priors = JointPrior({name: x for name, x in nodes.items() if name not in given})
        criterion = criterion if criterion.robust else CRITERIA["ElogD"]
    if new_populations is None:
        now = max(one.times[-1] for one in result.data)
        sizes, data = _present_sizes(result, now), [_shifted(result, x, now) for x in result.data]
        earlier = EarlierCounts(information, sizes, 1, data, now, result.first_exact)
        x0 = start.parameters.get(MEAN_X0.name, 1)
    else:
        is_alike = x0 is None or not start.parameters
        if x0 is not None and MEAN_X0.name in start.parameters and MEAN_X0.name in names:
            information = _without(information, names.index(MEAN_X0.name))
            names.remove(MEAN_X0.name)
        origins = {one: one.start if start.parameters else one.times[0] for one in result.data}
        data = [_shifted(result, *pair) for pair in origins.items()] if is_alike else []
        replicates = int(REPLICATES.check(new_populations))
        earlier = EarlierCounts(information, None, replicates, data, 0.0, not start.parameters)
        x0 = _usual_start(result) if x0 is None else x0
    known = {
        "model": result.model,
        "known": [name for name in result.model.parameters if name not in names],
        "estimate": [n for n in ESTIMABLE if n in names and n not in result.model.values],
        "estimate_p": False,
        "p": result.p,
        "x0": x0,
        "initial": spec.initial,
        "observation": spec.observation,
        "dispersion": counts.parameters.get(DISPERSION.name),
    }
    known |= noise | {"populations": earlier.replicates}
    chosen = {"criterion": criterion.name, "priors": priors, "earlier": earlier}
    return DesignSpec.from_arguments({**options, **known, **chosen})


def _noise(result: Fit) -> dict[str, float]:
    """One series cannot show what populations have in common, so that is taken to be all."""
    if not (noise := result.internals.parameters.noise):
        return {}
    return noise.parameters | ({SYNCHRONY.name: 1.0} if len(result.data) == 1 else {})


def _usual_start(result: Fit) -> float:
    if mean := result.internals.parameters.start.parameters.get(MEAN_X0.name):
        return float(mean)
    firsts = {int(one.counts[0]) for one in result.data}
    if len(firsts) > 1 or not result.first_exact:
        raise InputError(
            "the pilot's series do not share a known start. Give the size of the new populations "
            "as x0 (--x0)."
        )
    return firsts.pop()


def _without(information: Floats, i: int) -> Floats:
    """The information on the other unknowns, with this one as a nuisance parameter."""
    reduced = information - np.outer(information[i], information[i]) / information[i, i]
    return np.asarray(np.delete(np.delete(reduced, i, 0), i, 1))


def _shifted(result: Fit, series: Series, origin: float) -> Series:
    times, is_exact = series.times - origin, result.first_exact or series.first_exact
    start = series.start - origin
    return Series(times, series.counts, series.name, start=start, first_exact=is_exact)


def _moved_inside(result: Fit) -> Fit:
    """The fit, with an estimate that is on a boundary moved inside, along its profile.

    A design for a death rate of exactly 0 would expect to learn that rate perfectly.
    """
    state, names = result.internals, list(result.estimates)
    if (fitted := state.parameters).effects or state.likelihood.space.is_managed:
        raise InputError(
            "a design cannot follow a fit with formulas, efforts, releases or standard errors. "
            "Give its estimates to a design as guesses."
        )
    if not (state.is_maximum and result.converged):
        raise InputError(
            "a design needs a converged maximum of the likelihood. Mend the fit first."
        )
    if state.likelihood.space.equalities or not state.likelihood.takes_counts:
        raise InputError(
            "a design cannot follow a fit with an equality constraint, or to a continuous path. "
            "Make a parameter known instead, and fit ordinary counts."
        )
    errors = result.standard_errors
    lacking = [i for i, x in enumerate(names) if errors[x] is None and x != SYNCHRONY.name]
    # The rates come last, so that one moves together with the other.
    lacking.sort(key=lambda i: names[i] in result.model.values)
    if state.on_ridge:
        raise InputError(
            f"the counts so far do not settle {' and '.join(names[i] for i in lacking)}, so there "
            "are no rates to design for. Make a parameter known, or design from a guess."
        )
    test, space, theta = LikelihoodRatio(result, _ONE_ERROR, 1), state.likelihood.space, state.theta
    for i in lacking:
        is_low = state.theta[i] - space.low[i] < space.high[i] - state.theta[i]
        if not 0 < (end := test.end(i, 1 if is_low else -1)) < math.inf:
            raise InputError(f"the counts so far set no limit to {names[i]}. Make it known.")
        moved = test.profile(i, space.theta_of(end + 0 * theta)[i], theta).theta
        theta = np.where(np.isin(np.arange(len(theta)), lacking[: lacking.index(i)]), theta, moved)
        warn_inaccurate(
            f"the estimate of {names[i]} is on a boundary, so the design supposes {end:.3g}, which "
            "is about one standard error away."
        )
    if lacking and state.likelihood.takes_noise:
        theta = _with_growth_kept(result, theta, lacking)
    fitted = fitted.at(space.unknowns(theta))
    estimates = space.named(space.reported(theta))
    state = state._replace(theta=theta, parameters=fitted)
    p = float(fitted.counts.p)
    return replace(result, model=fitted.model, p=p, estimates=estimates, _state=state)


def _with_growth_kept(result: Fit, theta: Floats, moved: Sequence[int]) -> Floats:
    """Under noise the trend is so loose that it gives way first. The other rate restores it."""
    space = result.internals.likelihood.space
    model, values = space.at(theta).model, space.reported(theta)
    for i in {*map(space.names.index, separate_rates(model, space.names))} - {*moved}:
        values[i] += (result.growth_rate - growth_rate(model)) / growth_gradient(
            model, space.names
        )[i]
        return space.theta_of(values) if values[i] > 0 else theta
    return theta


def _information_in_hand(result: Fit) -> Floats:
    """The observed information, or away from a clear maximum the Gaussian expected one."""
    _, likelihood, theta, *_ = result.internals
    is_moved = None in result.standard_errors.values()
    if is_moved or not np.linalg.eigvalsh(matrix := -hessian(likelihood, theta)).min() > 0:
        matrix = likelihood.gaussian.information(theta)
    return np.asarray(matrix / likelihood.space.jacobians(theta))


def _scenarios(result: Fit, information: Floats) -> dict[str, Floats]:
    """Sigma points: two on each principal axis, which together have the fit's covariance.

    The axes are straight in the unknowns themselves, so that lam and mu move together. A point is
    drawn in if it would be out of range, or if the counts reject it more than a normal would.
    """
    _, likelihood, theta, *_ = result.internals
    curvatures, axes = np.linalg.eigh(information * likelihood.space.jacobians(theta))
    steps = (axes * np.sqrt(len(theta) / curvatures.clip(1e-6))).T
    nodes = [_drawn_in(likelihood, theta, sign * step) for step in steps for sign in (1, -1)]
    return likelihood.space.unknowns(np.array(nodes))


def _drawn_in(likelihood: Likelihood, theta: Floats, step: Floats) -> Floats:
    """`step` is relative to the values."""
    most = np.exp(likelihood.space.high - theta).clip(max=_FURTHEST)
    room = np.where(step > 0, most, 1 / _FURTHEST) - 1
    step = step / max((step / np.where(room, room, 1e-12)).max(), 1)
    rows = theta + np.log1p(np.outer(0.7 ** np.arange(_MOST_HALVINGS), step))
    top, *values = likelihood.gaussian.values(np.vstack([theta, rows]))
    is_plausible = (top - np.array(values) <= len(theta)) & likelihood.space.allows(rows)
    return np.asarray(rows[is_plausible.argmax()] if is_plausible.any() else theta)


def _present_sizes(result: Fit, now: float) -> Populations:
    """Populations that have certainly died out are left out, as they can tell no more."""
    data = sorted(result.data, key=lambda one: one.counts[-1])
    weight = max(len(data) / _MOST_SERIES, 1.0)
    if weight > 1:
        data = [data[int((i + 0.5) * weight)] for i in range(_MOST_SERIES)]
        warn_inaccurate(
            f"{_MOST_SERIES} of the series stand for all, so the standard errors are approximate."
        )
    sizes = Counter(result.internals.present_size(one, now - one.times[-1]) for one in data)
    if result.model.is_stuck_at(0):
        del sizes[FixedSize(0)]
    if not sizes:
        raise InputError("every population has died out. Plan for new ones, as from a pilot study.")
    ordered = sorted(sizes, key=lambda size: size.moments[0])
    weights = weight * np.array([sizes[size] for size in ordered])
    return Populations(tuple(ordered), weights, result.internals.parameters.start.parameters)
