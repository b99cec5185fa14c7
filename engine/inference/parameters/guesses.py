"""Guesses of the unknowns of any model, by differential evolution on a rough likelihood."""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.observation import DISPERSION, MEAN_X0
from popdesign.engine.observation.series import CountPairs

# These trade the time of a guess against how often a search misses the maximum.
_POINTS = 600  # in the first generation
_GENERATIONS = 5
_ELITE = _POINTS // 20  # that breed
_MOST_PAIRS = 60  # of counts that judge them
_SCALE_WEIGHTS = (0.35, 0.1, 0.25, 0.05, 0.25)  # how often each of the data's scales is drawn
_MOST_GUESSES = 3  # that are kept,
_DISTINCT = 0.3  # which differ by this much in some entry of theta
_RARE = 0.1  # Births or deaths are rare below this share of the others.
_PENALTY = 20  # in log-likelihood, for that and for a broken constraint


def first_guesses(space: ParameterSpace, pairs: CountPairs, first_count: float) -> list[Floats]:
    """A few distinct values of theta, with the most promising first. They are always the same.

    `first_count` is a typical one, from which the mean of a common start is guessed.
    """
    random, space = np.random.default_rng(0), space.without_effects()
    every = max(len(pairs.gaps) // _MOST_PAIRS, 1)
    few = pairs.only(np.flatnonzero(pairs.gaps > 0)[::every])
    points, leaders = random_points(space, random), []
    for _ in range(_GENERATIONS):
        elite = points[np.argsort(-_rough_likelihood(space, few, points))[:_ELITE]]
        leaders.append(elite[0])
        base, plus, minus = elite[(_ELITE * random.random((3, _POINTS // 2)) ** 2).astype(int)]
        children = base + 0.6 * (plus - minus) + random.normal(0, 0.1, base.shape)
        points = np.concatenate([elite, space.clip(children)])
    guesses = [leaders[-1]]
    for point in [*leaders, *elite[::-1]]:
        if len(guesses) < _MOST_GUESSES and np.abs(point - guesses).max(axis=1).min() > _DISTINCT:
            guesses.append(point)
    if space.start.quantities and MEAN_X0.name in space.names:
        for point in guesses:
            usual = (first_count + 0.5) / space.split(point)[0].p
            point[space.names.index(MEAN_X0.name)] = np.log(usual)
    return [space.clip(point) for point in guesses]


def random_points(space: ParameterSpace, random: np.random.Generator) -> Floats:
    """Rows of theta, scattered about the scales of the data and within the bounds."""
    shape = (_POINTS, len(space.names))
    points = random.choice(np.log(space.scales), shape, p=_SCALE_WEIGHTS)
    points += random.normal(0, 0.8, shape)
    if "p" in space.names:
        points[:, space.names.index("p")] = np.log(random.uniform(0.4, 0.95, _POINTS))
    if DISPERSION in space.counts.quantities and DISPERSION.name in space.names:
        points[:, space.names.index(DISPERSION.name)] = random.uniform(-7, -1, _POINTS)
    inside = space.high - random.random(shape) * np.minimum(space.high - space.low, 4)
    return np.where(points == space.clip(points), points, inside)


def may_be_plateau(space: ParameterSpace, pairs: CountPairs, theta: Floats) -> bool:
    """Whether crowding may have stopped all births or deaths, so that no search finds a slope."""
    sizes = np.minimum((pairs.ends + 0.5) / space.split(theta)[0].p, space.model.largest - 0.5)
    return bool(_is_lopsided(space, sizes, *space.rates(theta[None], sizes))[0])


def _is_lopsided(space: ParameterSpace, sizes: Floats, birth: Floats, death: Floats) -> Any:
    """Whether most individuals live where births or deaths are rare, and crowding can cause it."""
    is_rare = np.minimum(birth, death) < _RARE * np.maximum(birth, death)
    return ((sizes * (is_rare - 0.5)).sum(axis=-1) > 0) & (not space.model.is_branching)


def _rough_likelihood(space: ParameterSpace, pairs: CountPairs, points: Floats) -> Floats:
    """Take each change as Gaussian, with the rates at the mean size under steady growth."""
    counts, *_ = space.split(points[None])
    start, end, p = pairs.starts + 0.5, pairs.ends + 0.5 + 1e-6, counts.p
    middle = ((end - start) / np.log(end / start) - 0.4) / p
    birth, death = space.rates(points, np.minimum(middle, space.model.largest - 0.5))
    with np.errstate(all="ignore"):
        variance = (birth + death) * pairs.gaps + counts.variance((start + end) / p) / p**2 + 0.05
        residual = (end - start) / p - (birth - death) * pairs.gaps
        total = -(residual**2 / variance + np.log(variance * p**2)).sum(axis=1) / 2
        total -= _PENALTY * _is_lopsided(space, middle, birth, death)
    for constraint in space.constraints:
        total -= _PENALTY * constraint.violation(space.values(points))
    is_valid = np.isfinite(total) & (np.minimum(birth, death) >= 0).all(axis=1)
    return np.where(is_valid, total, -np.inf)
