"""How long a default fit takes with its interval, and how that grows with the number of sites."""

import resource
import warnings
from functools import partial

import numpy as np

from benchmarks.fits.noisy_worlds import NoisyWorld
from benchmarks.measuring import median_seconds, show
from popdesign import AccuracyWarning, Series, fit


def answer(data: list[Series], formula: list[str]) -> object:
    """All that the command prints."""
    result = fit("linear", data, formula=formula)
    return result.growth_rate_interval, result.lifetime, result.tests


def seconds(sites: int, years: int, formula: list[str]) -> float:
    """For counts with every kind of noise."""
    random = np.random.default_rng(0)
    world = NoisyWorld(sites, years, 30, 0.1, 0.5, 0.03, "negative-binomial", 0.2, spread=0.5)
    data = [
        Series(
            range(years), row, covariates={"cover": random.random(), "rain": random.random(years)}
        )
        for row in world.counts(random)
    ]
    (call := partial(answer, data, formula))()
    return median_seconds(call)


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    show("one series of 30 counts", f"{seconds(1, 30, []):.2f} s")
    few, many = (seconds(sites, 10, ["lam ~ cover + rain"]) for sites in (20, 200))
    show("200 sites, two covariates", f"{many:.1f} s, or {many / few:.1f} times as long as 20")
    show("peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB")
