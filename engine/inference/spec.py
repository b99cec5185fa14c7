"""The specification of a fit: everything but the counts."""

from collections.abc import Mapping
from dataclasses import dataclass

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.estimation import ESTIMATORS
from engine.inference.estimators.abc import Distance
from engine.inference.estimators.em import ACCELERATORS
from engine.inference.estimators.expectation import TECHNIQUES
from engine.inference.estimators.least_squares import MEANS
from engine.inference.parameters.search import OPTIMIZERS
from engine.inference.parameters.space import ParameterSpace
from engine.markov.transitions import TRANSITIONS
from engine.models import Model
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
        OneOf(ESTIMATORS, "estimator"),
        Topic.ESTIMATOR,
        "How the estimates are found. All but the first need perfect counts.",
    )
    transition: str = option(
        "auto",
        OneOf(["auto", "continuous", *TRANSITIONS], "transition method"),
        Topic.COMPUTATION,
        "How the likelihood is computed. Continuous is for series that list every event.",
    )
    optimizer: str = option(
        "auto", OneOf(OPTIMIZERS, "optimizer"), Topic.ESTIMATOR, "Which of scipy's optimisers runs."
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
        "For ABC, a function of the observed and the simulated counts after each step.",
    )

    def model_class(self) -> type[Model]:
        """The model must be without values."""
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise InputError(
                f"{self.model!r} is not a kind of model. Give one without values, such as Ricker."
            )
        return self.model

    def parameter_space(self, scales: Floats) -> ParameterSpace:
        """The unknowns, with default bounds far beyond the scales of the data."""
        return ParameterSpace.checked(
            self.model,
            scales,
            self.p,
            self.estimate_p,
            self.known,
            self.bounds,
            self.constraints,
            self.start,
        )
