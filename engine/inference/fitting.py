"""Fitting a model to counts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import warn_inaccurate
from popdesign.engine.inference.checks import check_crowding, check_fit
from popdesign.engine.inference.effects import TermTest, term_tests
from popdesign.engine.inference.growth_interval import growth_interval
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.gaussian import moved_on
from popdesign.engine.inference.maximising import ESTIMATORS, maximise
from popdesign.engine.inference.noise import Widest, find_noise, in_words
from popdesign.engine.inference.parameters.diagnostics import Diagnostics
from popdesign.engine.inference.reading import listed, read, suited
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.turnover import undetermined
from popdesign.engine.models import Model, growth
from popdesign.engine.observation import DISPERSION, FirstCount, FixedSize, SizeDistribution
from popdesign.engine.observation.series import Series
from popdesign.engine.options import NOISE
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
        widest: The fit with every kind of noise, if the noise was left to the counts.
    """

    spec: FitSpec
    likelihood: Likelihood
    theta: Floats
    parameters: ParameterMap
    on_ridge: bool
    pooled_sizes: SizeDistribution | None
    widest: Widest | None = None

    @property
    def is_maximum(self) -> bool:
        """Whether the estimator maximises the likelihood."""
        return ESTIMATORS[self.spec.estimator].is_maximum

    @property
    def size_unit(self) -> float:
        """What one individual adds to a size that is reported."""
        return self.spec.p if self.spec.is_relative else 1

    @property
    def lasting_notes(self) -> tuple[str, ...]:
        """Those that do not come from the search."""
        moved = (effect for effect in self.parameters.effects if effect.reference)
        said = (f"{e.parameter} is its value at {e.covariate} = {e.reference:g}." for e in moved)
        return (*self.likelihood.notes, *said)

    @property
    def cautious(self) -> tuple[Likelihood, Floats]:
        """The likelihood that has any noise which the counts suggest, and its maximum."""
        return (self.widest and self.widest.suggested) or (self.likelihood, self.theta)

    def present_size(self, series: Series, wait: float = 0.0) -> SizeDistribution:
        """What the counts say of a population's size, so long after its last one."""
        if not self.likelihood.space.is_perfect or self.likelihood.takes_noise:
            return self.likelihood.present_size(self.theta, series, wait, self.pooled_sizes)
        size = FixedSize(int(series.counts[-1]))
        if self.parameters.model.is_stuck_at(size.x0):
            return size
        return moved_on(size, self.likelihood.space, self.likelihood.data, self.theta, series, wait)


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
        return growth.growth_rate(self.model)

    @property
    def capacity(self) -> float | None:
        """The largest size at which deaths overtake births, if there is one."""
        return growth.capacity(self.model)

    @property
    def growth_rate_error(self) -> float | None:
        """The growth rate's standard error, or None if the fit cannot give one.

        If an estimate is on a ridge or a boundary, such as a death rate of 0, the curvature says
        too little. The error is then that of a normal interval as wide as `growth_rate_interval`.
        """
        if np.isnan(self.covariance.diagonal()).any():
            low, high = (self._state.is_maximum and self.growth_rate_interval) or (0, math.inf)
            return (high - low) / (2 * _NORMAL_QUANTILE) if math.isfinite(high - low) else None
        gradient = growth.growth_gradient(self.model, self.estimates)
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
            low, high = growth_interval(*self._state.cautious)
            return min(low, self.growth_rate), max(high, self.growth_rate)
        if (error := self.growth_rate_error) is None:
            return None
        from scipy.special import stdtrit

        freedom = max(len(self._state.likelihood.data.pairs.gaps) - len(self.estimates), 1)
        reach = float(stdtrit(freedom, 0.975)) * error
        return self.growth_rate - reach, self.growth_rate + reach

    @property
    def lifetime(self) -> float | None:
        """The mean life of an individual, unless none dies or the rates are `undetermined`."""
        return None if self.undetermined else growth.lifetime(self.model)

    @cached_property
    def undetermined(self) -> tuple[str, ...]:
        """The rates that the counts do not determine, although they do give the growth rate.

        Turnover and other noise both show as scatter. These are the birth and death rates unless
        the counts reject a lifetime that is three times as long, or as short, whatever the noise.
        They are followed by their coefficients, whose sizes depend on the turnover too.
        """
        widest = self._state.widest
        rates = undetermined(widest, growth.lifetime(self.model)) if widest else ()
        if widest and not self.converged:
            rates = growth.separate_rates(self.model, self.estimates)
        effects = (e.name for e in self._state.parameters.effects if e.parameter in rates)
        return (*rates, *(name for name in effects if name in self.estimates))

    @cached_property
    def tests(self) -> list[TermTest]:
        """A test of each term of the formulas, with its `parameter`, `term` and `p_value`.

        A term that several rates have is also tested in all at once, under the name 'growth'. The
        tests are computed when first asked for. There are none without convergence.
        """
        return term_tests(*self._state.cautious, self.undetermined) if self.converged else []

    @property
    def noise(self) -> str | None:
        """A sentence on the noise that was fitted, or None if it was not looked for."""
        state = self._state
        if state.widest is None:
            return None
        return in_words(state.parameters, state.spec.observation, self.estimates, len(self.data))

    @property
    def residuals(self) -> list[Floats]:
        """For each series, each count less its prediction from the counts before it.

        They are in standard deviations, and should scatter about 0 with no pattern. A count that
        the fit starts from, or that was certain, has NaN.
        """
        likelihood = self._state.likelihood
        every = likelihood.gaussian.residuals(self._state.theta)[likelihood.data.is_count]
        return np.split(every, np.cumsum([len(one.times) for one in self.data])[:-1])

    def to_dataframe(self) -> "DataFrame":
        """Return the estimate and the standard error of each unknown, and of the growth rate."""
        estimates, errors = dict(self.estimates), dict(self.standard_errors)
        name = growth.GROWTH_RATE
        if name not in estimates and self._estimates_growth:
            estimates[name], errors[name] = self.growth_rate, self.growth_rate_error
        return parameter_table(estimate=estimates, standard_error=errors)

    @property
    def _estimates_growth(self) -> bool:
        return bool(growth.growth_depends_on(self.model, self.estimates))

    def _display(self) -> Display:
        title = f"Fit of model {self.model.name}" + " (not converged)" * (not self.converged)
        counts = sum(len(one.counts) for one in self.data)
        facts = f"{counts:,} counts in {len(self.data):,} series give a log-likelihood of "
        facts += f"{self.log_likelihood:.2f} and an AIC of {self.aic:.2f}."
        said = [f"{x[0].upper()}{x[1:]}." for x in [self.noise] if x]
        if names := " and ".join(self.undetermined):
            said.append(f"The counts do not determine {names} apart, or the lifetime.")
        return Display(title, [self.to_dataframe()], [facts, *said, *self.notes])


def fit_for(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """Read the counts, maximise their likelihood, check the result, and warn of its notes."""
    result = checked(unchecked_fit(spec, data))
    for note in result.notes:
        warn_inaccurate(note)
    return result


def checked(result: Fit, by: Sequence[str] = ()) -> Fit:
    """The same fit, with notes on how well its model suits the counts.

    Nothing is said of a boundary or a ridge in which only the kinds of scatter are at stake.
    """
    spec, likelihood, theta, *_, widest = result.internals
    if not likelihood.takes_counts:
        return result
    if widest is None:
        return replace(
            result, notes=(*check_fit(likelihood, theta, result.residuals, by), *result.notes)
        )
    notes = result.notes
    lacking = {name for name, error in result.standard_errors.items() if error is None}
    scatter = {*NOISE, DISPERSION.name, *result.undetermined} - spec.bounds.keys()
    if lacking and result.converged and lacking <= scatter and not spec.constraints:
        notes = result.internals.lasting_notes
    return replace(result, notes=(*check_crowding(*result.internals.cautious), *notes))


def unchecked_fit(spec: FitSpec, data: Series | Iterable[Series]) -> Fit:
    """Fit without warnings, and with notes only on the search and on the likelihood."""
    spec = suited(spec, series := listed(data))
    if not spec.noise_kinds(sum(len(one.times) > 0 for one in series)):
        space, counts = read(spec, series)
        if not space.is_mixed:
            return fit_at(spec, *maximise(spec, space, counts))
    own, maximum, widest = find_noise(spec, series)
    return fit_at(own, *maximum, widest)


def fit_at(
    spec: FitSpec,
    likelihood: Likelihood,
    theta: Floats,
    diagnostics: Diagnostics,
    widest: Widest | None = None,
) -> Fit:
    """The result of a search."""
    space = likelihood.space
    fitted, values = space.at(theta), space.reported(theta)
    covariance = diagnostics.covariance * space.jacobians(theta)
    errors, pooled = np.sqrt(np.diag(covariance).clip(0)), likelihood.pooled_sizes(theta)
    own = space.theta_of(values), fitted, diagnostics.on_ridge, pooled, widest
    state = FitState(spec, likelihood, *own)
    return Fit(
        fitted.model,
        float(fitted.counts.p),
        space.named(values),
        {name: None if math.isnan(error) else error for name, error in space.named(errors).items()},
        covariance,
        likelihood.value(theta),
        diagnostics.converged,
        (*diagnostics.notes, *state.lasting_notes),
        spec.estimator,
        likelihood.name,
        state,
    )
