"""Approximate laws of one step: Gaussian, and linear with the rates frozen at its start."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.markov.moments import exprel, logistic_gap
from engine.models import Model
from engine.models.logistic import Logistic
from engine.observation.series import CountPairs, Series

_STEP, _MOST_STEPS = 0.1, 30


def step_moments(
    model: Model,
    starts: Any,
    gaps: Any,
    values: Mapping[str, Any] | None = None,
    variances: Any = None,
) -> Any:
    """The diffusion's mean after each gap; with starting variances, its variance too.

    All arguments are flat arrays or numbers, and may carry complex steps.
    """
    if not isinstance(model, Logistic):
        return _integrated(model, starts, gaps, values, variances)
    natural = model.natural({**model.values, **(values or {})})
    lam, mu = natural["lam"], natural.get("mu", 0.0)
    with np.errstate(all="ignore"):
        mean, carry, noise = logistic_gap(
            *np.broadcast_arrays(
                starts, gaps, lam - mu, lam + mu, lam * starts * (1 / model.largest)
            )
        )
        return mean if variances is None else (mean, carry**2 * variances + noise)


def _integrated(
    model: Model, starts: Any, gaps: Any, values: Mapping[str, Any] | None, variances: Any
) -> Any:
    """Classical Runge-Kutta steps serve all gaps at once."""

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


def log_gaussian(
    model: Model, pairs: CountPairs, values: Mapping[str, Floats] | None = None
) -> Floats:
    """The normal law of the moment equations, rounded to whole sizes. `values` go by step."""
    starts = pairs.starts + 0.0
    moments = step_moments(model, starts, pairs.gaps, values, 0 * starts)
    return np.asarray(_log_rounded(pairs.ends, *moments))


def gaussian_filter(
    model: Model,
    p: Floats,
    data: Sequence[Series],
    first_exact: bool,
    values: Mapping[str, Floats] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """For imperfect counts, by the extended Kalman filter. Also the last mean and variance.

    `p`, `values` and the results have an entry for each set of parameters.
    """
    total = 0 * p
    for series in data:
        first = np.full(len(p), float(series.counts[0]))
        mean, variance = (
            (first, 0 * p) if first_exact else (first / p, (first + 1) * (1 - p) / p**2)
        )
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            mean, variance = step_moments(model, mean, gap, values, variance)
            with np.errstate(all="ignore"):
                spread = p**2 * variance + p * (1 - p) * mean + 1e-12
                total = total + _log_rounded(count, p * mean, spread)
                gain = p * variance / spread
                mean = np.maximum(mean + gain * (count - p * mean), count)
                variance = variance * (1 - p * gain)
    return total, mean, variance


def _log_rounded(counts: Any, mean: Any, variance: Any) -> Any:
    """log_ndtr loses a complex step, so that is carried by the chain rule."""
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        miss, deviation = counts - mean, np.sqrt(variance + 1e-12)
        ends = [(half - miss * np.copysign(1, miss.real)) / deviation for half in (0.5, -0.5)]
        near, far = (log_ndtr(end.real) for end in ends)
        chance = near + np.log(-np.expm1(far - near))
        if not np.iscomplexobj(miss):
            return chance
        rise, fall = (end.imag * np.exp(-(end.real**2) / 2 - chance) for end in ends)
        return chance + 1j * (rise - fall) / math.sqrt(2 * math.pi)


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


def log_galton_watson(
    model: Model, pairs: CountPairs, values: Mapping[str, Floats] | None = None
) -> Floats:
    """Exact for a linear model: m of the lines survive, and each has a geometric size."""
    birth, death = frozen_rates(model, pairs.starts, values)
    with np.errstate(all="ignore"):
        alpha = (birth - death) * pairs.gaps
        growth = pairs.gaps * exprel(alpha)
        logs = np.column_stack([np.log(death * growth), alpha, np.log(birth * growth), 0 * alpha])
        logs -= np.log(1 + birth * growth)[:, None]
    logs[np.isneginf(logs.real)] = -1e290
    return np.array(
        [_log_lines(*step) for step in zip(pairs.starts, pairs.ends, logs, strict=True)]
    )


def _log_lines(start: int, end: int, logs: Any) -> Any:
    """Each term is linear in m times the logs, so a complex step acts at the mean of m."""
    from scipy.special import gammaln

    if start == 0 or end == 0:
        return start * logs[0] if end == 0 else -math.inf

    def chances(m: Any, logs: Floats) -> Any:
        dies, lives, grows, stops = logs
        return (start - m) * dies + m * (lives + stops) + (end - m) * grows

    def terms(m: Any) -> Any:
        ways = gammaln(start + 1) - gammaln(start - m + 1) + gammaln(end) - gammaln(end - m + 1)
        return ways - gammaln(m + 1) - gammaln(m) + chances(m, logs.real)

    # The terms are log-concave, and narrower than the root of their number. A smooth bell needs
    # only a few points to each standard deviation.
    most, reach = min(start, end), int(math.sqrt(min(start, end))) + 4
    coarse = np.append(np.arange(1, most, reach), most)
    mode = coarse[np.argmax(terms(coarse))]
    room = min(mode - reach, most - mode - reach)
    stride = max(int(math.sqrt(max(room, 0)) / 8), 1)
    lines = np.arange(max(mode - 6 * reach, 1), min(mode + 6 * reach, most) + 1, stride)
    if not (top := (each := terms(lines)).max()) > -1e200:
        return -math.inf
    weights = np.exp(each - top)
    total = top + math.log(stride * weights.sum())
    step = chances(weights @ lines / weights.sum(), logs.imag)
    return total + 1j * step if np.iscomplexobj(logs) else total
