"""Sets of parameters that the counts find plausible, over which a forecast is averaged."""

import itertools
from collections.abc import Iterable

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.likelihoods.choice import approximated
from popdesign.engine.inference.noise import Widest
from popdesign.engine.inference.parameters.space import AT_BOUND
from popdesign.engine.inference.uncertainty.profiles import LikelihoodRatio
from popdesign.engine.observation import DISPERSION
from popdesign.engine.study.noise import DEVIATIONS

DRAWS = 200  # Each costs a likelihood.
_SIGNIFICANCE = 0.01  # at which the counts reject one
_RIDGE_LEVEL = 0.9  # A ridge is followed to the ends of profile intervals of this level.
_MOST_STEPS = 50  # of the sampler,
_MOST_WORK = 5000  # and of its steps times the counts
_WIDTH = 7.0  # of the half-normal prior on a kind of noise, as a multiple of a modest amount


def posterior_draws(widest: Widest, random: np.random.Generator) -> Floats:
    """Rows of theta that average over the noise, under a prior that is flat in its deviations.

    They begin from the normal approximation, which serves if the counts are many.
    """
    import emcee

    likelihood, theta, usual, _ = widest
    space, values = likelihood.space, np.exp(theta)
    is_noise = np.isin(space.names, [DISPERSION.name, *DEVIATIONS])
    widths = np.where(is_noise, _WIDTH**2 * np.exp(usual), np.inf)
    # A vague direction is at first followed only as far as is usual.
    scales = np.maximum(values, np.exp(usual)) * np.where(space.is_coefficient, 1, 5)
    information = likelihood.gaussian.information(theta) * np.outer(*[scales / values] * 2)
    eigenvalues, axes = np.linalg.eigh(information)
    steps = random.normal(size=(100 * DRAWS, len(theta))) / np.sqrt(eigenvalues.clip(0) + 1)
    changes = steps @ axes.T * scales
    points = np.where(
        space.is_coefficient, np.exp((changes / values).clip(max=50)) * values, values + changes
    )
    points = points[space.allows(np.log(points.clip(1e-300)))]
    points = np.resize(points if len(points) else values, (DRAWS, len(theta)))

    def log_density(points: Floats) -> Floats:
        rows, found = np.log(points.clip(1e-300)), np.full(len(points), -np.inf)
        is_allowed = space.allows(rows)
        found[is_allowed] = likelihood.values(rows[is_allowed])
        prior = -rows * np.where(space.is_coefficient, 1, 0.5) - points / widths / 2
        return np.asarray(found + prior.sum(axis=1))

    if count := min(_MOST_WORK // len(likelihood.data.pairs.gaps), _MOST_STEPS):
        points[~np.isfinite(log_density(points))] = values
        moves = [(emcee.moves.DEMove(), 0.5), (emcee.moves.StretchMove(), 0.5)]
        sampler = emcee.EnsembleSampler(DRAWS, len(theta), log_density, moves=moves, vectorize=True)
        seed = np.random.RandomState(random.integers(2**32)).get_state()
        state = emcee.State(points, random_state=seed)
        with np.errstate(invalid="ignore"):
            points = sampler.run_mcmc(state, count, skip_initial_state_check=True).coords
    return np.asarray(np.log(points))


def normal_draws(result: Fit, random: np.random.Generator) -> Floats:
    """Rows of theta from the asymptotic normal distribution, which the likelihood cuts off."""
    from scipy.special import chdtri

    _, likelihood, theta, *_ = result.internals
    space, count = likelihood.space, 5 * DRAWS
    spread = np.nan_to_num(result.covariance / space.jacobians(theta))
    steps = random.multivariate_normal(0 * theta, spread, count, "ignore", method="eigh")
    draws = space.clip(_centres(result, count, random) + steps)
    # The normal tails hold rates that the counts rule out, and those would dominate the mean.
    fall = chdtri(len(theta), _SIGNIFICANCE) / 2
    plausible: Iterable[Floats]
    if space.work_at(theta, likelihood.data.pairs).is_slight:
        plausible = (x for x in draws if likelihood.value(x) >= result.log_likelihood - fall)
    else:
        values = approximated(likelihood).values(np.vstack([theta, draws]))
        plausible = draws[values[1:] >= values[0] - fall]
    return np.resize([*itertools.islice(plausible, DRAWS)] or [theta], (DRAWS, len(theta)))


def _centres(result: Fit, draws: int, random: np.random.Generator) -> Floats:
    """Rows of theta that scatter as the unknowns without a standard error may.

    On a ridge they are points along the profiles. From a boundary they lead inwards, with the
    expected spread and correlations, as half of a normal distribution in the unknowns themselves.
    """
    _, likelihood, theta, _, on_ridge, *_ = result.internals
    lacking = np.flatnonzero(np.isnan(result.covariance.diagonal())).tolist()
    if on_ridge:
        test = LikelihoodRatio(result, _RIDGE_LEVEL, 1)
        points = [x for i in lacking for side in (-1, 1) for x in test.path(i, side)]
        return random.choice(points, draws)
    values, space = np.exp(theta), likelihood.space
    covariance, centres = likelihood.gaussian.covariance(theta), np.tile(values, (draws, 1))
    for i in lacking:
        inwards = 1 if space.high[i] - theta[i] > AT_BOUND else -1
        errors = inwards * np.abs(random.normal(size=draws))
        centres += np.outer(errors, covariance[i] / np.sqrt(covariance[i, i]))
    return np.asarray(np.log(centres.clip(np.exp(space.low))))
