"""The specification of a fit: everything but the counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.errors import InputError
from engine.inference.estimators.abc import Distance
from engine.inference.estimators.em import ACCELERATORS
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS
from engine.inference.parameters.parameter_constraints import ParameterConstraint
from engine.inference.parameters.space import ParameterSpace, checked_bounds, data_scales
from engine.markov.transitions import TRANSITIONS
from engine.models.base import CEILING, Model
from engine.observation import CountDistribution, FixedSize, SizeDistribution
from engine.observation.series import CountPairs, Series
from engine.optimize import OPTIMIZERS
from engine.options import ByParameter, OneOf, Spec, Switch, Texts, Topic, option
from engine.quantities import Quantity

_VALUES = ByParameter(float, "{'mu': 0.5}")


@dataclass(frozen=True, kw_only=True)
class FitSpec(Spec):
    """The checked arguments of `fit`."""

    model: type[Model]
    first_exact: bool = option(
        True,
        Switch(),
        Topic.COUNTS,
        "Take each series' first count as the true size. Otherwise it is a count like the others, "
        "of a size that could have been any.",
    )
    known: Mapping[str, float] = option(
        {}, _VALUES, Topic.UNKNOWNS, "The values of parameters that are not to be estimated."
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
        super().__post_init__()
        if not (self.distance is None or callable(self.distance)):
            raise InputError(f"distance is {self.distance!r}. Give a function of two arrays.")

    def model_class(self) -> type[Model]:
        """The model must be without values."""
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise InputError(
                f"{self.model!r} is not a kind of model. Give one without values, such as Ricker."
            )
        return self.model

    def initial_size(self, counts: CountDistribution, first_count: Any) -> SizeDistribution:
        """The distribution of the size at a series' first count, given that count."""
        return FixedSize(first_count) if self.first_exact else counts.size_given(first_count)

    def parameter_space(self, data: Sequence[Series]) -> ParameterSpace:
        """The unknowns. Without bounds, they may lie far beyond any scale of the data."""
        model, counts, scales = self.model, self.counts, data_scales(CountPairs.of(data))
        mentioned = {*self.known, *self.bounds, *self.start} - vars(counts).keys()
        form = model.quantities
        if not mentioned <= {q.name for q in form}:
            form = model.form(mentioned | {q.name for q in model.other_quantities})
        if CEILING in form and CEILING.name not in self.known:
            raise InputError(
                f"the ceiling of model {model.name} cannot be estimated. Give it as known, as in "
                "ceiling=55."
            )
        quantities = {q.name: q for q in (*form, *counts.quantities)}
        given = {name: v for name, v in vars(counts).items() if name != "p" or not self.estimate_p}
        known = {name: quantities[name].check(v) for name, v in {**given, **self.known}.items()}
        names = tuple(name for name in quantities if name not in known)
        if not names or known.get("p") == 0:
            raise InputError(
                "every parameter is known, or p is 0, so there is nothing to estimate."
            )
        bounds = [checked_bounds(quantities[name], self.bounds.get(name), scales) for name in names]
        low, high = np.log(bounds).T
        parsed = (ParameterConstraint.parse(text, list(quantities)) for text in self.constraints)
        return ParameterSpace(model, counts, names, known, low, high, tuple(parsed), scales)
