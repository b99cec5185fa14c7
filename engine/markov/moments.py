"""The moment equations of the diffusion approximation.

With f = birth - death, the mean follows m' = f(m). A deviation at the start of a gap is
multiplied by rho by its end, where (log rho)' = f'(m), and the gap adds the variance w, where
w' = 2 f'(m) w + birth + death. Everything here takes complex steps.

Logistic models have a closed form, which is tens to hundreds of times as fast as either solver. For
the others, the information needs one path, at any times and to a stated tolerance, from an adaptive
solver. A likelihood restarts at every count and needs few digits, so a few fixed Runge-Kutta
steps serve all its gaps at once, in a sixth of the adaptive solver's time.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.models.base import COMPLEX_STEP, Model
from popdesign.engine.study.segments import Timeline

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEAR_CRITICAL = 0.3  # below this |alpha t|, the closed form cancels
_MOST_DECAY = 150.0  # beyond this, its fourth powers overflow
_MOST_EVALUATIONS = 100_000  # holds the adaptive solver to some seconds
_STEP = 0.1  # a Runge-Kutta step over the fastest time scale: accuracy against speed
_MOST_STEPS = 30  # unless that takes more steps than this


class Moments(NamedTuple):
    """The mean m, and the rho and w of the gap before, over [schedule, count, parameter set]."""

    mean: Any
    sensitivity: Any
    noise: Any


def solve_moments(
    model: Model, values: Mapping[str, Any], x0: Any, horizon: float, rtol: float = 1e-10
) -> Callable[[Floats], Moments]:
    """The moments for any sorted schedules up to `horizon`. `values` and `x0` are flat arrays."""
    if not model.is_logistic:
        return _adaptive_solution(model, values, x0, horizon, rtol)
    lam, mu = _logistic_rates(model, values)
    crowding, alpha = lam * (1 / model.largest), lam - mu

    def moments(times: Floats) -> Moments:
        earlier = np.concatenate([np.zeros_like(times[:, :1]), times[:, :-1]], axis=1)[..., None]
        # Decay beyond this is extinction all the same, and would overflow.
        longest = _MOST_DECAY / np.maximum(-np.real(alpha), 1e-300)
        gaps = np.minimum(times[..., None] - earlier, longest)
        earlier = np.minimum(earlier, longest)
        start = x0 / (np.exp(-alpha * earlier) + crowding * x0 * earlier * exprel(-alpha * earlier))
        return _logistic_moments(start, gaps, alpha, lam + mu, crowding * start)

    return moments


def moments_along(
    timeline: Timeline, changed: Mapping[str, Any], x0: Any, horizon: float, rtol: float
) -> Callable[[Floats], Moments]:
    """`solve_moments` through the segments of a timeline, with some `changed` baselines.

    Each segment starts from the last one's mean, and the pieces of a gap compose.
    """
    model, begin, solved = timeline.parameters.model, timeline.origin, []
    stages = timeline.stages(horizon)
    for segment, length in stages:
        resolved = timeline.parameters.resolve(dict(segment.covariates), changed)
        values = {name: resolved[name] for name in model.parameters}
        solution = solve_moments(model, values, x0, length or 1e-9 * horizon, rtol)
        if len(stages) == 1 and not begin:
            return solution
        solved.append((begin, length, solution))
        x0, begin = solution(np.array([[length]])).mean[0, 0], begin + length

    def moments(times: Floats) -> Moments:
        mean, rho, noise = Moments(0.0, 1.0, 0.0)
        for begin, length, solution in solved:
            own = solution((times - begin).clip(0, length))
            mean = np.where(times[..., None] >= begin, own.mean, mean)
            rho, noise = rho * own.sensitivity, noise * own.sensitivity**2 + own.noise
        return Moments(mean, rho, noise)

    return moments


def real_moments(
    timeline: Timeline, times: Floats, rtol: float, x0: float | None = None
) -> Moments:
    """Those of one schedule, without derivatives. The first w includes the start's variance."""
    mean, variance = timeline.initial.moments
    start = np.array([mean if x0 is None else x0], complex)
    with np.errstate(all="ignore"):
        found = moments_along(timeline, {}, start, 1.001 * times[-1] or 1.0, rtol)(times[None])
        mean, rho, noise = (np.real(moment).flatten() for moment in found)
        noise[0] += rho[0] ** 2 * variance
    return Moments(mean, rho, noise)


def moments_after(
    model: Model,
    starts: Any,
    gaps: Any,
    values: Mapping[str, Any] | None = None,
    variances: Any = None,
) -> Any:
    """The mean after each gap. Given the starting variances, the mean and the variance.

    All arguments are flat arrays or numbers.
    """
    with np.errstate(all="ignore"):
        if not model.is_logistic:
            return _runge_kutta(model, starts, gaps, values, variances)
        lam, mu = _logistic_rates(model, values or {})
        crowding = lam * starts * (1 / model.largest)
        mean, rho, noise = _logistic_moments(starts, gaps, lam - mu, lam + mu, crowding)
        return mean if variances is None else (mean, rho**2 * variances + noise)


def _logistic_rates(model: Model, values: Mapping[str, Any]) -> tuple[Any, Any]:
    natural = model.natural({**model.values, **values})
    return natural["lam"], natural.get("mu", 0.0)


def _logistic_moments(start: Any, gap: Any, alpha: Any, turnover: Any, crowding: Any) -> Moments:
    """With u(s) = 1 + crowding (e^(alpha s) - 1) / alpha, and rho = e^(alpha t) / u^2,

        w = start rho^2 × the integral of (turnover e^(-alpha s) u^3 - crowding u^2) ds.

    The integral's closed form cancels as alpha t → 0; there, Gauss's rule is exact to rounding.
    """
    arrays = np.broadcast_arrays(start, gap, alpha, turnover, crowding)
    start, gap, alpha, turnover, crowding = arrays
    decay = np.exp(-alpha * gap)
    divisor = decay + crowding * gap * exprel(-alpha * gap)
    b = crowding / alpha
    c, rest = 1 - b, (1 - decay) / alpha
    linear, square = decay * rest, rest * (1 + decay) / 2
    integral = turnover * (
        c**2 * decay * (c * linear + 3 * b * gap * decay) + b**2 * (3 * c * linear + b * square)
    )
    integral -= crowding * ((c * decay) ** 2 * gap + 2 * c * b * linear + b**2 * square)
    if (near := np.abs(alpha * gap) < _NEAR_CRITICAL).any():
        s = gap[near] * (1 + _NODES[:, None]) / 2
        u = 1 + crowding[near] * s * exprel(alpha[near] * s)
        integrand = (turnover[near] * np.exp(-alpha[near] * s) * u - crowding[near]) * u * u
        integral[near] = _WEIGHTS @ integrand * gap[near] / 2 * decay[near] ** 2
    return Moments(start / divisor, decay / divisor**2, start * integral / (divisor**2) ** 2)


def exprel(x: Any) -> Any:
    """(e^x - 1) / x, with a series where its complex step would cancel."""
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return np.divide(np.expm1(x), x, out=np.array(series), where=np.abs(x) >= 5e-3)


def _runge_kutta(
    model: Model, starts: Any, gaps: Any, values: Mapping[str, Any] | None, variances: Any
) -> Any:
    def derivatives_at(state: Any) -> Any:
        if variances is None:
            return np.subtract(*model.rates_at(state, values))
        stencil = state[0] * [[1], [1 + 1e-5], [1 - 1e-5]] + [[0], [1e-9], [0]]
        birth, death = model.rates_at(stencil, values)
        drift = birth - death
        jacobian = (drift[1] - drift[2]) / (2e-5 * state[0] + 1e-9)
        return np.array([drift[0], 2 * jacobian * state[1] + birth[0] + death[0]])

    here, above = (np.subtract(*model.rates_at(starts + h, values)) for h in (0.0, 0.5))
    speed = np.maximum(np.abs(here) / (np.real(starts) + 1), 2 * np.abs(above - here))
    needed = np.nan_to_num(speed * gaps).max() / _STEP
    count = math.ceil(min(max(needed, 2), _MOST_STEPS)) * (1 if variances is None else 2)
    state, h = starts if variances is None else np.array([starts, variances]), gaps / count
    for _ in range(count):
        k1 = derivatives_at(state)
        k2 = derivatives_at(state + h / 2 * k1)
        k3 = derivatives_at(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + derivatives_at(state + h * k3))
    return state


def _adaptive_solution(
    model: Model, values: Mapping[str, Any], x0: Any, horizon: float, rtol: float
) -> Callable[[Floats], Moments]:
    from scipy.integrate import solve_ivp

    stencil, calls = np.array([[0], [-2], [-1], [1], [2]]), iter(range(_MOST_EVALUATIONS))
    runaway = InputError(
        f"the mean of {model!r} grows without bound, or changes too fast to follow, before time "
        f"{horizon:g}. Use a shorter study, or check the rates."
    )

    # The solver sees each complex step as a derivative of its own, and so controls its error.
    def unpacked(state: Floats) -> Any:
        values, derivatives = np.split(state, 2)
        return (values + 1j * COMPLEX_STEP * derivatives).reshape(3, size, *state.shape[1:])

    def derivatives_at(_time: float, state: Floats) -> Floats:
        mean, _, variance = unpacked(state)
        step = 1e-3 * np.maximum(np.abs(mean.real), 1e-30)
        birth, death = model.rates_at(mean + step * stencil, values)
        drift = birth - death
        jacobian = (8 * (drift[3] - drift[2]) - (drift[4] - drift[1])) / (12 * step)
        if next(calls, None) is None:
            raise runaway
        change = np.concatenate([drift[0], jacobian, 2 * jacobian * variance + birth[0] + death[0]])
        return np.concatenate([change.real, change.imag / COMPLEX_STEP])

    size = np.broadcast(x0, *values.values()).size
    start = np.zeros((6, size))
    start[0], start[3] = np.real(x0), np.imag(x0) / COMPLEX_STEP
    atol = rtol * np.repeat([1e-6, 1, 1e-4, 1e-2, 100, 100], size)
    options = {"dense_output": True, "rtol": rtol, "atol": atol}
    path = solve_ivp(derivatives_at, (0, horizon), start.ravel(), "DOP853", **options)
    if not path.success:
        raise runaway

    def moments(times: Floats) -> Moments:
        every = np.insert(times, 0, 0, axis=1)
        states = unpacked(path.sol(every.ravel())).reshape(3, size, *every.shape)
        mean, log_rho, variance = np.moveaxis(states, 1, -1)
        rho = np.exp(np.diff(log_rho, axis=1))
        return Moments(mean[:, 1:], rho, variance[:, 1:] - rho**2 * variance[:, :-1])

    return moments
