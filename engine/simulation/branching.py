"""Exact simulation of the linear models, at a cost that does not grow with the population."""

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.markov.moments import exprel
from popdesign.engine.models.base import Model
from popdesign.engine.simulation.tau_leaping import LARGEST


def branch_paths(
    model: Model, starts: Integers, times: Floats, random: np.random.Generator
) -> Integers:
    """Over a gap, each individual's lineage dies out, or else reaches a geometric size.

    With g = (exp(alpha t) - 1) / alpha, it survives with probability exp(alpha t) / (1 + lam g),
    and then has the mean size 1 + lam g. A sum of geometric sizes is a gamma mixture of Poissons.
    """
    if not model.is_branching:
        raise InputError(
            f"method 'branching' is for pure-birth, linear and pure-death, not {model.name}. Use "
            "'exact' or 'tau-leaping'."
        )
    lam, mu = model.rates_at(1.0)
    sizes, size = np.empty((len(starts), len(times)), np.int64), starts
    for visit, gap in enumerate(np.diff(times, prepend=0.0)):
        if (growth := (lam - mu) * gap) > np.log(LARGEST / max(size.max(), 1)):
            raise TooCostlyError(
                f"{model!r} grows beyond {LARGEST:.0e} by time {times[visit]:.3g}. Simulate a "
                "shorter time."
            )
        mean_size = 1 + lam * gap * exprel(growth)
        # A stream for each draw gives common random numbers to schedules that share a seed.
        for_survival, for_gamma, for_births = random.spawn(3)
        lineages = for_survival.binomial(size, min(np.exp(growth) / mean_size, 1))
        size = lineages + for_births.poisson(for_gamma.gamma(lineages, mean_size - 1))
        sizes[:, visit] = size
    return sizes
