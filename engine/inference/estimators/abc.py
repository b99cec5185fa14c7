"""Sequential approximate Bayesian computation, with thresholds that adapt.

Each round perturbs the particles of the last, simulates each count from the one before, and
keeps those whose distance is below the last round's median. Weights are those of Beaumont,
Cornuet, Marin and Robert's population Monte Carlo.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.inference.parameters.diagnostics import Diagnostics
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.truncation import largest_reached
from popdesign.engine.observation.series import CountPairs

Distance = Callable[[Integers, Integers], float]

_PARTICLES = 400  # More are closer to the posterior, and slower.
_LEAST_ACCEPTANCE = 0.02  # The rounds stop at this rate,
_MOST_ROUNDS = 30  # or after so many.
_PRIOR_REACH = np.log(10.0)  # from the guess, in theta
_LARGEST_COUNT = 5000  # a limit on the time
_TABLE_ENTRIES = 400_000  # a limit on the memory


class Particles(NamedTuple):
    """A weighted sample of theta. It has converged if the acceptance rate ended the rounds."""

    theta: Floats
    weights: Floats
    distances: Floats
    converged: bool = False

    @property
    def covariance(self) -> Floats:
        """The weighted covariance of theta."""
        return np.atleast_2d(np.cov(self.theta.T, aweights=self.weights))

    def diagnose(self, names: tuple[str, ...]) -> Diagnostics:
        """Give the sample's covariance, except for unknowns that stayed near the prior."""
        covariance = self.covariance
        notes = [
            "these are the mean and spread of an approximate posterior, at a distance of "
            f"{self.distances.max():.3g}, under a prior that is flat in the logarithms."
        ]
        if (vague := np.diag(covariance) > 1).any():
            notes.append(
                f"the counts say little of {' and '.join(np.array(names)[vague])}, which stayed "
                "near the prior."
            )
            covariance[vague] = covariance[:, vague] = np.nan
        return Diagnostics(covariance, self.converged, notes)


def approximate_posterior(
    space: ParameterSpace, pairs: CountPairs, guess: Floats, distance: Distance | None, seed: int
) -> Particles:
    """The prior is flat in theta: within the bounds, and a factor of ten each side of the guess."""
    if pairs.largest > _LARGEST_COUNT:
        raise TooCostlyError(
            f"counts up to {pairs.largest:,} are too large to simulate so often; the limit is "
            f"{_LARGEST_COUNT:,}. Use the default estimator."
        )
    space = space.within(guess - _PRIOR_REACH, guess + _PRIOR_REACH)
    random = np.random.default_rng(seed)

    def measure(theta: Floats) -> Floats:
        out, allowed = np.full(len(theta), np.inf), np.flatnonzero(space.allows(theta))
        ends = _simulated_ends(space, pairs, theta[allowed], random)
        ends = ends[finished := ends[:, -1] >= 0]
        out[allowed[finished]] = _distances(pairs, ends, distance)
        return out

    theta = random.uniform(space.low, space.high, (10 * _PARTICLES, len(guess)))
    nearest = np.argsort(distances := measure(theta))[:_PARTICLES]
    last = Particles(theta[nearest], np.full(_PARTICLES, 1 / _PARTICLES), distances[nearest])
    if not np.isfinite(last.distances).all():
        raise InputError(
            "too few proposals meet the constraints and stay near the counts. Give narrower "
            "bounds, and no equality."
        )
    for _ in range(_MOST_ROUNDS):
        root = np.linalg.cholesky(last.covariance + 1e-12 * np.eye(len(guess)))
        theta, distances, tried = theta[:0], distances[:0], 0
        while len(theta) < _PARTICLES:
            if tried > _PARTICLES / _LEAST_ACCEPTANCE:
                return last._replace(converged=True)
            parents = random.choice(last.theta, 5 * _PARTICLES, p=last.weights)
            proposed = parents + random.standard_normal(parents.shape) @ root.T
            near = (measured := measure(proposed)) < np.median(last.distances)
            theta = np.vstack([theta, proposed[near]])[:_PARTICLES]
            distances = np.append(distances, measured[near])[:_PARTICLES]
            tried += len(proposed)
        apart = (theta[:, None] - last.theta) @ np.linalg.inv(root).T
        weights = 1 / (np.exp(-(apart**2).sum(axis=-1) / 2) @ last.weights)
        last = Particles(theta, weights / weights.sum(), distances)
    return last


def _simulated_ends(
    space: ParameterSpace, pairs: CountPairs, rows: Floats, random: np.random.Generator
) -> Integers:
    """Simulate every pair at each row of theta. A row ends in -1 if it strays from the counts."""
    from popdesign.engine.simulation.gillespie import simulate_pairs

    model = space.parameters.constant.model
    sizes = np.arange(largest_reached(model, pairs) + 1.0)
    most_events = int(30 * np.maximum((pairs.ends - pairs.starts) ** 2, 10).sum())
    parts = [np.empty((0, len(pairs.gaps)), np.int64)]
    for start in range(0, len(rows), block := max(_TABLE_ENTRIES // len(sizes), 1)):
        birth, death = np.nan_to_num(space.rates(rows[start : start + block], sizes)).clip(0)
        birth[:, sizes >= model.largest] = death[:, 0] = 0
        parts.append(
            simulate_pairs(random, birth, birth + death, pairs.starts, pairs.gaps, most_events)
        )
    return np.concatenate(parts)


def _distances(pairs: CountPairs, ends: Integers, distance: Distance | None) -> Any:
    """By default, compare the mean change at small, middling and large sizes, and the scatter.

    Comparing counts one by one would favour rates that are too low, since they scatter least.
    """
    if distance:
        return [distance(pairs.ends, row) for row in ends]
    moving = np.flatnonzero(pairs.gaps > 0)
    scales = np.sqrt((pairs.starts + 1) * pairs.gaps)[moving]
    changes = (np.vstack([pairs.ends, ends]) - pairs.starts)[:, moving] / scales
    ranked = np.argsort(pairs.starts[moving])
    groups = [changes[:, group] for group in np.array_split(ranked, min(4, len(ranked) // 3 + 1))]
    pooled = sum(group.var(axis=1) * group.shape[1] for group in groups) / len(moving)
    scatter = np.sqrt(pooled + 0.01 * np.mean(changes[0] ** 2) + 1e-12)
    summaries = [group.sum(axis=1) / (scatter[0] * np.sqrt(group.shape[1])) for group in groups]
    stacked = np.array([*summaries, np.log(scatter) * np.sqrt(2 * len(moving))])
    return np.linalg.norm(stacked[:, 1:] - stacked[:, :1], axis=0)
