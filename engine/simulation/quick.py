"""Paths at a bounded cost, for forecasts, bootstraps and the bands of figures.

They are exact for the linear models, and wherever events are few. Elsewhere a step is drawn from
the normal distribution of the diffusion approximation, which is then close.
"""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.markov.filters.gaussian import size_moments
from popdesign.engine.models.base import Model
from popdesign.engine.simulation.branching import branch_paths
from popdesign.engine.simulation.exact import exact_paths
from popdesign.engine.simulation.tau_leaping import LARGEST

_MOST_EVENTS = 200  # expected in an exact step of one path. More cost time.
_LARGEST_SIZE = 100_000  # of an exact step. Its table of rates costs memory.
# A path with more events is taken in at least so many steps, and so is exact while it is small.
_STEPS = 20


def quick_paths(
    model: Model, starts: Integers, times: Floats, random: np.random.Generator
) -> Integers:
    """Sizes by path and time."""
    if model.is_branching:
        return branch_paths(model, starts, times, random)
    ends = np.array([starts.min(), starts.max()], float)
    if _are_few(model, ends, times[-1], _STEPS)[0].all():
        return exact_paths(model, starts, times, random)
    steps = np.union1d(times, np.linspace(0, times[-1], _STEPS + 1))
    sizes = [starts]
    for gap in np.diff(steps):
        size = sizes[-1]
        is_exact, mean, variance = _are_few(model, size.astype(float), gap, 1)
        if not mean.max() < LARGEST:
            raise TooCostlyError(f"{model!r} grows beyond {LARGEST:.0e}. Simulate a shorter time.")
        later = np.rint(random.normal(mean, np.sqrt(variance))).clip(0, model.largest)
        if is_exact.any():
            later[is_exact] = exact_paths(model, size[is_exact], np.array([gap]), random)[:, 0]
        sizes.append(later.astype(np.int64))
    return np.column_stack(sizes)[:, steps.searchsorted(times)]


def _are_few(model: Model, sizes: Floats, gap: float, steps: int) -> tuple[Any, Floats, Floats]:
    """Whether the events from each size are few enough for so many steps; and the moments."""
    mean, variance = size_moments(model, sizes, gap)
    highest = np.minimum(np.maximum(sizes, mean + 2 * np.sqrt(variance)), model.largest)
    events = gap * np.maximum(*(np.add(*model.rates_at(z)) for z in (sizes, highest)))
    return (events < steps * _MOST_EVENTS) & (highest < _LARGEST_SIZE), mean, variance
