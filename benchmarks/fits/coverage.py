"""Whether the default fit's growth rate is unbiased and its interval true, if the model is right.

Give the number of fits in each world, and perhaps the numbers of the worlds to run. A world whose
fits take about a second or more gets half as many, unless it is named.
"""

import itertools
import math
import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.fits.honesty import is_warned
from benchmarks.fits.worlds import LAWS, RATES, World
from benchmarks.measuring import on_all_cores
from popdesign import AccuracyWarning, InputError, Series, fit

# The method was tuned on other seeds.
SEED = 2027
_CROSSED = itertools.product((1, 4, 25, 200), (2, 20, 500), list(LAWS)[:4])
# The starts, rates and lengths take turns, so that each meets every level of the others.
WORLDS = [
    World(
        *(law, series, size),
        "uneven" if series > 1 and (i + i // 4) % 2 else "equal",
        list(RATES)[i % 5 if law != "perfect" else i % 3],
        (6, 10, 15)[(i + i // 12) % 3]
        if series < 25
        else (5, 8)[i % 2 * (series < 200 or size != 20)],
    )
    for i, (series, size, law) in enumerate(_CROSSED)
]
WORLDS += [
    World("erratic", 1, 300, "equal", "stable", 15),
    World("erratic", 60, 300, "uneven", "growing", 5),
    World("wild", 25, 500, "uneven", "stable", 6),
    World("binomial", 8, 10, "alike", "mm-inf", 8),
    World("binomial", 40, 10, "alike", "mm-inf", 5),
    World("binomial", 20, 10, "uneven", "mm-inf", 5),
    World("poisson", 100, 300, "alike", "mm-inf", 5),
    World("binomial", 30, 20, "alike", "ricker", 5),
    World("binomial", 20, 500, "one tiny", "stable", 8),
    World("poisson", 12, 40, "one tiny", "growing", 6),
    World("binomial", 150, 2, "one huge", "stable", 6),
    World("negative-binomial", 100, 3, "one huge", "growing", 6),
    World("negative-binomial", 24, 400, "half empty", "stable", 6),
]
_COSTLY = {9, 21, 31, 33, 39, 41, 42, 43, 44, 51, 55, 59}


class Outcome(NamedTuple):
    """An estimate and the ends of its interval, less the truth. They are NaN if there is none."""

    error: float
    low: float
    high: float
    is_warned: bool


def outcome(world: World, seed: int, number: int) -> Outcome:
    """Fit one set of counts in which somebody was seen."""
    random = np.random.default_rng([seed, number, *str(world).encode()])
    while not (counts := world.counts(random)).any():
        pass
    try:
        data = [Series(range(world.years), row) for row in counts]
        result = fit(data=data, noise="none", **world.options)
    except InputError:
        return Outcome(math.nan, math.nan, math.nan, False)
    low, high = np.subtract(result.growth_rate_interval or (math.nan,) * 2, world.growth_rate)
    return Outcome(result.growth_rate - world.growth_rate, low, high, is_warned(result))


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    """A fit without an interval does not cover. Medians stand the endless errors of extinction."""
    errors, lows, highs, warned = np.transpose(outcomes)
    least, middle, most = np.nanquantile(errors, [0.025, 0.5, 0.975])
    return {
        "covered": np.mean((lows <= 1e-6) & (highs >= -1e-6)),
        "no interval": np.isnan(lows).mean(),
        "bias": middle / ((most - least) / 3.92),
        "width": np.nanmedian(highs - lows) / (most - least),
        "warned": warned.mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    fits, *chosen = map(int, sys.argv[1:] or [200])
    print("The bias is in standard deviations of the estimate, and the width is relative to the")
    print("range that holds 95% of the estimates.")
    for i in chosen or range(len(WORLDS)):
        count = fits // 2 if i in _COSTLY and not chosen else fits
        found = summary(on_all_cores(partial(outcome, WORLDS[i], SEED), range(count)))
        figures = ", ".join(f"{name} {value:.3f}" for name, value in found.items())
        print(f"{i:2} {' '.join(map(str, WORLDS[i])):<48}{count} fits, {figures}", flush=True)
