"""Pure birth with every individual seen: Eq. (5) of Eshragh, Skerritt, Salvy and McCallum.

With times in units of 1/lam, each gap x that starts at t adds e^t x^2 / (1 - e^-x).
"""

import math
from typing import Any

import numpy as np

from engine.arrays import Floats


def gap_information(gaps: Floats) -> Floats:
    """Return x^2 / (1 - e^-x), one individual's information over a gap x. It is 0 at 0."""
    return gaps * _gap_ratio(gaps)


def perfect_jet(times: Floats, x0: Any, directions: Floats) -> tuple[Floats, Floats]:
    """Return the information in log(lam) followed by its derivatives, and its rounding error.

    Each schedule lies along the last axis, and x0 may have a value for each.
    """
    earlier = np.zeros_like(times)
    earlier[..., 1:] = times[..., :-1]
    gaps, sizes = times - earlier, np.exp(earlier)
    ratio, jet = _gap_ratio(gaps), np.empty((*times.shape[:-1], 1 + directions.shape[1]))
    terms = sizes * (gaps * ratio)
    jet[..., 0] = value = x0 * terms.sum(axis=-1)
    if directions.size:
        gradient = sizes * ratio * (2 - ratio * np.exp(-gaps))
        gradient[..., :-1] += (terms - gradient)[..., 1:]
        jet[..., 1:] = np.expand_dims(x0, -1) * (gradient @ directions)
    return jet, 1e-15 * (times.shape[-1] + times[..., -1]) * value


def most_information(last: float, distinct: int) -> float:
    """Bound one founder's information in log(lam), from any counts at so many distinct times.

    No counts tell more than perfect ones. Those lose r(x) w^3 over a gap x, compared with watching
    all the time, where w is the gain in e^(t/3) and r is a falling function. The w have a fixed
    sum, so by Jensen's inequality k gaps lose at least 1 / k^2 of what a single gap does.
    """
    watched, single = math.expm1(last), last * last / -math.expm1(-last)
    return single / distinct**2 + watched * (1 - 1 / distinct**2)


def _gap_ratio(gaps: Floats) -> Floats:
    ratio: Floats = np.divide(gaps, -np.expm1(-gaps), out=np.ones_like(gaps), where=gaps != 0)
    return ratio
