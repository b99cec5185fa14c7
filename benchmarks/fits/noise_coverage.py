"""Whether the default fit's interval for the growth rate holds, if the counts have other noise.

Give the number of fits in each world, and perhaps the numbers of the worlds to run. A world of
200 sites gets half as many, unless it is named.
"""

import math
import sys
import warnings
from functools import partial

import numpy as np

from benchmarks.fits.noisy_worlds import NoisyWorld as World
from benchmarks.measuring import on_all_cores
from popdesign import AccuracyWarning, InputError, Series, fit

SEED = 2028  # The method was tuned on other seeds.
_NB = "negative-binomial"
_ERRING = {"counting": "error", "error": 0.1}
WORLDS = [
    World(1, 10, 300, 0.1),
    World(1, 10, 300, **_ERRING),
    World(1, 10, 300, 0.1, **_ERRING),
    World(1, 20, 1000, 0.1, counting="error", error=0.2, growth_rate=0.02),
    World(1, 20, 1000, 0.2, **_ERRING, growth_rate=-0.03),
    World(1, 30, 100, 0.15, counting=_NB, error=0.15, growth_rate=0.02),
    World(1, 15, 20, 0.15, counting="half", growth_rate=0.05),
    World(4, 10, 100, 0.1, 1),
    World(4, 15, 100, heterogeneity=0.05, **_ERRING),
    World(5, 12, 30, 0.1, 0.5, 0.03, _NB, 0.2),
    World(20, 10, 50, 0.1, 1),
    World(20, 10, 50, 0.03, 1),
    World(20, 10, 50, 0.15, 0),
    World(20, 10, 50, heterogeneity=0.05, counting="error", error=0.05),
    World(20, 10, 50, counting=_NB, error=0.3),
    World(20, 10, 50, 0.1, 0.5, 0.05, _NB, 0.2, growth_rate=-0.03),
    World(20, 6, 5, 0.15, 1, counting="half"),
    World(30, 8, 4, 0.15, 0.5, 0.05, "poisson", is_told=True),
    World(60, 10, 30, 0.05, 0.7, 0.02, _NB, 0.15, spread=0.5, growth_rate=-0.02, is_told=True),
    World(200, 10, 3, 0.15, 0.5, 0.05, _NB, 0.3, spread=1),
    World(200, 6, 3, 0.2, 0, counting="half"),
    World(200, 8, 20, heterogeneity=0.05, counting="poisson"),
    World(200, 8, 50, 0.05, 1, counting=_NB, error=0.5),
    # The model gets these wrong.
    World(1, 20, 500, 0.15, **_ERRING, years_are="skewed"),
    World(20, 10, 50, 0.15, 1, counting="poisson", years_are="skewed"),
    World(1, 25, 1000, 0.2, **_ERRING, years_are="crash"),
    World(20, 15, 100, 0.15, 0.8, **_ERRING, years_are="crash"),
    World(20, 12, 100, 0.1, 1, **_ERRING, years_are="persistent"),
    World(30, 10, 100, 0.1, 0.5, 0.03, _NB, 0.2, spread=1.2),
    World(100, 6, 30, 0.1, 0, counting=_NB, error=0.3, spread=1.2),
    World(25, 8, 60, 0.1, 0.5, counting="half", spread=1.2, turnover=1),
    # These need nothing more.
    World(25, 10, 50),
    World(25, 8, 10, counting="half"),
    World(200, 6, 3, counting="poisson", is_told=True),
]


def outcome(world: World, seed: int, number: int) -> tuple[float, ...]:
    """The errors of the estimate and of the interval's ends, and what else was found."""
    random = np.random.default_rng([seed, number, *str(world).encode()])
    while not (counts := world.counts(random)).any():
        pass
    data = [Series(range(world.years), row) for row in counts]
    try:
        result = fit(data=data, **world.options)
    except InputError:
        return (math.nan,) * 7
    low, high = np.subtract(result.growth_rate_interval or (math.nan,) * 2, world.growth_rate)
    widening = math.nan
    if not (world.environment or world.heterogeneity or world.error):
        stated = fit(data=data, noise="none", **world.options).growth_rate_interval
        widening = (high - low) / np.ptp(stated)
    is_wrong = result.lifetime is not None and not 1 / 3 < result.lifetime * world.turnover < 3
    found = result.transition == "assumed-density"
    return (
        result.growth_rate - world.growth_rate,
        low,
        high,
        widening,
        found,
        is_wrong,
        bool(result.notes),
    )


def summary(outcomes: list[tuple[float, ...]]) -> dict[str, float]:
    """A fit without an interval does not cover."""
    errors, lows, highs, widening, found, is_wrong, is_warned = np.transpose(outcomes)
    least, middle, most = np.nanquantile(errors, [0.025, 0.5, 0.975])
    return {
        "covered": np.mean((lows <= 0) & (highs >= 0)),
        "no interval": np.isnan(lows).mean(),
        "bias": middle / ((most - least) / 3.92),
        "width": np.nanmedian(highs - lows) / (most - least),
        "noise found": np.nanmean(found),
        "wrong lifetime": np.nanmean(is_wrong),
        "warned": np.nanmean(is_warned),
    } | (
        {}
        if np.isnan(widening).all()
        else {"mean widening": np.nanmean(widening), "median": np.nanmedian(widening)}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    fits, *chosen = map(int, sys.argv[1:] or [200])
    for i in chosen or range(len(WORLDS)):
        count = fits // 2 if WORLDS[i].series == 200 and not chosen else fits
        figures = summary(on_all_cores(partial(outcome, WORLDS[i], SEED), range(count)))
        listed = ", ".join(f"{name} {value:.3f}" for name, value in figures.items())
        print(f"{i:2} {WORLDS[i]}\n   {count} fits, {listed}", flush=True)
