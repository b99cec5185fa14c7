"""Starting values for any model, and a check that it can produce the data at all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.parameters.space import ParameterSpace
from engine.observation.series import CountPairs, Series

_SCATTER, _ROUNDS, _ELITE, _MOST_STEPS = 600, 5, 30, 60
_REASONS = {
    "above": "is above the ceiling. Raise the ceiling.",
    "recount": "differs from the exact count of {before} at the same time. If individuals can be "
    "missed, give p below 1 and do not take the first count as exact.",
    "rise": "is a rise from {before}, which model {model} cannot make. Use a model that can, such "
    "as migration; or give p below 1, and for a first count that may have missed some, "
    "--first-count seen (first_exact=False).",
    "fall": "is a fall from {before}, but model {model} has no deaths. Use a model with deaths, "
    "such as linear; or, if individuals can be missed, give p below 1.",
}


def data_scales(pairs: CountPairs) -> Floats:
    """What a parameter might be: a rate for each individual or for all, 1 / size, a size, or 1."""
    moving = pairs.gaps > 0
    events = (np.abs(pairs.ends - pairs.starts)[moving].sum() + 1) / pairs.gaps.sum()
    size = np.average((pairs.starts + pairs.ends) / 2, weights=pairs.gaps) + 1
    return np.array([events / size, events, 1 / (pairs.largest + 1), pairs.largest + 1, 1])


def guess_starts(space: ParameterSpace, pairs: CountPairs, count: int = 3) -> list[Floats]:
    """The best of a fixed scatter, and of rounds that close in on it, by a rough likelihood."""
    random = np.random.default_rng(0)
    every = max(len(pairs.gaps) // _MOST_STEPS, 1)
    few = pairs.only(np.flatnonzero(pairs.gaps > 0)[::every])
    points, leaders = _scatter(space, pairs, random), []
    for _ in range(_ROUNDS):
        elite = points[np.argsort(-_rough_likelihood(space, few, points))[:_ELITE]]
        leaders.append(elite[0])
        parents = elite[(_ELITE * random.random((3, _SCATTER // 2)) ** 2).astype(int)]
        children = (
            parents[0] + 0.6 * (parents[1] - parents[2]) + random.normal(0, 0.1, parents[0].shape)
        )
        points = np.concatenate([elite, children.clip(space.low, space.high)])
    starts = [leaders[-1]]
    for point in [*leaders, *elite[::-1]]:
        if len(starts) < count and min(np.abs(point - start).max() for start in starts) > 0.3:
            starts.append(point)
    return starts


def refuse_impossible(space: ParameterSpace, data: Sequence[Series], first_exact: bool) -> None:
    """Name the first count that no values of the unknowns could give."""
    pairs, perfect = CountPairs.of(data), space.fixed.get("p") == 1
    points = np.vstack([_scatter(space, pairs, np.random.default_rng(0))[:30], space.low])
    for series in data:
        counts, times = series.counts, series.times
        # The last size known for sure: the count before, or else the first if that is exact.
        known = np.maximum(np.arange(len(counts)) - 1, 0) * perfect
        before, at_once = counts[known], times == times[known]
        rates = _rates(space, points, before + 0.0)
        can_rise, can_fall = ((np.nan_to_num(r).max(axis=0) > 0) & ~at_once for r in rates)
        faults = {
            "above": counts > space.fixed.get("ceiling", np.inf),
            "rise": (perfect or first_exact) & (counts > before) & ~can_rise,
            "fall": perfect & (counts < before) & ~can_fall,
        }
        for fault, where in faults.items():
            if where.any():
                i = int(where.argmax())
                reason = _REASONS["recount" if at_once[i] and fault != "above" else fault]
                reason = reason.format(before=before[i], model=space.model.name)
                raise InputError(f"{series.places[i]}: the count {counts[i]} {reason}")


def _scatter(space: ParameterSpace, pairs: CountPairs, random: np.random.Generator) -> Floats:
    scales, shape = np.log(data_scales(pairs)), (_SCATTER, len(space.names))
    points = scales[random.choice(5, shape, p=[0.35, 0.1, 0.25, 0.05, 0.25])] + random.normal(
        0, 0.8, shape
    )
    if "p" in space.names:
        points[:, -1] = np.log(random.uniform(0.4, 0.95, _SCATTER))
    outside = (points < space.low) | (points > space.high)
    return np.where(
        outside, space.high - random.random(shape) * np.minimum(space.high - space.low, 4), points
    )


def _rates(space: ParameterSpace, points: Floats, sizes: Any) -> tuple[Any, Any]:
    values = {
        name: np.reshape(value, (-1, 1))
        for name, value in space.values(points).items()
        if name != "p"
    }
    with np.errstate(all="ignore"):
        rates = space.model.rates(sizes, **space.model.natural(values))
    birth, death, *_ = np.broadcast_arrays(*rates, sizes, points[:, :1])
    return birth, death


def _rough_likelihood(space: ParameterSpace, pairs: CountPairs, points: Floats) -> Floats:
    """Each change as if Gaussian, at the rates of the size that steady growth has on average."""
    p = np.reshape(space.values(points)["p"], (-1, 1))
    start, end = pairs.starts + 0.5, pairs.ends + 0.5 + 1e-6
    middle = np.minimum(
        ((end - start) / np.log(end / start) - 0.4) / p, space.fixed.get("ceiling", np.inf) - 0.5
    )
    birth, death = _rates(space, points, middle)
    with np.errstate(all="ignore"):
        variance = (birth + death) * pairs.gaps + (start + end) * (1 - p) / p**2 + 0.05
        miss = (end - start) / p - (birth - death) * pairs.gaps
        score = -(miss**2 / variance + np.log(variance * p**2)).sum(axis=1) / 2
    for constraint in space.constraints:
        slack = constraint.slack(space.values(points))
        score -= 20 * (np.abs(slack) if constraint.is_equality else np.maximum(-slack, 0))
    return np.where(
        np.isfinite(score) & (np.minimum(birth, death) >= 0).all(axis=1), score, -np.inf
    )
