"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import warn_inaccurate
from popdesign.engine.inference.checks import check_fit
from popdesign.engine.inference.growth_interval import growth_interval
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.gaussian import moved_on
from popdesign.engine.inference.maximising import ESTIMATORS, maximise
from popdesign.engine.inference.parameters.diagnostics import Diagnostics
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import Model, growth
from popdesign.engine.observation import FirstCount, FixedSize, SizeDistribution
from popdesign.engine.observation.series import Series
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.tables import Display, Tabular, parameter_table

if TYPE_CHECKING:
    from pandas import DataFrame

_NORMAL_QUANTILE = 1.959964


class FitState(NamedTuple):
    """What is needed to go on from a fit.

    Attributes:
        spec: The options of the fit.
        likelihood: The likelihood of its data, with its parameter space.
        theta: The estimates, on the scale of that space.
        parameters: The estimates and the known values.
        on_ridge: Whether the objective is flat in some direction at the estimate.
        pooled_sizes: The distribution of the sizes at the first counts, if that was estimated.
    """

    spec: FitSpec
    likelihood: Likelihood
    theta: Floats
    parameters: ParameterMap
    on_ridge: bool
    pooled_sizes: SizeDistribution | None

    @property
    def is_maximum(self) -> bool:
        """Whether the estimator maximises the likelihood."""
        return ESTIMATORS[self.spec.estimator].is_maximum

    def present_size(self, series: Series, wait: float = 0.0) -> SizeDistribution:
        """What the counts say of a population's size, so long after its last one."""
        if not self.likelihood.space.is_perfect:
            return self.likelihood.present_size(self.theta, series, wait, self.pooled_sizes)
        size = FixedSize(int(series.counts[-1]))
        if self.parameters.constant.model.is_stuck_at(size.x0):
            return size
        return moved_on(size, self.likelihood.space, self.theta, series, wait)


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
        return list(self._state.likelihood.data.series)

    @property
    def first_exact(self) -> bool:
        """Whether each series' first count was taken as the true size."""
        return self._state.parameters.start == FirstCount(True)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better, among fits to the same counts."""
        free = len(self.estimates) - self._state.likelihood.space.equalities
        return 2 * (free - self.log_likelihood)

    @property
    def growth_rate(self) -> float:
        """Births less deaths, for each individual of a very small population."""
        return growth.growth_rate(self._state.parameters.common_model)

    @property
    def capacity(self) -> float | None:
        """The largest size at which deaths overtake births, if there is one."""
        return growth.capacity(self._state.parameters.common_model)

    @property
    def growth_rate_error(self) -> float | None:
        """The growth rate's standard error, or None if the fit cannot give one.

        If an estimate is on a ridge or a boundary, such as a death rate of 0, the curvature says
        too little. The error is then that of a normal interval as wide as `growth_rate_interval`.
        """
        if np.isnan(self.covariance.diagonal()).any():
            low, high = (self._state.is_maximum and self.growth_rate_interval) or (0, math.inf)
            return (high - low) / (2 * _NORMAL_QUANTILE) if math.isfinite(high - low) else None
        gradient = growth.growth_gradient(self._state.parameters.common_model, self.estimates)
        variance = float(gradient @ self.covariance @ gradient)
        return math.sqrt(variance) if variance > 0 else None

    @cached_property
    def growth_rate_interval(self) -> tuple[float, float] | None:
        """The growth rate's 95% confidence interval, which is computed when first asked for.

        It allows for the doubt about how much the counts scatter, so it holds for one short series
        and for an estimate on a boundary. An end that the counts do not set is infinite. It is None
        without convergence, and if the growth rate is not estimated.
        """
        if not (self.converged and self._estimates_growth):
            return None
        if self._state.is_maximum:
            return growth_interval(self._state.likelihood, self._state.theta)
        if (error := self.growth_rate_error) is None:
            return None
        from scipy.special import stdtrit

        freedom = max(len(self._state.likelihood.data.pairs.gaps) - len(self.estimates), 1)
        reach = float(stdtrit(freedom, 0.975)) * error
        return self.growth_rate - reach, self.growth_rate + reach

    @property
    def lifetime(self) -> float | None:
        """The mean life of an individual that the death rate implies, if there are deaths."""
        return growth.lifetime(self._state.parameters.common_model)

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
        name = growth.GROWTH_RATE
        if name not in estimates and self._estimates_growth:
            estimates[name], errors[name] = self.growth_rate, self.growth_rate_error
        return parameter_table(estimate=estimates, standard_error=errors)

    @property
    def _estimates_growth(self) -> bool:
        is_single = self._state.parameters.has_common_rates
        return is_single and bool(growth.growth_depends_on(self.model, self.estimates))

    def _display(self) -> Display:
        title = f"Fit of model {self.model.name}" + " (not converged)" * (not self.converged)
        counts = sum(len(one.counts) for one in self.data)
        facts = f"{counts:,} counts in {len(self.data):,} series give a log-likelihood of "
        facts += f"{self.log_likelihood:.2f} and an AIC of {self.aic:.2f}."
        return Display(title, [self.to_dataframe()], [facts, *self.notes])


def fit_for(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """Read the counts, maximise their likelihood, check the result, and warn of its notes."""
    result = checked(unchecked_fit(spec, data))
    for note in result.notes:
        warn_inaccurate(note)
    return result


def checked(result: Fit, by: Sequence[str] = ()) -> Fit:
    """The same fit, with notes on how well its model suits the counts."""
    _, likelihood, theta, *_ = result.internals
    found = check_fit(likelihood, theta, result.residuals, by) if likelihood.takes_counts else []
    return replace(result, notes=(*found, *result.notes))


def unchecked_fit(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """Fit without warnings, and with notes only on the search and on the likelihood."""
    return fit_at(spec, *maximise(spec, *read(spec, data)))


def fit_at(spec: FitSpec, likelihood: Likelihood, theta: Floats, diagnostics: Diagnostics) -> Fit:
    """The result of a search."""
    space = likelihood.space
    fitted, values = space.at(theta), space.reported(theta)
    covariance = diagnostics.covariance * space.jacobians(theta)
    errors, pooled = np.sqrt(np.diag(covariance).clip(0)), likelihood.pooled_sizes(theta)
    references = [
        f"{effect.parameter} is its value at {effect.covariate} = {effect.reference:g}."
        for effect in fitted.effects
        if effect.reference
    ]
    return Fit(
        fitted.model,
        float(fitted.counts.p),
        space.named(values),
        {name: None if math.isnan(error) else error for name, error in space.named(errors).items()},
        covariance,
        likelihood.value(theta),
        diagnostics.converged,
        (*diagnostics.notes, *likelihood.notes, *references),
        spec.estimator,
        likelihood.name,
        FitState(spec, likelihood, space.theta_of(values), fitted, diagnostics.on_ridge, pooled),
    )
