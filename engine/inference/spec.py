"""The specification of a fit: everything but the counts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from engine.errors import InputError, look_up
from engine.inference.estimators.abc import Distance
from engine.inference.estimators.em import ACCELERATORS
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS
from engine.inference.parameters.parameter_constraints import ParameterConstraint
from engine.inference.parameters.space import ParameterSpace, checked_bounds, data_scales
from engine.markov.transitions import TRANSITIONS
from engine.models import MODELS
from engine.models.base import CEILING, Model
from engine.observation import COUNT_DISTRIBUTIONS, DISPERSION, MEAN_X0, CountDistribution, Start
from engine.observation.series import CountPairs
from engine.optimize import OPTIMIZERS
from engine.options import NEEDS, ByParameter, OneOf, Spec, Switch, Texts, Topic, option
from engine.quantities import P, Quantity

_VALUES = ByParameter(float, "{'mu': 0.5}")


@dataclass(frozen=True, kw_only=True)
class FitSpec(Spec):
    """The checked arguments of `fit`."""

    model: type[Model]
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
        OneOf(["auto", "continuous", *TRANSITIONS], "transition method"),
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
        named = {*self.known, *self.bounds, *self.start} - self._own_names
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
    def counts(self) -> CountDistribution:
        """The distribution of the counts. A fit replaces the values that it estimates."""
        kind = COUNT_DISTRIBUTIONS[self.observation]
        return kind(self.p, *(1.0 for _ in kind.quantities[1:]))

    @property
    def has_perfect_counts(self) -> bool:
        """Whether every count is known to equal the size."""
        return not self.estimate_p and self.counts.split(self.known)[0].is_perfect

    @property
    def known_x0(self) -> float | None:
        """The size at the common start, or its mean, if that is given."""
        return None if MEAN_X0.name in self._own_names else self.known.get(MEAN_X0.name)

    @property
    def ceiling(self) -> float:
        """The largest possible size."""
        return CEILING.check(self.known[CEILING.name]) if CEILING.name in self.known else np.inf

    @property
    def _own_names(self) -> set[str]:
        return {q.name for q in self.model.quantities + self.model.other_quantities}

    def check_estimator(self, space: ParameterSpace) -> None:
        """Refuse an estimator that cannot take such counts."""
        if self.estimator != "likelihood" and (
            not space.is_pairwise or self.transition == "continuous"
        ):
            raise InputError(
                f"estimator '{self.estimator}' is for perfect counts at separate times, from a "
                "fixed start. Use 'likelihood'."
            )

    def parameter_space(self, pairs: CountPairs, start: Start) -> ParameterSpace:
        """The unknowns. Without bounds, they may lie far beyond any scale of the data."""
        model, counts, scales = self.model, self.counts, data_scales(pairs)
        mentioned = {*self.known, *self.bounds, *self.start} & self._own_names
        form = model.quantities
        if not mentioned <= {q.name for q in form}:
            form = model.form(mentioned | {q.name for q in model.other_quantities})
        if CEILING in form and CEILING.name not in self.known:
            raise InputError(
                f"the ceiling of model {model.name} cannot be estimated. Give it as known, as in "
                "ceiling=55. To estimate a carrying capacity, use model ricker with c=1 known."
            )
        quantities = {q.name: q for q in (*form, P, *start.quantities, *counts.quantities)}
        given = {**({} if self.estimate_p else {P.name: self.p}), **self.known}
        known = {name: quantities[name].check(v) for name, v in given.items() if name in quantities}
        if start.quantities and known.get(MEAN_X0.name, 0) > self.ceiling:
            raise InputError(f"x0 is above the ceiling of {self.ceiling:g}. Lower it.")
        names = tuple(name for name in quantities if name not in known)
        if not names or known.get("p") == 0:
            raise InputError(
                "every parameter is known, or p is 0, so there is nothing to estimate."
            )
        bounds = [checked_bounds(quantities[name], self.bounds.get(name), scales) for name in names]
        low, high = np.log(bounds).T
        if start.quantities and MEAN_X0.name in names:
            high[names.index(MEAN_X0.name)] = min(
                high[names.index(MEAN_X0.name)], np.log(self.ceiling)
            )
        parsed = (ParameterConstraint.parse(text, list(quantities)) for text in self.constraints)
        return ParameterSpace(model, counts, start, names, known, low, high, tuple(parsed), scales)
