"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import warn_inaccurate
from engine.inference.checks import check_fit
from engine.inference.estimators.abc import Distance
from engine.inference.growth_interval import growth_interval
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.maximising import Maximum, maximise
from engine.inference.spec import FitSpec
from engine.inference.starts import started
from engine.models import Model
from engine.models.growth import (
    GROWTH_RATE,
    capacity,
    growth_depends_on,
    growth_gradient,
    growth_rate,
    lifetime,
)
from engine.observation import CountDistribution, FirstCount, SizeDistribution, Start
from engine.observation.series import Series
from engine.options import documents
from engine.tables import Display, Tabular, parameter_table

if TYPE_CHECKING:
    from pandas import DataFrame

_NORMAL_QUANTILE = 1.959964


class FitState(NamedTuple):
    """What is needed to go on from a fit.

    Attributes:
        spec: The options of the fit.
        likelihood: The likelihood of its data, with its parameter space.
        theta: The logarithms of the estimates.
        counts: The fitted distribution of a count, given the size.
        start: Where each series begins, with any fitted values.
        on_ridge: Whether the objective is flat in some direction at the estimate.
        pooled_sizes: The distribution of the sizes at the first counts, if that was estimated.
    """

    spec: FitSpec
    likelihood: Likelihood
    theta: Floats
    counts: CountDistribution
    start: Start
    on_ridge: bool
    pooled_sizes: SizeDistribution | None


@dataclass(frozen=True, eq=False)
class Fit(Tabular):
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
        log_likelihood: The log-likelihood at the estimates. It is given each series' first count,
            unless they have a common start.
        converged: Whether the estimates are a maximum of what the estimator maximises.
        notes: What a reader of these numbers must know, in plain sentences.
        estimator: The estimator that was used.
        transition: The method by which the likelihood was computed. If that is the diffusion, small
            series may still have had the exact one, as a note then says.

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
        return self._state.start == FirstCount(True)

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
        return capacity(self.model)

    @property
    def growth_rate_error(self) -> float | None:
        """The growth rate's standard error, or None if the fit cannot give one.

        If an estimate is on a ridge or a boundary, such as a death rate of 0, the curvature says
        too little. The error is then that of a normal interval as wide as `growth_rate_interval`.
        """
        if np.isnan(self.covariance.diagonal()).any():
            low, high = (self._is_maximum and self.growth_rate_interval) or (0, math.inf)
            return (high - low) / (2 * _NORMAL_QUANTILE) if math.isfinite(high - low) else None
        gradient = growth_gradient(self.model, self.estimates)
        variance = float(gradient @ self.covariance @ gradient)
        return math.sqrt(variance) if variance > 0 else None

    @cached_property
    def growth_rate_interval(self) -> tuple[float, float] | None:
        """The growth rate's 95% confidence interval, which is computed when first asked for.

        It allows for the doubt about how much the counts scatter, so it holds for one short series
        and for an estimate on a boundary. An end that the counts do not set is infinite. It is None
        without convergence, and if the growth rate is not estimated.
        """
        if not (self.converged and growth_depends_on(self.model, self.estimates)):
            return None
        if self._is_maximum:
            return growth_interval(self._state.likelihood, self._state.theta)
        if (error := self.growth_rate_error) is None:
            return None
        from scipy.special import stdtrit

        freedom = max(len(self._state.likelihood.pairs.gaps) - len(self.estimates), 1)
        reach = float(stdtrit(freedom, 0.975)) * error
        return self.growth_rate - reach, self.growth_rate + reach

    @property
    def _is_maximum(self) -> bool:
        return self.estimator in ("likelihood", "em")

    @property
    def lifetime(self) -> float | None:
        """The mean life of an individual that the death rate implies, if there are deaths."""
        return lifetime(self.model)

    @property
    def residuals(self) -> list[Floats]:
        """For each series, each count less its prediction from the counts before it.

        They are in standard deviations, and should scatter about 0 with no pattern. A count that
        the fit starts from, or that was certain, has NaN.
        """
        rough = self._state.likelihood.gaussian
        each = rough.sequence.by_series(rough.residuals(self._state.theta))
        return [values[-len(one.times) :] for values, one in zip(each, self.data, strict=True)]

    def to_dataframe(self) -> "DataFrame":
        """Return the estimate and the standard error of each unknown, and of the growth rate."""
        estimates, errors = dict(self.estimates), dict(self.standard_errors)
        if GROWTH_RATE not in estimates and growth_depends_on(self.model, estimates):
            estimates[GROWTH_RATE], errors[GROWTH_RATE] = self.growth_rate, self.growth_rate_error
        return parameter_table(estimate=estimates, standard_error=errors)

    def _display(self) -> Display:
        title = f"Fit of model {self.model.name}" + " (not converged)" * (not self.converged)
        counts = sum(len(one.counts) for one in self.data)
        facts = f"{counts:,} counts in {len(self.data):,} series give a log-likelihood of "
        facts += f"{self.log_likelihood:.2f} and an AIC of {self.aic:.2f}."
        return Display(title, [self.to_dataframe()], [facts, *self.notes])


@documents(FitSpec)
def fit(
    model: type[Model] | str,
    data: Series | Iterable[Series],
    *,
    p: float = FitSpec.p,
    estimate_p: bool = FitSpec.estimate_p,
    first_exact: bool | None = FitSpec.first_exact,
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
    initial: str = FitSpec.initial,
    observation: str = FitSpec.observation,
    estimate: Iterable[str] = FitSpec.estimate,
) -> Fit:
    """Estimate a model's parameters from one series of counts, or from many that share them.

    By default it maximises the exact likelihood, given each series' first count. If the counts
    are too large for that, it uses the diffusion approximation and says so. Starting values are
    guessed from the counts. The mean x0 of a Poisson start, and the dispersion of negative
    binomial counts, are estimated unless they are `known`.

    Every fit checks itself for counting error, for growth that slows and for series that disagree.

    Args:
        model: A kind of model, without values, such as `Ricker`, or its name.
        data: The counts, as one `Series` or several. `popdesign.fit` also takes a pandas
            DataFrame or an xarray object, which it reads as `read_counts` does.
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
    result = checked(unchecked_fit(spec, data))
    for note in result.notes:
        warn_inaccurate(note)
    return result


def checked(result: Fit, by: Sequence[str] = ()) -> Fit:
    """The same fit, with notes on how well its model suits the counts."""
    if result.transition == "continuous":
        return result
    found = check_fit(result.internals.likelihood, result.internals.theta, result.residuals, by)
    return replace(result, notes=(*found, *result.notes))


def unchecked_fit(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """Fit without warnings, and with notes only on the search and on the likelihood."""
    return fit_at(spec, maximise(spec, *started(spec, data)))


def fit_at(spec: FitSpec, maximum: Maximum) -> Fit:
    """The result of a search."""
    (theta, diagnose), likelihood, is_wide_enough = maximum
    space, notes = likelihood.space, []
    if not is_wide_enough:
        notes.append(
            "between counts the population may stray further than was followed, so the likelihood "
            "is a lower bound."
        )
    if not likelihood.is_exact:
        which = " of the larger series" if likelihood.has_cost_limit else ""
        notes.append(
            f"the likelihood{which} is the {likelihood.transition} approximation, not the exact "
            "one."
        )
    (model, counts, start), diagnostics, values = space.build(theta), diagnose(), np.exp(theta)
    covariance = diagnostics.covariance * np.outer(values, values)
    errors, pooled = np.sqrt(np.diag(covariance).clip(0)), likelihood.pooled_sizes(theta)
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
        FitState(spec, likelihood, np.log(values), counts, start, diagnostics.on_ridge, pooled),
    )
