"""The moment equations of the diffusion approximation.

With f = birth - death, the mean follows m' = f(m). A deviation at the start of a gap is
multiplied by rho by its end, where (log rho)' = f'(m), and the gap adds the variance w, where
w' = 2 f'(m) w + birth + death. Everything here takes complex steps.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.models.base import COMPLEX_STEP, Model
from engine.models.logistic import Logistic

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEAR_CRITICAL, _MOST_DECAY = 0.3, 150.0
_MOST_SLOPES = 100_000


class Moments(NamedTuple):
    """Arrays over [schedule, count, parameter set]."""

    mean: Any
    carry: Any  # rho
    noise: Any  # w


def solve_moments(
    model: Model, values: Mapping[str, Any], x0: float, horizon: float, rtol: float = 1e-10
) -> Callable[[Floats], Moments]:
    """The moments for any sorted schedules up to `horizon`. `values` are flat arrays."""
    if not isinstance(model, Logistic):
        return _integrated(model, values, x0, horizon, rtol)
    natural = model.natural({**model.values, **values})
    lam, mu = natural["lam"], natural.get("mu", 0.0)

    def moments(times: Floats) -> Moments:
        earlier = np.concatenate([np.zeros_like(times[:, :1]), times[:, :-1]], axis=1)[..., None]
        crowding, alpha = lam * (1 / model.largest), lam - mu
        # Decay beyond this is extinction all the same, and would overflow.
        longest = _MOST_DECAY / np.maximum(-np.real(alpha), 1e-300)
        gaps, earlier = (
            np.minimum(times[..., None] - earlier, longest),
            np.minimum(earlier, longest),
        )
        start = x0 / (np.exp(-alpha * earlier) + crowding * x0 * earlier * exprel(-alpha * earlier))
        return logistic_gap(*np.broadcast_arrays(start, gaps, alpha, lam + mu, crowding * start))

    return moments


def logistic_gap(start: Any, gap: Any, alpha: Any, turnover: Any, crowding: Any) -> Moments:
    """With u(s) = 1 + crowding (e^(alpha s) - 1) / alpha, and rho = e^(alpha t) / u^2,

        w = start rho^2 × the integral of (turnover e^(-alpha s) u^3 - crowding u^2) ds.

    The integral's closed form cancels as alpha t → 0; there, Gauss's rule is exact to rounding.
    """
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


def _integrated(
    model: Model, values: Mapping[str, Any], x0: float, horizon: float, rtol: float
) -> Callable[[Floats], Moments]:
    from scipy.integrate import solve_ivp

    stencil, calls = np.array([[0], [-2], [-1], [1], [2]]), iter(range(_MOST_SLOPES))
    runaway = InputError(
        f"the mean of {model!r} grows without bound, or changes too fast to follow, before time "
        f"{horizon:g}. Use a shorter study, or check the rates."
    )

    # The solver sees each complex step as a derivative of its own, and so controls its error.
    def unpacked(state: Floats) -> Any:
        values, derivatives = np.split(state, 2)
        return (values + 1j * COMPLEX_STEP * derivatives).reshape(3, size, *state.shape[1:])

    def slopes(_time: float, state: Floats) -> Floats:
        mean, _, variance = unpacked(state)
        step = 1e-3 * np.maximum(np.abs(mean.real), 1e-30)
        birth, death = model.rates_at(mean + step * stencil, values)
        drift = birth - death
        pull = (8 * (drift[3] - drift[2]) - (drift[4] - drift[1])) / (12 * step)
        if next(calls, None) is None:
            raise runaway
        slope = np.concatenate([drift[0], pull, 2 * pull * variance + birth[0] + death[0]])
        return np.concatenate([slope.real, slope.imag / COMPLEX_STEP])

    size = np.broadcast(*values.values()).size
    start = np.repeat([float(x0), 0, 0, 0, 0, 0], size)
    floor = rtol * np.repeat([1e-6, 1, 1e-4, 1e-2, 100, 100], size)
    path = solve_ivp(
        slopes, (0, horizon), start, "DOP853", dense_output=True, rtol=rtol, atol=floor
    )
    if not path.success:
        raise runaway

    def moments(times: Floats) -> Moments:
        every = np.concatenate([np.zeros_like(times[:, :1]), times], axis=1)
        mean, log_carry, variance = np.moveaxis(
            unpacked(path.sol(every.ravel())).reshape(3, size, *every.shape), 1, -1
        )
        carry = np.exp(np.diff(log_carry, axis=1))
        return Moments(mean[:, 1:], carry, variance[:, 1:] - carry**2 * variance[:, :-1])

    return moments
