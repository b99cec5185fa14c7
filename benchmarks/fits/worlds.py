"""Counts of birth-death processes, from simulators that share no code with popdesign."""

from typing import Any, NamedTuple

import numpy as np

DISPERSIONS = {"negative-binomial": 0.05, "erratic": 0.3, "wild": 1.0}
# The options of a fit that say how the counts were made.
LAWS: dict[str, dict[str, Any]] = {
    "perfect": {},
    "binomial": {"p": 0.5},
    "poisson": {"observation": "poisson"},
    **{law: {"observation": "negative-binomial"} for law in DISPERSIONS},
}
RATES = {
    "stable": (0.2, 0.2),
    "growing": (0.25, 0.15),
    "no deaths": (0.08, 0.0),
    "no births": (0.0, 0.08),
    "no events": (0.0, 0.0),
}
# These models return to the world's mean size. Each has this death rate, and this growth rate.
_MU, EQUILIBRIA = 0.3, {"mm-inf": -0.3, "ricker": 0.3}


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
        if self.rates in EQUILIBRIA:
            return EQUILIBRIA[self.rates]
        lam, mu = RATES[self.rates]
        return lam - mu

    @property
    def options(self) -> dict[str, Any]:
        """Those of a fit of the true model."""
        model = self.rates if self.rates in EQUILIBRIA else "linear"
        known = {"c": 1, "mu": _MU} if model == "ricker" else None
        return {"model": model, "known": known, **LAWS[self.law]}

    def counts(self, random: np.random.Generator) -> np.ndarray:
        """A row for each series. Uneven starts differ about three-hundredfold, in 95% of cases."""
        sizes = np.full(self.series, self.size)
        if self.starts == "uneven":
            factors = random.lognormal(0, 1.5, self.series)
            sizes = random.poisson(self.size * factors / factors.mean())
        elif self.starts == "alike":
            sizes = random.poisson(sizes)
        elif self.starts == "one tiny":
            sizes[0] = 2
        elif self.starts == "one huge":
            sizes[0] = 10_000
        elif self.starts == "half empty":
            sizes[::2] = 0
        columns = []
        for _ in range(self.years):
            columns.append(_counted(self.law, sizes, random))
            sizes = self._a_year_later(sizes, random)
        return np.transpose(columns)

    def _a_year_later(self, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if self.rates == "mm-inf":
            arrivals = random.poisson(-self.size * np.expm1(-_MU), len(sizes))
            return random.binomial(sizes, np.exp(-_MU)) + arrivals
        if self.rates == "ricker":
            return _crowded(sizes, self.size, random)
        return _branched(sizes, *RATES[self.rates], random)


def _crowded(sizes: np.ndarray, capacity: int, random: np.random.Generator) -> np.ndarray:
    """Gillespie's algorithm, for births that are twice the deaths in a small population."""
    times = np.zeros(len(sizes))
    while True:
        births, deaths = _MU * sizes * 2 ** (1 - sizes / capacity), _MU * sizes
        times += random.exponential(size=len(sizes)) / (births + deaths + 1e-9)
        if not (goes_on := times < 1).any():
            return sizes
        is_birth = random.random(len(sizes)) * (births + deaths) < births
        sizes = sizes + goes_on * np.where(is_birth, 1, -1)


def _branched(sizes: np.ndarray, lam: float, mu: float, random: np.random.Generator) -> np.ndarray:
    """Each family dies out, or else has a geometric size (Kendall, 1948)."""
    span = np.expm1(lam - mu) / (lam - mu) if lam != mu else 1.0
    families = random.binomial(sizes, 1 - mu * span / (1 + lam * span))
    further = random.negative_binomial(np.maximum(families, 1), 1 / (1 + lam * span))
    return families + further * (families > 0)


def _counted(law: str, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if dispersion := DISPERSIONS.get(law):
        return random.poisson(sizes * random.gamma(1 / dispersion, dispersion, len(sizes)))
    if law == "poisson":
        return random.poisson(sizes)
    return random.binomial(sizes, LAWS[law].get("p", 1.0))
