"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, spelling, warn_inaccurate
from engine.inference.estimators.abc import Distance
from engine.inference.estimators.registry import ESTIMATORS, Tuning
from engine.inference.guesses import data_scales, guess_starts, refuse_impossible
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.space import Space, by_name
from engine.models import Model
from engine.models.growth import growth_rate
from engine.observation.series import Series, Steps, checked_data
from engine.quantities import SEED, Quantity

_ITERATIONS = Quantity("max_iterations", "the most iterations", 1, 10**7, whole=True)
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
    _tuning: Tuning = field(repr=False)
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
    def _x(self) -> Floats:
        return np.log(list(self.estimates.values()))


def fit(
    model: type[Model],
    data: Series | Iterable[Series],
    *,
    p: float = 1.0,
    estimate_p: bool = False,
    first_exact: bool = True,
    known: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    constraints: Iterable[str] = (),
    start: Mapping[str, float] | None = None,
    estimator: str = "likelihood",
    transition: str = "auto",
    optimizer: str = "auto",
    technique: str = "matrix-exponential",
    accelerator: str = "qn2",
    max_iterations: int = 1000,
    mean: str = "diffusion",
    distance: Distance | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate a model's parameters from one series of counts, or from many that share them.

    Args:
        model: A kind of model, such as `Ricker`.
        data: The counts.
        p: The chance that an individual is seen in a count.
        estimate_p: Estimate p instead.
        first_exact: Take each series' first count as the true size. Otherwise it is a count like
            the others, of a size that could have been any.
        known: The values of parameters that are not to be estimated.
        bounds: (low, high) for some of the others.
        constraints: Such as 'lam >= mu' or 'a * c == 0.02'.
        start: Values to start from, beside those that are guessed.
        estimator: 'likelihood', 'em', 'least-squares' or 'abc'.
        transition: 'auto', a method of `transition_probability`, or 'continuous' for series that
            list every birth and death.
        optimizer: 'auto', 'differential-evolution', or a method of scipy's `minimize` with bounds.
        technique: For EM's E-step: 'matrix-exponential', 'integration' or 'laplace'.
        accelerator: For EM: 'qn2', 'qn1', 'cg', 'lange' or 'none'.
        max_iterations: For EM.
        mean: For least squares: 'diffusion', 'matrix-exponential' or 'galton-watson'.
        distance: For ABC: a function of the observed and the simulated ends of all steps.
        seed: For ABC and differential evolution.

    Raises:
        InputError: For bad settings, or counts that the model cannot produce.
    """
    series, estimator = checked_data(data), spelling(estimator, ESTIMATORS, "estimator")
    steps, start = Steps.of(series), start or {}
    space = Space.checked(
        model, data_scales(steps), p, estimate_p, known or {}, bounds or {}, constraints, start
    )
    if estimator != "likelihood" and (space.fixed.get("p") != 1 or transition == "continuous"):
        raise InputError(
            f"estimator '{estimator}' is for perfect counts at separate times. Use 'likelihood'."
        )
    refuse_impossible(space, series, first_exact)
    starts = guess_starts(space, steps)
    likelihood = Likelihood.chosen(space, series, first_exact, transition, starts[0])
    # With many counts, a guess this far behind only wanders over plateaus to the same peak.
    values = np.array([likelihood.value(guess) for guess in starts])
    starts = [starts[i] for i in np.argsort(-values) if values[i] >= values.max() - _HOPELESS]
    if start and estimator != "abc":  # it would move the prior
        starts.insert(0, _started(space, starts[0], by_name(model, start)))
    tuning = Tuning(
        optimizer,
        technique,
        accelerator,
        int(_ITERATIONS.check(max_iterations)),
        mean,
        distance,
        int(SEED.check(seed)),
    )
    result = _estimate(likelihood, starts, estimator, tuning)
    for note in result.notes:
        warn_inaccurate(note)
    return result


def _started(space: Space, guess: Floats, given: Mapping[str, float]) -> Floats:
    values = (
        Quantity(name, "a starting value").check(given.get(name, math.exp(x)))
        for name, x in zip(space.names, guess, strict=True)
    )
    return np.log([max(value, 1e-300) for value in values]).clip(space.low, space.high)


def _estimate(likelihood: Likelihood, starts: list[Floats], estimator: str, tuning: Tuning) -> Fit:
    found, notes = ESTIMATORS[estimator](likelihood, starts, tuning), []
    for _ in range(_MOST_WIDENINGS):
        if not (wider := likelihood.widened(found.x)):
            break
        likelihood = wider
        found = (
            ESTIMATORS[estimator](wider, [found.x], tuning) if estimator == "likelihood" else found
        )
    else:
        notes.append(
            "between counts the population may stray further than was followed, so the likelihood "
            "is a lower bound."
        )
    model, p = likelihood.space.build(found.x)
    if not likelihood.is_exact:
        notes.append(
            f"the likelihood is the {likelihood.transition} approximation, not the exact one."
        )
    verdict, values, names = found.verdict(), np.exp(found.x), likelihood.space.names
    covariance = verdict.covariance * np.outer(values, values)
    errors = [None if math.isnan(v) else math.sqrt(max(v, 0)) for v in np.diag(covariance)]
    return Fit(
        model,
        p,
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, errors, strict=True)),
        covariance,
        likelihood.value(found.x),
        verdict.converged,
        (*verdict.notes, *notes),
        estimator,
        likelihood.transition,
        likelihood,
        tuning,
        verdict.on_ridge,
    )
