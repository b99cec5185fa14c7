"""Counts with good and bad years, from a simulator that shares no code with popdesign."""

from typing import Any, NamedTuple

import numpy as np


class NoisyWorld(NamedTuple):
    """Yearly counts of linear birth-death processes whose growth rates scatter.

    Attributes:
        size: The mean size at the start.
        spread: The standard deviation of the logarithms of the sites' mean sizes.
        counting: 'perfect', 'error' for a log-normal factor, 'half' for binomial counts with
            p = 0.5, 'poisson', or 'negative-binomial'.
        error: The relative error of 'error' and of 'negative-binomial'.
        years_are: 'normal', 'skewed', 'crash' or 'persistent'. The model has only the first.
        is_told: Whether the fit is told how the counts were made.
    """

    series: int
    years: int
    size: float
    environment: float = 0.0
    synchrony: float = 0.0
    heterogeneity: float = 0.0
    counting: str = "perfect"
    error: float = 0.0
    spread: float = 0.0
    growth_rate: float = 0.0
    turnover: float = 0.15
    years_are: str = "normal"
    is_told: bool = False

    def __str__(self) -> str:
        own = {k: x for k, x in self._asdict().items() if x != self._field_defaults.get(k)}
        return ", ".join(f"{name} {value}" for name, value in own.items())

    @property
    def options(self) -> dict[str, Any]:
        """Those of the fit. Only a detection probability cannot be left to it."""
        told = {"observation": self.counting} if self.is_told else {}
        return {"model": "linear", **({"p": 0.5} if self.counting == "half" else told)}

    def counts(self, random: np.random.Generator) -> np.ndarray:
        """A row for each series."""
        factors = random.lognormal(0, self.spread, self.series)
        sizes = random.poisson(self.size * factors / factors.mean())
        steady = self.growth_rate + self.heterogeneity * random.normal(size=self.series)
        shares = np.sqrt([self.synchrony, 1 - self.synchrony])
        common, own = (self._deviations(random, number) for number in (1, self.series))
        columns = []
        for rates in steady + self.environment * (shares[0] * common + shares[1] * own):
            columns.append(self._counted(sizes, random))
            births, deaths = (self.turnover + (sign * rates).clip(0) for sign in (1, -1))
            span = np.expm1(rates + 1e-12) / (rates + 1e-12)
            # Each family dies out, or else has a geometric size (Kendall, 1948).
            families = random.binomial(sizes, 1 - deaths * span / (1 + births * span))
            further = random.negative_binomial(np.maximum(families, 1), 1 / (1 + births * span))
            sizes = families + further * (families > 0)
        return np.transpose(columns)

    def _deviations(self, random: np.random.Generator, number: int) -> np.ndarray:
        """They have the mean 0 and the variance 1."""
        normal = random.normal(size=(shape := (self.years, number)))
        if self.years_are == "skewed":
            return (4 - random.gamma(4, size=shape)) / 2
        if self.years_are == "crash":  # in one year of ten
            return 0.8 * normal + 2 * (0.1 - (random.random(shape) < 0.1))
        if self.years_are == "persistent":
            for year in range(1, self.years):
                normal[year] = 0.15 * normal[year - 1] + np.sqrt(1 - 0.15**2) * normal[year]
        return normal

    def _counted(self, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if self.counting == "error":
            return np.rint(sizes * random.lognormal(0, self.error, len(sizes))).astype(int)
        if self.counting == "negative-binomial":
            return random.poisson(sizes * random.gamma(self.error**-2, self.error**2, len(sizes)))
        if self.counting == "poisson":
            return random.poisson(sizes)
        return random.binomial(sizes, 0.5 if self.counting == "half" else 1.0)
