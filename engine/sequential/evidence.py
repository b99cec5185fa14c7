"""What a fit has to offer a design: values to suppose, their information, and their spread."""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimators.diagnostics import hessian
from engine.inference.fitting import Fit
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.uncertainty.profiles import LikelihoodRatio

# A profile interval of this level reaches about one standard error.
_ONE_ERROR = 0.68
# No scenario lies further from the supposed values than this factor.
_FURTHEST = 4.0
_MOST_HALVINGS = 8


def supposed(result: Fit) -> Fit:
    """The fit, with an estimate that is on a boundary moved inside, along its profile.

    A design for a death rate of exactly 0 would expect to learn that rate perfectly.
    """
    state, names = result.internals, list(result.estimates)
    if result.estimator not in ("likelihood", "em") or not result.converged:
        raise InputError(
            "a design needs a converged maximum of the likelihood. Mend the fit first."
        )
    if state.likelihood.space.equalities or result.transition == "continuous":
        raise InputError(
            "a design cannot follow a fit with an equality constraint, or to a continuous path. "
            "Make a parameter known instead, and fit ordinary counts."
        )
    lacking = [i for i, name in enumerate(names) if result.standard_errors[name] is None]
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
        moved = test.profile(i, math.log(end), theta).theta
        theta = np.where(np.isin(np.arange(len(theta)), lacking[: lacking.index(i)]), theta, moved)
        warn_inaccurate(
            f"the estimate of {names[i]} is on a boundary, so the design supposes {end:.3g}, which "
            "is about one standard error away."
        )
    model, counts, start = space.build(theta)
    return replace(
        result, model=model, p=float(counts.p), estimates=space.named(np.exp(theta)),
        _state=state._replace(theta=theta, counts=counts, start=start),
    )  # fmt: skip


def information_in_hand(result: Fit) -> Floats:
    """The observed information, or away from a clear maximum the Gaussian expected one."""
    _, likelihood, theta, *_ = result.internals
    is_moved = None in result.standard_errors.values()
    matrix = likelihood.gaussian.information(theta) if is_moved else -hessian(likelihood, theta)
    if not np.linalg.eigvalsh(matrix).min() > 0:
        matrix = likelihood.gaussian.information(theta)
    return np.asarray(matrix / np.outer(np.exp(theta), np.exp(theta)))


def scenarios(result: Fit, information: Floats) -> dict[str, Floats]:
    """Sigma points: two on each principal axis, which together have the fit's covariance.

    The axes are straight in the unknowns themselves, so that lam and mu move together. A point is
    drawn in if it would be out of range, or if the counts reject it more than a normal would.
    """
    _, likelihood, theta, *_ = result.internals
    values, k = np.exp(theta), len(theta)
    curvatures, axes = np.linalg.eigh(information * np.outer(values, values))
    steps = (axes * np.sqrt(k / curvatures.clip(1e-6))).T
    nodes = [_drawn_in(likelihood, theta, sign * step) for step in steps for sign in (1, -1)]
    return dict(zip(result.estimates, np.exp(nodes).T, strict=True))


def _drawn_in(likelihood: Likelihood, theta: Floats, step: Floats) -> Floats:
    """`step` is relative to the values."""
    room = np.where(
        step > 0, np.exp(likelihood.space.high - theta).clip(max=_FURTHEST) - 1, 1 / _FURTHEST - 1
    )
    step = step / max((step / np.where(room, room, 1e-12)).max(), 1)
    rows = theta + np.log1p(np.outer(0.7 ** np.arange(_MOST_HALVINGS), step))
    top, *values = likelihood.gaussian.values(np.vstack([theta, rows]))
    is_plausible = (top - np.array(values) <= len(theta)) & likelihood.space.allows(rows)
    return np.asarray(rows[is_plausible.argmax()] if is_plausible.any() else theta)
