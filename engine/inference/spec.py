"""The specification of a fit: everything but the counts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from popdesign.engine.errors import InputError, look_up
from popdesign.engine.inference.estimators.abc import Distance
from popdesign.engine.inference.estimators.em import ACCELERATORS, TECHNIQUES
from popdesign.engine.inference.estimators.least_squares import MEANS
from popdesign.engine.inference.likelihoods.choice import METHODS, Asked
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import CEILING, Model
from popdesign.engine.observation import COUNT_DISTRIBUTIONS, DISPERSION, MEAN_X0, CountDistribution
from popdesign.engine.optimize import OPTIMIZERS
from popdesign.engine.options import (
    NEEDS,
    ByParameter,
    OneOf,
    SomeOf,
    Spec,
    Switch,
    Texts,
    Topic,
    option,
)
from popdesign.engine.quantities import P, Quantity
from popdesign.engine.study.noise import ENVIRONMENT, HETEROGENEITY, SYNCHRONY

_KINDS = (DISPERSION.name, ENVIRONMENT.name, HETEROGENEITY.name)
_VALUES = ByParameter(float, "{'mu': 0.5}")


@dataclass(frozen=True, kw_only=True)
class FitSpec(Spec):
    """The checked arguments of `fit`."""

    model: type[Model]
    is_relative: bool = False  # Sizes have no scale, so p was chosen for an index or an effort.
    noise: tuple[str, ...] = option(
        (),
        SomeOf(["auto", "none", *_KINDS], "kind of noise"),
        Topic.VARIATION,
        "The scatter that is fitted beside births and deaths. By default, or with auto, that is "
        "what the counts need; with none it is the stated model alone. Dispersion is counting "
        "error.",
    )
    first_exact: bool | None = option(
        None,
        Switch(),
        Topic.COUNTS,
        "Take each series' first count as the true size. Otherwise it is a count like the others, "
        "of a size that could have been any. By default it is the true size if the counts are "
        "perfect, if a field sheet or a simulated file states it, or if three or more series all "
        "begin with the same number.",
    )
    known: Mapping[str, float] = option(
        {},
        _VALUES,
        Topic.UNKNOWNS,
        "The values of parameters that are not to be estimated, among them x0 and dispersion.",
    )
    bounds: Mapping[str, tuple[float, float]] = option(
        {},
        ByParameter(tuple, "{'lam': (0, 10)}"),
        Topic.UNKNOWNS,
        "The lowest and highest value of some unknowns.",
    )
    constraints: tuple[str, ...] = option(
        (), Texts(), Topic.UNKNOWNS, "Conditions on the unknowns, such as 'lam >= mu'."
    )
    start: Mapping[str, float] = option(
        {}, _VALUES, Topic.UNKNOWNS, "Starting values, beside those guessed. None is needed."
    )
    estimator: str = option(
        "likelihood",
        OneOf(["likelihood", "em", "least-squares", "abc"], "estimator"),
        Topic.ESTIMATOR,
        "How the estimates are found. Only likelihood can fit imperfect counts.",
    )
    transition: str = option(
        "auto",
        OneOf(["auto", *METHODS], "transition method"),
        Topic.COMPUTATION,
        "How the likelihood is computed. Continuous is for series that list every event.",
    )
    optimizer: str = option(
        "auto",
        OneOf(["auto", *OPTIMIZERS], "optimizer"),
        Topic.ESTIMATOR,
        "Which of scipy's optimisers runs.",
    )
    technique: str = option(
        "matrix-exponential",
        OneOf(TECHNIQUES, "technique"),
        Topic.ESTIMATOR,
        "For EM, how the E-step is computed.",
    )
    accelerator: str = option(
        "qn2", OneOf(ACCELERATORS, "accelerator"), Topic.ESTIMATOR, "For EM, what speeds it up."
    )
    max_iterations: int = option(
        1000,
        Quantity("max_iterations", "the most iterations", 1, 10**7, whole=True),
        Topic.ESTIMATOR,
        "For EM, the most iterations.",
    )
    mean: str = option(
        "diffusion",
        OneOf(MEANS, "mean"),
        Topic.ESTIMATOR,
        "For least squares, how the mean of the next count is computed.",
    )
    distance: Distance | None = option(
        None,
        None,
        Topic.ESTIMATOR,
        "For ABC, a function of two arrays: the counts after each series' first, and the same "
        "counts simulated, each from the one before it.",
    )

    def __post_init__(self) -> None:
        if isinstance(self.model, str):
            object.__setattr__(self, "model", look_up(self.model, MODELS, "model"))
        super().__post_init__()
        if not (self.distance is None or callable(self.distance)):
            raise InputError(f"distance is {self.distance!r}. Give a function of two arrays.")
        if len(self.noise) > 1 and not set(self.noise) <= set(_KINDS):
            raise InputError(f"noise is {', '.join(self.noise)}. Give {self.noise[0]} alone.")
        if any(x.parameter == MEAN_X0.name not in self.own_names for x in self.formulas):
            object.__setattr__(self, "initial", "poisson")
        if not self._may_have_noise and any(map(self.requires, _KINDS)):
            raise InputError(
                "noise is to be fitted, which needs the default estimator and transition method, "
                "and no noise 'none'. Leave out one of the options."
            )
        named = {*self.known, *self.bounds, *self.start} - self.own_names
        if DISPERSION.name in named and DISPERSION not in self.counts.quantities:
            raise InputError(f"dispersion is given, but {NEEDS[DISPERSION.name]}")
        if self.initial != "poisson" and MEAN_X0.name in named and self.known_x0 is None:
            raise InputError(f"x0 is to be estimated, but {NEEDS[MEAN_X0.name]}")
        if both := self.known.keys() & set(self.estimate):
            raise InputError(f"{min(both)} is both known and to be estimated. Keep one of the two.")
        if self.initial == "poisson" and self.first_exact:
            raise InputError(
                "the first count is to be exact, but from a Poisson start it is a count like the "
                "others. Leave out one of the two options."
            )

    def model_class(self) -> type[Model]:
        """The model must be without values."""
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise InputError(
                f"{self.model!r} is not a kind of model. Give one without values, such as Ricker."
            )
        return self.model

    @property
    def _may_have_noise(self) -> bool:
        is_usual = self.estimator == FitSpec.estimator and (
            not self.method or self.method.takes_noise
        )
        return is_usual and "none" not in self.noise

    def requires(self, kind: str) -> bool:
        """Whether some kind of noise is in the model, whatever the counts say."""
        named = {*self.known, *self.bounds, *self.start} - self.own_names
        if kind == DISPERSION.name:
            return kind in self.noise
        return kind in {*self.noise, *named} or (
            kind == ENVIRONMENT.name and SYNCHRONY.name in named
        )

    def noise_kinds(self, series: int) -> list[str]:
        """Those that a fit of so many series must have, or is to try."""
        is_auto = self._may_have_noise and not set(self.noise) & set(_KINDS)
        is_auto &= self.optimizer == "auto" and not self.own_names & {*_KINDS, SYNCHRONY.name}
        if series == 1 and self.requires(HETEROGENEITY.name):
            raise InputError(
                "heterogeneity is between populations, and there is one. Leave it out."
            )
        tried = _KINDS[DISPERSION.name in self.known : 2 + (series > 1)] if is_auto else ()
        return [kind for kind in _KINDS if kind in tried or self.requires(kind)]

    @property
    def counts(self) -> CountDistribution:
        """The distribution of the counts. A fit replaces the values that it estimates."""
        kind = COUNT_DISTRIBUTIONS[self.observation]
        return kind(self.p, *(1.0 for _ in kind.quantities[1:]))

    @property
    def has_perfect_counts(self) -> bool:
        """Whether every count is known to equal the size."""
        return P.name not in self.estimate and self.counts.split(self.known)[0].is_perfect

    @property
    def known_x0(self) -> float | None:
        """The size at the common start, or its mean, if that is given."""
        return None if MEAN_X0.name in self.own_names else self.known.get(MEAN_X0.name)

    @property
    def ceiling(self) -> float:
        """The largest possible size."""
        return CEILING.check(self.known[CEILING.name]) if CEILING.name in self.known else np.inf

    @property
    def own_names(self) -> set[str]:
        """The names of the model's parameters, in any of its forms."""
        return {q.name for q in self.model.quantities + self.model.other_quantities}

    @property
    def covariates(self) -> list[str]:
        """The columns that the fit may use: those of the formulas, and a user's model's names."""
        is_own = self.model not in MODELS.values()
        own = [name for name in sorted(self.own_names) if is_own and name not in self.known]
        return [*(name for formula in self.formulas for name in formula.variables), *own]

    @property
    def method(self) -> Asked:
        """The method that `transition` names, unless that leaves the choice open."""
        return METHODS.get(self.transition)

    @property
    def takes_counts(self) -> bool:
        """Whether the series are counts at a few times, and not whole paths."""
        return not self.method or self.method.takes_counts
