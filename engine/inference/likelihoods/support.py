"""A check that the model can produce the counts at all."""

import shlex
from collections.abc import Sequence

import numpy as np

from engine.errors import InputError
from engine.inference.parameters.space import ParameterSpace
from engine.inference.parameters.starting_values import random_points
from engine.observation import FirstCount
from engine.observation.series import Series

_REASONS = {
    "above": "is above the ceiling. Raise the ceiling.",
    "recount": "differs from the exact count of {before} at the same time. If individuals can be "
    "missed, give p below 1 (--p or --estimate-p) and do not take the first count as exact. If "
    "every row is another population, add --destructive.",
    "rise": "is a rise from {before}, which model {model} cannot make. Use a model that can, such "
    "as migration; or give p below 1, and for a first count that may have missed some, "
    "--first-count seen (first_exact=False).",
    "fall": "is a fall from {before}, but model {model} has no deaths. Use a model with deaths, "
    "such as linear; or, if individuals can be missed, give p below 1.",
}


def refuse_impossible(space: ParameterSpace, data: Sequence[Series]) -> None:
    """Name the first count that no values of the unknowns could give."""
    # A rate that is 0 at all of these points is taken to be 0 everywhere.
    scattered = random_points(space, np.random.default_rng(0))
    points, perfect = np.vstack([scattered[:30], space.low]), space.is_perfect
    for series in data:
        first_exact = space.start == FirstCount(True) or series.first_exact
        counts, times = series.counts, series.times
        least = space.counts.least_size(counts)
        # The last size known for sure: the count before, or else the first if that is exact.
        known = np.maximum(np.arange(len(counts)) - 1, 0) * perfect
        before, at_once = counts[known], times == times[known]
        rates = space.rates(points, before)
        can_rise, can_fall = ((np.nan_to_num(r).max(axis=0) > 0) & ~at_once for r in rates)
        faults = {
            "above": np.maximum(least, before * first_exact * at_once) > space.any_model.largest,
            "rise": (perfect or first_exact) & (least > before) & ~can_rise,
            "fall": perfect & (counts < before) & ~can_fall,
        }
        for fault, where in faults.items():
            if where.any():
                i = int(where.argmax())
                reason = _REASONS["recount" if at_once[i] and fault != "above" else fault]
                reason = reason.format(before=before[i], model=space.model.name)
                if len(data) > 1 and series.name:
                    reason += (
                        f" Or leave the series out, with --exclude {shlex.quote(series.name)}."
                    )
                raise InputError(f"{series.places[i]}: the count {counts[i]} {reason}")
