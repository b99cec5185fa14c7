"""The posterior under given priors, sampled by emcee's ensemble of walkers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popdesign.engine import progress
from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, warn_inaccurate
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.parameters.search import best, search
from popdesign.engine.inference.uncertainty.regions import LEVEL
from popdesign.engine.observation import DISPERSION
from popdesign.engine.options import NOISE, by_parameter
from popdesign.engine.priors import Prior
from popdesign.engine.priors.parsing import parse_prior
from popdesign.engine.quantities import SEED, Quantity
from popdesign.engine.study.noise import SYNCHRONY
from popdesign.engine.tables import Display, Tabular, ends_of, parameter_table, table

if TYPE_CHECKING:
    from pandas import DataFrame

_FLAT_REACH = 20.0  # of the prior on a kind of noise, as a multiple of its estimate
_STEPS = Quantity("steps", "the number of steps of each walker", 20, 10**6, whole=True)
_WALKERS_PER_UNKNOWN = 4  # twice the least that emcee accepts
_MOST_R_HAT = 1.05  # a customary limit
_FEWEST_EFFECTIVE = 200  # samples, whose mean errs by 7% of a posterior standard deviation


@dataclass(frozen=True, eq=False)
class Posterior(Tabular):
    """A sample from the posterior distribution, as `sample_posterior` returns it.

    Attributes:
        samples: A row for each sample, and a column for each unknown in the order of `mode`.
        mode: The values at which the posterior density is highest.
        mean: The posterior mean of each unknown.
        intervals: Credible intervals with equal tails, at `level`.
        in_region: For each sample, whether it is in the joint region of highest density.
        level: The credible level.
        r_hat: The largest split R-hat over the unknowns. It is near 1 if the walkers agree.
        effective_size: The least effective sample size over the unknowns.
        converged: Whether R-hat is below 1.05 and the effective sample size above 200.

    Examples:
        >>> import popdesign
        >>> path = popdesign.Series([0, 1, 3, 4], [0, 1, 2, 3])
        >>> result = popdesign.fit(popdesign.Poisson, path, transition="continuous")
        >>> priors = {"lam": popdesign.Prior.gamma(4, 1)}
        >>> posterior = popdesign.sample_posterior(result, priors, steps=450)
        >>> posterior.samples.shape, round(float(posterior.in_region.mean()), 2)
        ((4800, 1), 0.95)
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

    def to_dataframe(self) -> "DataFrame":
        """Return the samples by `chain` and `draw`. Each walker counts as a chain."""
        walkers = _walkers(len(self.mode))
        chains = self.samples.reshape(-1, walkers, len(self.mode)).T
        columns = {name: chain.ravel() for name, chain in zip(self.mode, chains, strict=True)}
        return table(columns, chain=range(walkers), draw=range(chains.shape[-1]))

    def to_arviz(self) -> Any:
        """Convert the samples for ArviZ, which must be installed.

        The walkers are not independent chains, so ArviZ's diagnostics are only a guide.

        Returns:
            An `InferenceData` with the group `posterior`, or from ArviZ 1.0 on a `DataTree`.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("this needs ArviZ. Install it with: pip install arviz") from None
        convert = getattr(arviz, "convert_to_datatree", None) or arviz.convert_to_inference_data
        return convert(self.to_dataset())

    def _display(self) -> Display:
        summary = parameter_table(mode=self.mode, mean=self.mean, **ends_of(self.intervals))
        notes = [f"Low and high bound the {100 * self.level:g}% credible interval."]
        notes += [f"R-hat is {self.r_hat:.3f}, with {self.effective_size:,.0f} effective samples."]
        return Display("Posterior" + " (not converged)" * (not self.converged), [summary], notes)


def sample_posterior(
    result: Fit,
    priors: Mapping[str, Prior | str],
    *,
    steps: int = 1500,
    level: float = 0.95,
    seed: int = 0,
) -> Posterior:
    """Sample the posterior distribution of a fit's unknowns, by Markov chain Monte Carlo.

    The sampler is emcee's ensemble of walkers. It keeps to the fit's bounds and constraints, and
    warns if it has not converged.

    Args:
        result: The fit, which gives the model, the counts and the likelihood.
        priors: A `Prior` for every unknown of the fit, by name. Text such as 'uniform(2, 5)' is
            read as in a command. Noise that the fit found has a flat one, unless you give another.
        steps: The number of steps of each walker. The first third is discarded.
        level: The credible level of the intervals and of the joint region.
        seed: The seed of the random numbers.

    Returns:
        The samples, with the mode, the means, credible intervals and checks of convergence.

    Raises:
        InputError: If a prior is missing or lies outside the bounds, or the fit has an equality
            constraint.

    Examples:
        Three arrivals in four days turn this prior into a gamma distribution with mode 6 / 5.

        >>> import popdesign
        >>> path = popdesign.Series([0, 1, 3, 4], [0, 1, 2, 3])
        >>> result = popdesign.fit(popdesign.Poisson, path, transition="continuous")
        >>> priors = {"lam": popdesign.Prior.gamma(4, 1)}
        >>> round(popdesign.sample_posterior(result, priors, steps=450).mode["lam"], 2)
        1.2
    """
    import emcee

    likelihood, names = result.internals.likelihood, list(result.estimates)
    if not isinstance(priors, Mapping):
        raise InputError(f"priors is {priors!r}. Give one such as {{'lam': 'uniform(2, 5)'}}.")
    space, level = likelihood.space, LEVEL.check(level)
    given = _of_noise(result) | by_parameter(type(space.model), priors)
    if given.keys() != set(names) or space.equalities:
        raise InputError(
            f"a posterior needs a prior for each of {', '.join(names)} and no other, and no "
            "equality constraint."
        )
    ordered = [x if isinstance(x := given[name], Prior) else parse_prior(x) for name in names]
    steps = int(_STEPS.check(steps))
    space = space.within(*space.theta_of(np.transpose([[p.low, p.high] for p in ordered])))
    if (space.low >= space.high).any():
        raise InputError("a prior lies outside its parameter's bounds. Make them overlap.")

    def log_prior(rows: Floats) -> Any:
        columns = zip(ordered, space.reported(rows).T, strict=True)
        with np.errstate(all="ignore"):
            return sum(prior.distribution.logpdf(column) for prior, column in columns)

    def log_posterior(theta: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(theta)
        here, h = theta.clip(space.low + 2e-6, space.high - 2e-6), 1e-6 * np.eye(len(theta))
        prior_gradient = (log_prior(here + h) - log_prior(here - h)) / 2e-6
        return value + log_prior(here[None])[0], gradient + prior_gradient

    def log_density(rows: Floats) -> Any:
        """The density of theta, so the last term is the log of the Jacobian."""
        values, allowed = np.full(len(rows), -np.inf), space.allows(rows)
        values[allowed] = likelihood.values(rows[allowed])
        return np.fmax(values + log_prior(rows) + space.log_volume(rows), -np.inf)

    median = space.theta_of(np.array([prior.quantile(0.5) for prior in ordered]))
    mode = best(search(log_posterior, space, at) for at in (result.internals.theta, median)).theta
    random = np.random.default_rng(int(SEED.check(seed)))
    walkers = _walkers(len(names))
    # A mode at 0 would leave the walkers far out in the tail of theta.
    scatter = random.normal(np.maximum(mode, median - 3), 0.05, (50 * walkers, len(names)))
    first = scatter[np.argsort(~space.allows(scatter), kind="stable")[:walkers]]
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(walkers, len(names), log_density, moves=moves, vectorize=True)
    state = np.random.RandomState(random.integers(2**32)).get_state()
    for _ in sampler.sample(emcee.State(first, random_state=state), iterations=steps):
        progress.report("step %d of %d", sampler.iteration, steps)

    chain = sampler.get_chain(discard=steps // 3)
    effective = float(chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0).max())
    r_hat = _split_r_hat(chain)
    if not (converged := r_hat < _MOST_R_HAT and effective > _FEWEST_EFFECTIVE):
        message = f"R-hat is {r_hat:.3f}, with {effective:.0f} effective samples"
        warn_inaccurate(f"the sampler has not converged: {message}. Take more steps.")
    theta = chain.reshape(-1, len(names))
    density = sampler.get_log_prob(discard=steps // 3, flat=True) - space.log_volume(theta)
    return Posterior(
        samples := space.reported(theta),
        space.named(space.reported(mode)),
        space.named(samples.mean(axis=0)),
        space.quantiles(samples, (1 - level) / 2, (1 + level) / 2),
        density >= np.quantile(density, 1 - level),
        level,
        r_hat,
        effective,
        converged,
    )


def _of_noise(result: Fit) -> dict[str, Prior | str]:
    """Nobody could have written a prior for noise before the fit found it."""
    if result.noise is None:
        return {}
    found = {*NOISE, DISPERSION.name} - result.model.values.keys()
    return {
        name: Prior.uniform(0, 1 if name == SYNCHRONY.name else _FLAT_REACH * value + 1e-9)
        for name, value in result.estimates.items()
        if name in found
    }


def _walkers(unknowns: int) -> int:
    return _WALKERS_PER_UNKNOWN * max(unknowns, 4)


def _split_r_hat(chain: Floats) -> float:
    """The largest over the unknowns, for a chain over [step, walker, unknown]."""
    halves = np.concatenate([chain[: len(chain) // 2], chain[-(len(chain) // 2) :]], axis=1)
    return math.sqrt((1 + halves.mean(axis=0).var(axis=0) / halves.var(axis=0).mean(axis=0)).max())
