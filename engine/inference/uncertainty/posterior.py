"""The posterior under given priors, sampled by emcee's ensemble of walkers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.fitting import Fit
from engine.inference.parameters.search import maximise
from engine.inference.parameters.space import by_name
from engine.inference.uncertainty.regions import LEVEL
from engine.priors import Prior
from engine.quantities import SEED, Quantity

_STEPS = Quantity("steps", "the number of steps of each walker", 20, 10**6, whole=True)
_WALKERS_PER_UNKNOWN = 4
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 200


@dataclass(frozen=True, eq=False)
class Posterior:
    """A sample from the posterior.

    Attributes:
        samples: A row for each, in the order of `mode`.
        mode: Where the density is highest.
        mean: Of each unknown.
        intervals: Credible intervals with equal tails, at `level`.
        in_region: For each sample, whether it is in the joint region of highest density.
        level: The credible level.
        r_hat: The largest split R-hat over the unknowns; near 1 if the walkers agree.
        effective_size: The least number of samples that are as good as independent.
        converged: Whether both checks pass.
    """

    samples: Floats
    mode: dict[str, float]
    mean: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    in_region: np.ndarray
    level: float
    r_hat: float
    effective_size: float
    converged: bool


def sample_posterior(
    result: Fit,
    priors: Mapping[str, Prior],
    *,
    steps: int = 1500,
    level: float = 0.95,
    seed: int = 0,
) -> Posterior:
    """Every unknown of the fit needs a prior. The first third of the steps is discarded."""
    import emcee

    likelihood, names = result._likelihood, list(result.estimates)
    priors, level = by_name(likelihood.space.model, priors), LEVEL.check(level)
    if priors.keys() != set(names) or any(c.is_equality for c in likelihood.space.constraints):
        raise InputError(
            f"a posterior needs a prior for each of {', '.join(names)} and no other, and no "
            "equality constraint."
        )
    ordered = [priors[name] for name in names]
    low, high = np.log([[max(prior.low, 1e-300), prior.high] for prior in ordered]).T
    space = replace(
        likelihood.space,
        low=np.maximum(likelihood.space.low, low),
        high=np.minimum(likelihood.space.high, high),
    )
    if (space.low >= space.high).any():
        raise InputError("a prior lies outside its parameter's bounds. Make them overlap.")

    def log_prior(theta: Floats) -> Any:
        with np.errstate(all="ignore"):
            return np.sum(
                [p.distribution.logpdf(np.exp(c)) for p, c in zip(ordered, theta.T, strict=True)],
                axis=0,
            )

    def with_gradient(theta: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(theta)
        here = theta.clip(space.low + 2e-6, space.high - 2e-6)
        moves = 1e-6 * np.eye(len(theta))
        return value + log_prior(here[None])[0], gradient + (
            log_prior(here + moves) - log_prior(here - moves)
        ) / 2e-6

    def log_density(theta: Floats) -> Any:
        """Of x, not of the parameters: hence the sum."""
        values, allowed = np.full(len(theta), -np.inf), space.allows(theta)
        values[allowed] = likelihood.values(theta[allowed])
        return np.fmax(values + log_prior(theta) + theta.sum(axis=1), -np.inf)

    median = np.log([prior.quantile(0.5) for prior in ordered])
    _, mode = max(
        (maximise(with_gradient, space, theta) for theta in (result._theta, median)),
        key=lambda pair: pair[0],
    )
    random, walkers = (
        np.random.default_rng(int(SEED.check(seed))),
        _WALKERS_PER_UNKNOWN * max(len(names), 4),
    )
    scatter = np.maximum(mode, median - 3) + 0.05 * random.standard_normal(
        (50 * walkers, len(names))
    )
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(walkers, len(names), log_density, moves=moves, vectorize=True)
    first = scatter[np.argsort(~space.allows(scatter), kind="stable")[:walkers]]
    state = emcee.State(
        first, random_state=np.random.RandomState(random.integers(2**32)).get_state()
    )
    sampler.run_mcmc(state, steps := int(_STEPS.check(steps)))
    chain, density = (
        sampler.get_chain(discard=steps // 3),
        sampler.get_log_prob(discard=steps // 3, flat=True),
    )
    effective = float(chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0).max())
    return _summary(
        chain, density, dict(zip(names, np.exp(mode).tolist(), strict=True)), level, effective
    )


def _summary(
    chain: Floats, density: Floats, mode: dict[str, float], level: float, effective: float
) -> Posterior:
    halves = np.concatenate([chain[: len(chain) // 2], chain[-(len(chain) // 2) :]], axis=1)
    r_hat = math.sqrt((1 + halves.mean(axis=0).var(axis=0) / halves.var(axis=0).mean(axis=0)).max())
    if not (converged := r_hat < _MOST_R_HAT and effective > _FEWEST_EFFECTIVE):
        message = f"R-hat is {r_hat:.3f}, with {effective:.0f} effective samples"
        warn_inaccurate(f"the sampler has not converged: {message}. Take more steps.")
    theta = chain.reshape(-1, len(mode))
    samples, density = np.exp(theta), density - theta.sum(axis=1)
    ends = map(tuple, np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0).T.tolist())
    mean, intervals = (
        dict(zip(mode, samples.mean(axis=0).tolist(), strict=True)),
        dict(zip(mode, ends, strict=True)),
    )
    return Posterior(
        samples,
        mode,
        mean,
        intervals,
        density >= np.quantile(density, 1 - level),
        level,
        r_hat,
        effective,
        converged,
    )
