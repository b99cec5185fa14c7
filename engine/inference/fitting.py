"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimation import ESTIMATORS
from engine.inference.estimators.abc import Distance
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.space import ParameterSpace
from engine.inference.parameters.starting_values import data_scales, guess_starts, refuse_impossible
from engine.inference.spec import FitSpec
from engine.models import Model
from engine.models.growth import growth_rate
from engine.observation.series import CountPairs, Series, checked_data
from engine.options import documents
from engine.quantities import Quantity

_MOST_WIDENINGS, _HOPELESS = 3, 30.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model.

    Attributes:
        model: With the estimates and the known values.
        p: The chance that an individual is seen, known or estimated.
        estimates: Of the unknowns, by name.
        standard_errors: Asymptotic. None at a boundary, on a flat ridge, or without convergence.
        covariance: In the order of `estimates`, with NaN where there is no standard error.
        log_likelihood: At the estimates, given each series' first count.
        converged: Whether the estimates are a maximum of what the estimator maximises.
        notes: What a reader of these numbers must know.
        estimator: The one that was used.
        transition: How the likelihood was computed.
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
    _likelihood: Likelihood = field(repr=False)
    _spec: FitSpec = field(repr=False)
    _on_ridge: bool = field(repr=False)

    @property
    def data(self) -> list[Series]:
        """The series that were fitted."""
        return list(self._likelihood.data)

    @property
    def first_exact(self) -> bool:
        """Whether each series' first count was taken as the true size."""
        return self._likelihood.first_exact

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better, among fits to the same counts."""
        equalities = sum(c.is_equality for c in self._likelihood.space.constraints)
        return 2 * (len(self.estimates) - equalities - self.log_likelihood)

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

    @property
    def _theta(self) -> Floats:
        return np.log(list(self.estimates.values()))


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
        (0.67, 0.12)
    """
    return fit_for(FitSpec.from_arguments(locals()), data)


def fit_for(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """`fit` for a specification."""
    series = checked_data(data)
    pairs = CountPairs.of(series)
    space = spec.parameter_space(data_scales(pairs))
    if spec.estimator != "likelihood" and (
        space.fixed.get("p") != 1 or spec.transition == "continuous"
    ):
        raise InputError(
            f"estimator '{spec.estimator}' is for perfect counts at separate times. Use "
            "'likelihood'."
        )
    refuse_impossible(space, series, spec.first_exact)
    starts = guess_starts(space, pairs)
    likelihood = Likelihood.chosen(space, series, spec.first_exact, spec.transition, starts[0])
    # With many counts, a guess this far behind only wanders over plateaus to the same peak.
    values = np.array([likelihood.value(guess) for guess in starts])
    starts = [starts[i] for i in np.argsort(-values) if values[i] >= values.max() - _HOPELESS]
    if spec.start and spec.estimator != "abc":  # it would move the prior
        starts.insert(0, _started(space, starts[0], spec.start))
    result = _estimate(likelihood, starts, spec)
    for note in result.notes:
        warn_inaccurate(note)
    return result


def _started(space: ParameterSpace, guess: Floats, given: Mapping[str, float]) -> Floats:
    values = (
        Quantity(name, "a starting value").check(given.get(name, math.exp(theta)))
        for name, theta in zip(space.names, guess, strict=True)
    )
    return np.log([max(value, 1e-300) for value in values]).clip(space.low, space.high)


def _estimate(likelihood: Likelihood, starts: list[Floats], spec: FitSpec) -> Fit:
    found, notes = ESTIMATORS[spec.estimator](likelihood, starts, spec), []
    for _ in range(_MOST_WIDENINGS):
        if not (wider := likelihood.widened(found.theta)):
            break
        likelihood = wider
        found = (
            ESTIMATORS[spec.estimator](wider, [found.theta], spec)
            if spec.estimator == "likelihood"
            else found
        )
    else:
        notes.append(
            "between counts the population may stray further than was followed, so the likelihood "
            "is a lower bound."
        )
    model, p = likelihood.space.build(found.theta)
    if not likelihood.is_exact:
        notes.append(
            f"the likelihood is the {likelihood.transition} approximation, not the exact one."
        )
    diagnostics, values, names = found.diagnostics(), np.exp(found.theta), likelihood.space.names
    covariance = diagnostics.covariance * np.outer(values, values)
    errors = [None if math.isnan(v) else math.sqrt(max(v, 0)) for v in np.diag(covariance)]
    return Fit(
        model,
        p,
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, errors, strict=True)),
        covariance,
        likelihood.value(found.theta),
        diagnostics.converged,
        (*diagnostics.notes, *notes),
        spec.estimator,
        likelihood.transition,
        likelihood,
        spec,
        diagnostics.on_ridge,
    )
