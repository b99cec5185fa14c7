"""The Galton-Watson approximation: a linear model with the rates at the start of each gap."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.markov.moments import exprel
from engine.models import Model
from engine.observation.series import CountPairs


def per_capita_rates(
    model: Model, starts: Any, values: Mapping[str, Any] | None = None
) -> tuple[Any, Any]:
    """The birth and death rates of each individual, at the starting sizes."""
    birth, death = model.rates_at(starts + 0.0, values)
    if np.any(birth.real * (starts == 0)):
        raise InputError(
            "the Galton-Watson approximation cannot grow from a count of 0. Use another method."
        )
    return birth / np.maximum(starts, 1), death / np.maximum(starts, 1)


def log_galton_watson(
    model: Model, pairs: CountPairs, values: Mapping[str, Floats] | None = None
) -> Floats:
    """The log transition probabilities, which are exact for a linear model.

    Some number m of the lineages survive, and each of them has a geometric size.
    """
    birth, death = per_capita_rates(model, pairs.starts, values)
    with np.errstate(all="ignore"):
        alpha = (birth - death) * pairs.gaps
        growth = pairs.gaps * exprel(alpha)
        logs = np.column_stack([np.log(death * growth), alpha, np.log(birth * growth), 0 * alpha])
        logs -= np.log(1 + birth * growth)[:, None]
    logs[np.isneginf(logs.real)] = -1e290  # stands for log(0), but gives 0 when multiplied by 0
    return np.array(list(map(_log_sum_over_lineages, pairs.starts, pairs.ends, logs)))


def _log_sum_over_lineages(start: int, end: int, logs: Any) -> Any:
    """Each term is linear in m times the logs, so a complex step acts at the mean of m."""
    from scipy.special import gammaln

    if start == 0 or end == 0:
        return start * logs[0] if end == 0 else -math.inf

    def log_powers(m: Any, logs: Floats) -> Any:
        dies, lives, grows, stops = logs
        return (start - m) * dies + m * (lives + stops) + (end - m) * grows

    def terms(m: Any) -> Any:
        ways = gammaln(start + 1) - gammaln(start - m + 1) + gammaln(end) - gammaln(end - m + 1)
        return ways - gammaln(m + 1) - gammaln(m) + log_powers(m, logs.real)

    # The terms are log-concave, and narrower than the root of their number. A smooth bell needs
    # only a few points to each standard deviation.
    most, reach = min(start, end), int(math.sqrt(min(start, end))) + 4
    coarse = np.append(np.arange(1, most, reach), most)
    mode = coarse[np.argmax(terms(coarse))]
    room = min(mode - reach, most - mode - reach)
    stride = max(int(math.sqrt(max(room, 0)) / 8), 1)
    lineages = np.arange(max(mode - 6 * reach, 1), min(mode + 6 * reach, most) + 1, stride)
    if not (top := (each := terms(lineages)).max()) > -1e200:
        return -math.inf
    weights = np.exp(each - top)
    total = top + math.log(stride * weights.sum())
    step = log_powers(weights @ lineages / weights.sum(), logs.imag)
    return total + 1j * step if np.iscomplexobj(logs) else total
