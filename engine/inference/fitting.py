"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimation import ESTIMATORS
from engine.inference.estimators.abc import Distance
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.likelihoods.support import refuse_impossible
from engine.inference.parameters.starting_values import guess_starts
from engine.inference.spec import FitSpec
from engine.models import Model
from engine.models.growth import growth_rate
from engine.observation import CountDistribution
from engine.observation.series import CountPairs, Series, checked_data
from engine.options import documents
from engine.quantities import Quantity

# A limit of policy: the filter's window is doubled at most this often.
_MOST_WIDENINGS = 3
# A guess whose log-likelihood is this far below the best is dropped: with many counts, its search
# only reaches the same maximum more slowly. Set by trial, and checked by tests/engine/test_fit.py.
_FAR_BEHIND = 30.0


class FitState(NamedTuple):
    """What is needed to go on from a fit.

    Attributes:
        spec: The options of the fit.
        likelihood: The likelihood of its data, with its parameter space.
        theta: The logarithms of the estimates.
        counts: The fitted distribution of a count, given the size.
        on_ridge: Whether the objective is flat in some direction at the estimate.
    """

    spec: FitSpec
    likelihood: Likelihood
    theta: Floats
    counts: CountDistribution
    on_ridge: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, as `fit` returns it.

    Pass it to `profile_intervals`, `likelihood_region`, `bootstrap`, `sample_posterior` or
    `forecast`.

    Attributes:
        model: The model, with the estimates and the known values.
        p: The detection probability, known or estimated.
        estimates: The estimate of each unknown, by name.
        standard_errors: The asymptotic standard error of each estimate. It is None at a boundary,
            on a flat ridge, or without convergence.
        covariance: The covariance matrix, in the order of `estimates`. It has NaN where there is
            no standard error.
        log_likelihood: The log-likelihood at the estimates, given each series' first count.
        converged: Whether the estimates are a maximum of what the estimator maximises.
        notes: What a reader of these numbers must know, in plain sentences.
        estimator: The estimator that was used.
        transition: The method by which the likelihood was computed.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> round(result.model.lam, 3), round(result.standard_errors["lam"], 3), result.converged
        (2.5, 0.5, True)
    """

    model: Model
    p: float
    estimates: dict[str, float]
    standard_errors: dict[str, float | None]
    covariance: Floats
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    estimator: str
    transition: str
    _state: FitState = field(repr=False)

    @property
    def internals(self) -> FitState:
        """The state that intervals and forecasts work from. It may change between releases."""
        return self._state

    @property
    def data(self) -> list[Series]:
        """The series that were fitted."""
        return list(self._state.likelihood.data)

    @property
    def first_exact(self) -> bool:
        """Whether each series' first count was taken as the true size."""
        return self._state.spec.first_exact

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better, among fits to the same counts."""
        free = len(self.estimates) - self._state.likelihood.space.equalities
        return 2 * (free - self.log_likelihood)

    @property
    def growth_rate(self) -> float:
        """Births less deaths, for each individual of a very small population."""
        return growth_rate(self.model)

    @property
    def capacity(self) -> float | None:
        """The largest size at which deaths overtake births, if there is one."""
        from scipy.optimize import brentq

        def drift(size: Floats | float) -> Floats:
            return np.asarray(np.subtract(*self.model.rates_at(size)))

        sizes = np.geomspace(1e-6, min(self.model.largest, 1e12), 2000)
        crossings = np.flatnonzero((drift(sizes[:-1]) > 0) & (drift(sizes[1:]) < 0))
        return float(brentq(drift, *sizes[crossings[-1] :][:2])) if len(crossings) else None


@documents(FitSpec)
def fit(
    model: type[Model],
    data: Series | Iterable[Series],
    *,
    p: float = FitSpec.p,
    estimate_p: bool = FitSpec.estimate_p,
    first_exact: bool = FitSpec.first_exact,
    known: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    constraints: Iterable[str] = FitSpec.constraints,
    start: Mapping[str, float] | None = None,
    estimator: str = FitSpec.estimator,
    transition: str = FitSpec.transition,
    optimizer: str = FitSpec.optimizer,
    technique: str = FitSpec.technique,
    accelerator: str = FitSpec.accelerator,
    max_iterations: int = FitSpec.max_iterations,
    mean: str = FitSpec.mean,
    distance: Distance | None = None,
    seed: int = FitSpec.seed,
) -> Fit:
    """Estimate a model's parameters from one series of counts, or from many that share them.

    By default it maximises the exact likelihood, given each series' first count. If the counts
    are too large for that, it uses the diffusion approximation and says so. Starting values are
    guessed from the counts.

    Args:
        model: A kind of model, without values, such as `Ricker`.
        data: The counts, as one `Series` or several.
        {options}

    Returns:
        The estimates with their standard errors. Each of its `notes` is also given as an
        `AccuracyWarning`.

    Raises:
        InputError: For bad settings, or counts that the model cannot produce.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2, 3, 4, 5], [10, 14, 11, 19, 27, 25])
        >>> result = popdesign.fit(popdesign.Linear, counts, known={"mu": 0.5})
        >>> round(result.estimates["lam"], 2), round(result.standard_errors["lam"], 2)
        (0.67, 0.11)
    """
    return fit_for(FitSpec.from_arguments(locals()), data)


def fit_for(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """`fit` for a specification."""
    series = checked_data(data)
    space = spec.parameter_space(series)
    if spec.estimator != "likelihood" and (not space.is_perfect or spec.transition == "continuous"):
        raise InputError(
            f"estimator '{spec.estimator}' is for perfect counts at separate times. Use "
            "'likelihood'."
        )
    refuse_impossible(space, series, spec.first_exact)
    starts = guess_starts(space, CountPairs.of(series))
    likelihood = Likelihood.chosen(space, series, spec.initial_size, spec.transition, starts[0])
    values = np.array([likelihood.value(guess) for guess in starts])
    starts = [starts[i] for i in np.argsort(-values) if values[i] >= values.max() - _FAR_BEHIND]
    if spec.start and spec.estimator != "abc":  # there it would move the prior
        given = {
            name: Quantity(name, "a starting value").check(spec.start.get(name, math.exp(guess)))
            for name, guess in space.named(starts[0]).items()
        }
        starts.insert(0, space.theta_at(given))
    result = _estimate(spec, likelihood, starts)
    for note in result.notes:
        warn_inaccurate(note)
    return result


def _estimate(spec: FitSpec, likelihood: Likelihood, starts: list[Floats]) -> Fit:
    estimator, space = ESTIMATORS[spec.estimator], likelihood.space
    (theta, diagnose), notes = estimator(spec, likelihood, starts), []
    for _ in range(_MOST_WIDENINGS):
        if not (wider := likelihood.widened(theta)):
            break
        likelihood = wider
        if spec.estimator == "likelihood":
            theta, diagnose = estimator(spec, wider, [theta])
    else:
        notes.append(
            "between counts the population may stray further than was followed, so the likelihood "
            "is a lower bound."
        )
    if not likelihood.is_exact:
        notes.append(
            f"the likelihood is the {likelihood.transition} approximation, not the exact one."
        )
    (model, counts), diagnostics, values = space.build(theta), diagnose(), np.exp(theta)
    covariance = diagnostics.covariance * np.outer(values, values)
    errors = np.sqrt(np.diag(covariance).clip(0))
    return Fit(
        model,
        float(counts.p),
        space.named(values),
        {name: None if math.isnan(error) else error for name, error in space.named(errors).items()},
        covariance,
        likelihood.value(theta),
        diagnostics.converged,
        (*diagnostics.notes, *notes),
        spec.estimator,
        likelihood.transition,
        FitState(spec, likelihood, np.log(values), counts, diagnostics.on_ridge),
    )
