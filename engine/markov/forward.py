"""The exact likelihood of any counts, perfect or not, by uniformisation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.models import Model
from engine.observation import Binomial
from engine.observation.series import Series

# Of a path between two counts, in units of the root of its expected events; about 7 s.d.
_REACH = 3.5


class FilterResult(NamedTuple):
    """The log-likelihood, its derivatives, and what is known of the size at the last count."""

    value: float
    gradient: Floats
    sizes: Integers
    chances: Floats


class ForwardFilter:
    """Sizes far from those counted are left out. `width` scales how far; callers check it."""

    def __init__(self, data: Sequence[Series], first_exact: bool, width: float = 1.0) -> None:
        self._counts = np.concatenate([one.counts for one in data])
        self._gaps = np.concatenate([np.append(-1.0, np.diff(one.times)) for one in data])
        self._exact, self._width = (self._gaps < 0) & first_exact, width
        self._last: tuple[object, tuple[Integers, Integers, Floats]] | None = None

    def run(
        self, model: Model, p: float, unknowns: Sequence[str] = (), most_work: float = math.inf
    ) -> FilterResult:
        """With derivatives in `unknowns`."""
        from engine.markov.forward_kernel import filter_counts

        key = (p, model.largest, tuple(unknowns))
        if self._last is None or self._last[0] != key:
            self._last = (key, self._detection(p, model.largest, unknowns))
        lows, bounds, seen = self._last[1]
        highest = (lows + np.diff(bounds)).max()
        top = min(
            highest + self._width * (min(highest, 30 * math.sqrt(highest)) + 40), model.largest
        )
        birth, death = model.rate_table(np.arange(int(top) + 1.0), unknowns)
        total, belief = filter_counts(
            birth, death, self._gaps, lows, bounds, seen, _REACH * self._width, most_work
        )
        return FilterResult(
            total[0], total[1:], lows[-1] + np.arange(belief.shape[1]), np.exp(belief[0])
        )

    def _detection(
        self, p: float, largest: float, unknowns: Sequence[str]
    ) -> tuple[Integers, Integers, Floats]:
        counts, exact = self._counts, self._exact | (p == 1)
        spread = self._width * (7 * np.sqrt((counts + 1) * (1 - p)) + 12) / p
        highs = np.where(exact, counts, np.minimum(counts / p + spread, largest)).astype(np.int64)
        lows = np.where(
            exact, counts, np.maximum(np.minimum(counts / p, largest) - spread, counts)
        ).astype(np.int64)
        lengths = highs - lows + 1
        bounds = np.append(0, np.cumsum(lengths))
        sizes = np.repeat(lows - bounds[:-1], lengths) + np.arange(bounds[-1])
        seen, inexact = np.zeros((1 + len(unknowns), len(sizes))), np.repeat(~exact, lengths)
        if inexact.any():
            counted = np.repeat(counts, lengths)
            seen[0] = np.where(inexact, Binomial(p).log_pmf(counted, sizes), 0)
            if "p" in unknowns:
                seen[1 + list(unknowns).index("p")] = inexact * Binomial(p).score(
                    "p", counted, sizes
                )
        return lows, bounds, seen
