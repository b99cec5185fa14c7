"""Counts of linear birth-death processes, from closed forms that share no code with popdesign."""

from typing import Any, NamedTuple

import numpy as np

DISPERSION = 0.05
# The options of a fit that say how the counts were made.
LAWS: dict[str, dict[str, Any]] = {
    "perfect": {},
    "binomial": {"p": 0.5},
    "poisson": {"observation": "poisson"},
    "negative-binomial": {"observation": "negative-binomial"},
}
RATES = {
    "stable": (0.2, 0.2),
    "growing": (0.25, 0.15),
    "no deaths": (0.08, 0.0),
    "no births": (0.0, 0.08),
    "no events": (0.0, 0.0),
}


class World(NamedTuple):
    """A way to make counts: yearly ones, of some series with a mean size at the start."""

    law: str
    series: int
    size: int
    starts: str
    rates: str
    years: int

    @property
    def growth_rate(self) -> float:
        """The truth."""
        lam, mu = RATES[self.rates]
        return lam - mu

    def counts(self, random: np.random.Generator) -> np.ndarray:
        """A row for each series. Uneven starts differ about three-hundredfold, in 95% of cases."""
        sizes = np.full(self.series, self.size)
        if self.starts == "uneven":
            factors = random.lognormal(0, 1.5, self.series)
            sizes = random.poisson(self.size * factors / factors.mean())
        columns = []
        for _ in range(self.years):
            columns.append(_counted(self.law, sizes, random))
            sizes = _a_year_later(sizes, *RATES[self.rates], random)
        return np.transpose(columns)


def _a_year_later(
    sizes: np.ndarray, lam: float, mu: float, random: np.random.Generator
) -> np.ndarray:
    """Each family dies out, or else has a geometric size (Kendall, 1948)."""
    span = np.expm1(lam - mu) / (lam - mu) if lam != mu else 1.0
    families = random.binomial(sizes, 1 - mu * span / (1 + lam * span))
    further = random.negative_binomial(np.maximum(families, 1), 1 / (1 + lam * span))
    return families + further * (families > 0)


def _counted(law: str, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if law == "negative-binomial":
        return random.poisson(sizes * random.gamma(1 / DISPERSION, DISPERSION, len(sizes)))
    if law == "poisson":
        return random.poisson(sizes)
    return random.binomial(sizes, LAWS[law].get("p", 1.0))
