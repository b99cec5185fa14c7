"""The specification of a population, its counts and its unknowns: everything but the times."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, UnreliableError, spelling
from popdesign.engine.information.base import EarlierCounts, Experiment, Structure
from popdesign.engine.information.choice import FALLBACKS, METHODS
from popdesign.engine.information.method import DEFAULT_RTOL
from popdesign.engine.models.base import CEILING, Model
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.engine.observation import (
    COUNT_DISTRIBUTIONS,
    DISPERSION,
    INITIAL_SIZES,
    CountDistribution,
    SizeDistribution,
    count_distribution,
    initial_size,
)
from popdesign.engine.options import ESTIMABLE, NEEDS, OneOf, Spec, Texts, Topic, is_mapping, option
from popdesign.engine.quantities import RTOL, X0
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import Effect, ParameterMap
from popdesign.engine.study.segments import Timeline


@dataclass(frozen=True, kw_only=True)
class InformationSpec(Spec):
    """The checked arguments of `fisher_information`. The coefficients of effects are unknowns."""

    model: Model
    earlier: EarlierCounts | None = None
    effects: tuple[Effect, ...] = ()
    covariates: Mapping[str, Covariate] | None = None
    x0: float = option(
        1,
        replace(X0, whole=False),
        Topic.POPULATION,
        "The size of the population at time 0, or the mean of that size.",
    )
    dispersion: float | None = option(
        None,
        DISPERSION,
        Topic.COUNTS,
        "For negative binomial counts with the mean m, the variance is m + dispersion × m².",
    )
    known: tuple[str, ...] = option(
        (), Texts(are_parameters=True), Topic.UNKNOWNS, "Parameters that need not be estimated."
    )
    interest: tuple[str, ...] = option(
        (),
        Texts(),
        Topic.UNKNOWNS,
        "The unknowns that matter, or growth-rate. The others are then nuisance parameters.",
    )
    rtol: float = option(
        DEFAULT_RTOL,
        RTOL,
        Topic.COMPUTATION,
        "The relative accuracy of the information. Method auto loosens it if it would cost too "
        "much, and warns if you chose it.",
    )
    method: str = option(
        "auto",
        OneOf(["auto", *METHODS], "method"),
        Topic.COMPUTATION,
        "How the information is computed. Only auto, exact and diffusion suit every model; the "
        "others are for pure birth.",
    )

    def __post_init__(self) -> None:
        self.model_class()
        object.__setattr__(self, "known", known_names(self.known, self.model))
        super().__post_init__()
        object.__setattr__(self, "x0", initial_size(self.initial, self.x0, self.model).moments[0])
        _ = self.counts  # refuses a dispersion that is missing, or out of place
        if "p" in self.estimate and self.p in (0, 1):
            raise UnreliableError(
                f"p is {self.p:g}, but to be estimated it must lie between 0 and 1, since standard "
                "errors do not hold on a boundary. Give such a p, or do not estimate it."
            )
        if self.interest:
            object.__setattr__(self, "interest", interest_of(self.interest, self.unknowns))
            _check_interest(self.experiment(0.0))

    def model_class(self) -> type[Model]:
        """The model must have its values."""
        if not isinstance(self.model, Model):
            raise InputError(f"{self.model!r} is not a model. Give one such as PureBirth(lam=2).")
        return type(self.model)

    @property
    def is_continued(self) -> bool:
        """Whether the populations are those of the earlier counts."""
        return self.earlier is not None and self.earlier.sizes is not None

    @property
    def structure(self) -> Structure:
        """What decides which methods apply. It is quicker to make than an experiment."""
        start = type(self.start) if self.earlier else INITIAL_SIZES[self.initial]
        counts = COUNT_DISTRIBUTIONS[self.observation]
        return Structure(type(self.model), start, counts, self.estimate, bool(self.effects))

    @property
    def counts(self) -> CountDistribution:
        """The distribution of a count given the size, where no covariate has an effect."""
        return count_distribution(self.observation, self.p, self.dispersion)

    @property
    def start(self) -> SizeDistribution:
        """That of the size at time 0."""
        present = self.earlier.sizes if self.earlier else None
        return present or initial_size(self.initial, self.x0, self.model)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters to be estimated."""
        further = (*self.estimate, *(effect.name for effect in self.effects))
        return unknowns_of(type(self.model), self.model.values, self.known, further)

    def without_errors(self, method: str, times: Floats) -> tuple[str, ...]:
        """The names that get no standard error, if this method computed the information."""
        if not (self.method == "auto" and self.interest and method in FALLBACKS):
            return ()
        return FALLBACKS[method]().error_bound(self.experiment(times[-1]), times)[1]

    def study(self, times: Floats, populations: float = 1) -> Study:
        """So many of these populations, counted at sorted times."""
        group = Group(self.start, times, populations, self.covariates or {})
        return Study(self.model, self.counts, [group], self.unknowns, self.effects)

    @cached_property
    def timeline(self) -> Timeline:
        """The segments that a population passes through."""
        if self.effects:
            return self.study(np.empty(0)).timelines[0]
        return Timeline(ParameterMap(self.model, self.counts, self.start))

    def experiment(self, horizon: float) -> Experiment:
        """What a method needs, for counts up to this time."""
        own = self.unknowns, self.seed, self.interest, self.earlier
        return Experiment(self.timeline, horizon, *own)


def known_names(known: Any, model: Model) -> Any:
    """`known` may map names to values, as it does in a fit, if those are the model's own."""
    if not is_mapping(known):
        return known
    for word, value in known.items():
        own = model.values.get(name := model.spell(word), value)
        is_real = np.asarray(value).dtype.kind in "iuf" and np.shape(value) in ((), np.shape(own))
        # They may differ by the rounding of single precision.
        if not (np.allclose(value, own, 2e-7, 0) if is_real else np.array_equal(value, own)):
            raise InputError(
                f"{name} is known to be {value!r}, but the model is {model!r}. Give the model that "
                f"value, and write known=[{name!r}]."
            )
    return tuple(known.keys())


def unknowns_of(
    model: type[Model], given: Collection[str], known: Collection[str], further: Collection[str]
) -> tuple[str, ...]:
    """The names of the parameters to be estimated, where the model is `given` by these names."""
    if stray := set(known).difference(given):
        raise InputError(
            f"{min(stray)} is to be known, but the model is given by {', '.join(given)}."
        )
    free = (q.name for q in model.form(given) if q.name not in known and q != CEILING)
    coefficients = (name for name in further if name not in ESTIMABLE)
    unknowns = (*free, *(name for name in ESTIMABLE if name in further), *coefficients)
    if not unknowns:
        raise InputError(
            "every parameter is known, so there is nothing to learn. Leave one unknown."
        )
    return unknowns


def interest_of(words: Collection[str], unknowns: Collection[str]) -> tuple[str, ...]:
    """The names of the quantities of interest, in a fixed order."""
    names = list(dict.fromkeys([*unknowns, GROWTH_RATE]))
    if "p" in words and "p" not in names:
        raise InputError("interest is p, but p is taken as known. Set estimate_p (--estimate-p).")
    if lacking := [name for name in NEEDS if name in words and name not in names]:
        raise InputError(f"interest is {lacking[0]}, but it is not estimated. Add it to estimate.")
    given = {spelling(word, names, "interest") for word in words}
    return tuple(name for name in names if name in given)


def in_words(names: Iterable[str]) -> str:
    """Names of interest as a sentence has them, such as 'p and the growth rate'."""
    *others, last = ("the growth rate" if name == GROWTH_RATE else name for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _check_interest(experiment: Experiment) -> None:
    rows, listed = experiment.combinations(experiment.interest), ", ".join(experiment.unknowns)
    if experiment.interest[-1] not in experiment.unknowns and not experiment.bears_on_growth:
        raise InputError(
            f"interest is the growth rate, but in model {experiment.structure.model.name} that "
            f"does not depend on the unknowns. Choose among {listed}."
        )
    if np.linalg.matrix_rank(rows / np.abs(rows).max(axis=1, keepdims=True), 1e-7) < len(rows):
        raise InputError(
            f"interest is {in_words(experiment.interest)}, but the growth rate follows from the "
            "others. Leave one out."
        )
