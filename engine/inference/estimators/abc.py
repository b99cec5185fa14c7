"""Sequential approximate Bayesian computation, with thresholds that adapt.

Each round perturbs the particles of the last, simulates every step from its observed start, and
keeps those whose distance is below the last round's median. Weights are those of Beaumont,
Cornuet, Marin and Robert's population Monte Carlo.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError, TooCostlyError
from engine.inference.parameters.space import ParameterSpace
from engine.observation.series import CountPairs

Distance = Callable[[Integers, Integers], float]

PARTICLES = 400
_PRIOR_REACH = np.log(10.0)
_LEAST_ACCEPTANCE, _MOST_ROUNDS = 0.02, 30
_LARGEST_COUNT, _TABLE_ENTRIES = 5000, 400_000


class Particles(NamedTuple):
    """A weighted sample of x, and whether it was the acceptance rate that ended the rounds."""

    theta: Floats
    weights: Floats
    threshold: float
    settled: bool


def approximate_posterior(
    space: ParameterSpace,
    pairs: CountPairs,
    guess: Floats,
    distance: Distance | None,
    random: np.random.Generator,
) -> Particles:
    """The prior is flat in x: within the bounds, and a factor of ten each side of the guess."""
    if pairs.largest > _LARGEST_COUNT:
        raise TooCostlyError(
            f"counts up to {pairs.largest:,} are too large to simulate so often; the limit is "
            f"{_LARGEST_COUNT:,}. Use the default estimator."
        )
    low, high = (
        np.maximum(space.low, guess - _PRIOR_REACH),
        np.minimum(space.high, guess + _PRIOR_REACH),
    )

    def distances(theta: Floats) -> Floats:
        out = np.full(len(theta), np.inf)
        allowed = np.flatnonzero(
            space.allows(theta) & ((theta >= low) & (theta <= high)).all(axis=1)
        )
        ends = simulated_ends(space, pairs, theta[allowed], random)
        finished = ends[ends[:, -1] >= 0]
        measured = (
            [distance(pairs.ends, row) for row in finished]
            if distance
            else _summary_distances(pairs, finished)
        )
        out[allowed[ends[:, -1] >= 0]] = measured
        return out

    theta = random.uniform(low, high, (10 * PARTICLES, len(guess)))
    best = np.argsort(found := distances(theta))[:PARTICLES]
    theta, found, weights = theta[best], found[best], np.full(PARTICLES, 1 / PARTICLES)
    if not np.isfinite(found).all():
        raise InputError(
            "too few proposals meet the constraints and stay near the counts. Give narrower "
            "bounds, and no equality."
        )
    for _ in range(_MOST_ROUNDS):
        threshold = float(np.median(found))
        root = np.linalg.cholesky(
            np.atleast_2d(np.cov(theta.T, aweights=weights)) + 1e-12 * np.eye(len(guess))
        )
        kept, kept_distances, tried = theta[:0], found[:0], 0
        while len(kept) < PARTICLES:
            if tried > PARTICLES / _LEAST_ACCEPTANCE:
                return Particles(theta, weights, float(found.max()), settled=True)
            parents = random.choice(theta, 5 * PARTICLES, p=weights)
            measured = distances(
                proposed := parents + random.standard_normal(parents.shape) @ root.T
            )
            near, tried = measured < threshold, tried + len(proposed)
            kept, kept_distances = (
                np.vstack([kept, proposed[near]]),
                np.append(kept_distances, measured[near]),
            )
        apart = (kept[:PARTICLES, None] - theta) @ np.linalg.inv(root).T
        weights = 1 / (np.exp(-(apart**2).sum(axis=-1) / 2) @ weights)
        theta, found, weights = (
            kept[:PARTICLES],
            kept_distances[:PARTICLES],
            weights / weights.sum(),
        )
    return Particles(theta, weights, float(found.max()), settled=False)


def simulated_ends(
    space: ParameterSpace, pairs: CountPairs, theta: Floats, random: np.random.Generator
) -> Integers:
    """For each row of x. A row is -1 at its end if it strays far from the counts."""
    from engine.inference.estimators.abc_kernel import simulate_steps

    model, _ = space.build(space.high)
    sizes = np.arange(min(2 * pairs.largest + 30, model.largest) + 1.0)
    most_events = int(30 * np.maximum((pairs.ends - pairs.starts) ** 2, 10).sum())
    parts = [np.empty((0, len(pairs.gaps)), np.int64)]
    for start in range(0, len(theta), block := max(_TABLE_ENTRIES // len(sizes), 1)):
        values = space.values(theta[start : start + block])
        rates = model.rates_at(sizes, {name: values[name][:, None] for name in space.names})
        birth, death = (np.nan_to_num(table).clip(0) for table in rates)
        birth[:, sizes >= model.largest] = death[:, 0] = 0
        parts.append(simulate_steps(random, birth, death, pairs.starts, pairs.gaps, most_events))
    return np.concatenate(parts)


def _summary_distances(pairs: CountPairs, ends: Integers) -> Any:
    """The mean change at small, middling and large sizes, and the scatter about those means.

    Comparing counts one by one would favour rates that are too low, since they scatter least.
    """
    moving = np.flatnonzero(pairs.gaps > 0)
    changes = (np.vstack([pairs.ends, ends]) - pairs.starts)[:, moving] / np.sqrt(
        (pairs.starts + 1) * pairs.gaps
    )[moving]
    ranked = np.argsort(pairs.starts[moving])
    groups = [changes[:, group] for group in np.array_split(ranked, min(4, len(ranked) // 3 + 1))]
    scatter = np.sqrt(
        sum(group.var(axis=1) * group.shape[1] for group in groups) / len(moving)
        + 0.01 * np.mean(changes[0] ** 2)
        + 1e-12
    )
    summaries = [group.sum(axis=1) / (scatter[0] * np.sqrt(group.shape[1])) for group in groups]
    stacked = np.array([*summaries, np.log(scatter) * np.sqrt(2 * len(moving))])
    return np.linalg.norm(stacked[:, 1:] - stacked[:, :1], axis=0)
