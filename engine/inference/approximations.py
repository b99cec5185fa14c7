"""Approximate laws of one step: Gaussian, and linear with the rates frozen at its start."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.series import Series, Steps
from engine.models import Model
from engine.models.moments import exprel

_STEP, _MOST_STEPS = 0.1, 30


def step_moments(
    model: Model,
    starts: Any,
    gaps: Any,
    values: Mapping[str, Any] | None = None,
    variances: Any = None,
) -> Any:
    """The diffusion's mean after each gap; with starting variances, its variance too.

    Classical Runge-Kutta steps serve all gaps at once, and carry complex steps through.
    """

    def slopes(state: Any) -> Any:
        if variances is None:
            return np.subtract(*model.rates_at(state, values))
        birth, death = model.rates_at(
            state[0] * [[1], [1 + 1e-5], [1 - 1e-5]] + [[0], [1e-9], [0]], values
        )
        drift = birth - death
        pull = (drift[1] - drift[2]) / (2e-5 * state[0] + 1e-9)
        return np.array([drift[0], 2 * pull * state[1] + birth[0] + death[0]])

    here, above = (np.subtract(*model.rates_at(starts + h, values)) for h in (0.0, 0.5))
    speed = np.maximum(np.abs(here) / (np.real(starts) + 1), 2 * np.abs(above - here))
    pace = np.nan_to_num(speed * gaps).max()
    count = math.ceil(min(max(pace / _STEP, 2), _MOST_STEPS)) * (1 if variances is None else 2)
    state, h = starts if variances is None else np.array([starts, variances]), gaps / count
    with np.errstate(all="ignore"):
        for _ in range(count):
            k1 = slopes(state)
            k2 = slopes(state + h / 2 * k1)
            k3 = slopes(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + slopes(state + h * k3))
    return state


def log_gaussian(model: Model, steps: Steps) -> Floats:
    """The normal law of the moment equations, rounded to whole sizes."""
    starts = steps.starts + 0.0
    return _log_rounded(steps.ends, *step_moments(model, starts, steps.gaps, None, 0 * starts))


def gaussian_filter(
    model: Model, p: float, data: Sequence[Series], first_exact: bool
) -> tuple[float, float, float]:
    """For imperfect counts, by the extended Kalman filter. Also the last mean and variance."""
    total = 0.0
    for series in data:
        first = float(series.counts[0])
        mean, variance = (first, 0.0) if first_exact else (first / p, (first + 1) * (1 - p) / p**2)
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            (mean,), (variance,) = step_moments(
                model, np.array([mean]), gap, None, np.array([variance])
            )
            spread = p**2 * variance + p * (1 - p) * mean + 1e-12
            total += float(_log_rounded(count, p * mean, spread))
            gain = p * variance / spread
            mean, variance = max(mean + gain * (count - p * mean), count), variance * (1 - p * gain)
    return total, mean, variance


def _log_rounded(counts: Any, mean: Any, variance: Any) -> Floats:
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        distance, deviation = np.abs(counts - mean), np.sqrt(variance + 1e-12)
        near, far = log_ndtr((0.5 - distance) / deviation), log_ndtr((-0.5 - distance) / deviation)
        chance: Floats = near + np.log(-np.expm1(far - near))
    return chance


def frozen_rates(
    model: Model, starts: Any, values: Mapping[str, Any] | None = None
) -> tuple[Any, Any]:
    """The rates of each individual at the start."""
    birth, death = model.rates_at(starts + 0.0, values)
    if np.any(birth.real * (starts == 0)):
        raise InputError(
            "the Galton-Watson approximation cannot grow from a count of 0. Use another method."
        )
    return birth / np.maximum(starts, 1), death / np.maximum(starts, 1)


def log_galton_watson(model: Model, steps: Steps) -> Floats:
    """Exact for a linear model: m of the lines survive, and each has a geometric size."""
    birth, death = frozen_rates(model, steps.starts)
    with np.errstate(all="ignore"):
        alpha = (birth - death) * steps.gaps
        growth = steps.gaps * exprel(alpha)
        scale = np.log1p(birth * growth)
        logs = (
            np.column_stack([np.log(death * growth), alpha, np.log(birth * growth), 0 * alpha])
            - scale[:, None]
        )
    return np.array(
        [
            _log_lines(i, j, row.clip(-1e290))
            for i, j, row in zip(steps.starts, steps.ends, logs, strict=True)
        ]
    )


def _log_lines(start: int, end: int, logs: Floats) -> float:
    from scipy.special import gammaln

    dies, lives, grows, stops = logs
    if start == 0 or end == 0:
        return start * dies if end == 0 else -math.inf

    def terms(m: Any) -> Any:
        ways = gammaln(start + 1) - gammaln(start - m + 1) + gammaln(end) - gammaln(end - m + 1)
        return (
            ways
            - gammaln(m + 1)
            - gammaln(m)
            + (start - m) * dies
            + m * (lives + stops)
            + (end - m) * grows
        )

    # The terms are log-concave, and narrower than the root of their number.
    most, reach = min(start, end), int(math.sqrt(min(start, end))) + 4
    coarse = np.append(np.arange(1, most, reach), most)
    mode = coarse[np.argmax(terms(coarse))]
    total = float(
        np.logaddexp.reduce(
            terms(np.arange(max(mode - 6 * reach, 1), min(mode + 6 * reach, most) + 1))
        )
    )
    return total if total > -1e200 else -math.inf
