"""Pure birth with every individual seen: Eq. (5) of Eshragh, Skerritt, Salvy and McCallum."""

import numpy as np

from engine.arrays import Floats


def gap_information(gaps: Floats) -> Floats:
    """x^2 / (1 - e^-x): what one individual tells of log(lam) in a time x / lam. It is 0 at 0."""
    return gaps * _gap_ratio(gaps)


def perfect_information(times: Floats) -> tuple[float, Floats]:
    """The information in log(lam) from one founder, and its gradient; times are in 1/lam."""
    earlier = np.concatenate(([0.0], times[:-1]))
    gaps, sizes = times - earlier, np.exp(earlier)
    terms, ratio = sizes * gap_information(gaps), _gap_ratio(gaps)
    widening = sizes * ratio * (2 - ratio * np.exp(-gaps))
    gradient = widening.copy()
    gradient[:-1] += (terms - widening)[1:]
    return float(terms.sum()), gradient


def _gap_ratio(gaps: Floats) -> Floats:
    ratio: Floats = np.divide(gaps, -np.expm1(-gaps), out=np.ones_like(gaps), where=gaps != 0)
    return ratio
