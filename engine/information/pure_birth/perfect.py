"""Pure birth with every individual seen: Eq. (5) of Eshragh, Skerritt, Salvy and McCallum.

With times in units of 1/lam, each gap x that starts at t adds e^t x^2 / (1 - e^-x).
"""

import numpy as np

from engine.arrays import Floats


def gap_information(gaps: Floats) -> Floats:
    """Return x^2 / (1 - e^-x), one individual's information over a gap x. It is 0 at 0."""
    return gaps * _gap_ratio(gaps)


def perfect_information(times: Floats) -> tuple[float, Floats]:
    """Return the information in log(lam) from one founder, and its gradient in the times."""
    earlier = np.concatenate(([0.0], times[:-1]))
    gaps, sizes = times - earlier, np.exp(earlier)
    terms, ratio = sizes * gap_information(gaps), _gap_ratio(gaps)
    d_gaps = sizes * ratio * (2 - ratio * np.exp(-gaps))
    gradient = d_gaps.copy()
    gradient[:-1] += (terms - d_gaps)[1:]
    return float(terms.sum()), gradient


def _gap_ratio(gaps: Floats) -> Floats:
    ratio: Floats = np.divide(gaps, -np.expm1(-gaps), out=np.ones_like(gaps), where=gaps != 0)
    return ratio
