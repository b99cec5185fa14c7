"""The specification of a population, its counts and its unknowns: everything but the times."""

from collections.abc import Collection
from dataclasses import dataclass

from engine.errors import InputError
from engine.information.base import Experiment
from engine.information.choice import METHODS
from engine.models.base import CEILING, Model
from engine.observation import FixedSize, ObservationModel
from engine.options import OneOf, Spec, Texts, Topic, option
from engine.quantities import RTOL, X0


@dataclass(frozen=True, kw_only=True)
class InformationSpec(Spec):
    """The checked arguments of `fisher_information`."""

    model: Model
    x0: int = option(1, X0, Topic.POPULATION, "The size of the population at time 0.")
    known: tuple[str, ...] = option(
        (), Texts(are_parameters=True), Topic.UNKNOWNS, "Parameters that need not be estimated."
    )
    rtol: float = option(
        1e-9,
        RTOL,
        Topic.COMPUTATION,
        "The relative accuracy of the information. Method auto loosens it, with a warning, if it "
        "would cost too much.",
    )
    method: str = option(
        "auto",
        OneOf(["auto", *METHODS], "method"),
        Topic.COMPUTATION,
        "How the information is computed. Only auto, exact and diffusion suit every model; the "
        "others are for pure birth.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.model.check_start(self.x0)
        if self.estimate_p and self.p in (0, 1):
            raise InputError(f"p is {self.p:g}, but to be estimated it must lie between 0 and 1.")

    def model_class(self) -> type[Model]:
        """The model must have its values."""
        if not isinstance(self.model, Model):
            raise InputError(f"{self.model!r} is not a model. Give one such as PureBirth(lam=2).")
        return type(self.model)

    @property
    def observation(self) -> ObservationModel:
        """How the counts arise."""
        return ObservationModel(FixedSize(self.x0), self.counts)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters to be estimated."""
        return unknowns_of(type(self.model), self.model.values, self.known, self.estimate_p)

    def experiment(self, horizon: float) -> Experiment:
        """What a method needs, for counts up to this time."""
        return Experiment(self.model, self.observation, horizon, self.unknowns, self.seed)


def unknowns_of(
    model: type[Model], given: Collection[str], known: Collection[str], estimate_p: bool
) -> tuple[str, ...]:
    """The names of the parameters to be estimated, where the model is `given` by these names."""
    if stray := set(known).difference(given):
        raise InputError(
            f"{min(stray)} is to be known, but the model is given by {', '.join(given)}."
        )
    free = (q.name for q in model.form(given) if q.name not in known and q != CEILING)
    unknowns = (*free, "p") if estimate_p else tuple(free)
    if not unknowns:
        raise InputError(
            "every parameter is known, so there is nothing to learn. Leave one unknown."
        )
    return unknowns
