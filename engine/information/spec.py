"""The specification of a population, its counts and its unknowns: everything but the times."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.assumptions import Assumptions
from popdesign.engine.errors import InputError, UnreliableError, spelling
from popdesign.engine.information.base import EarlierCounts, Experiment, Structure
from popdesign.engine.information.choice import FALLBACKS, METHODS
from popdesign.engine.information.method import DEFAULT_RTOL
from popdesign.engine.models.base import CEILING, Model
from popdesign.engine.models.growth import GROWTH_RATE, separate_rates
from popdesign.engine.observation import (
    COUNT_DISTRIBUTIONS,
    INITIAL_SIZES,
    SizeDistribution,
)
from popdesign.engine.options import ESTIMABLE, NEEDS, OneOf, Texts, Topic, is_mapping, option
from popdesign.engine.quantities import RTOL, Quantity
from popdesign.engine.study.description import Study

POPULATIONS = Quantity("populations", "the number of populations", 1, 10**9, whole=True)


@dataclass(frozen=True, kw_only=True)
class InformationSpec(Assumptions):
    """The checked arguments of `fisher_information`. The coefficients of effects are unknowns."""

    earlier: EarlierCounts | None = None
    populations: float = option(
        1,
        POPULATIONS,
        Topic.VARIATION,
        "The number of populations that share their good and bad periods. The information is still "
        "that of one.",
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
        "others are for pure birth, but for mixed, which auto takes where there is noise.",
    )

    def __post_init__(self) -> None:
        self.model_class()
        object.__setattr__(self, "known", known_names(self.known, self.model))
        super().__post_init__()
        if "p" in self.estimate and self.p in (0, 1):
            raise UnreliableError(
                f"p is {self.p:g}, but to be estimated it must lie between 0 and 1, since standard "
                "errors do not hold on a boundary. Give such a p, or do not estimate it."
            )
        if self.environment and not self.interest:  # Such noise can pass for turnover.
            object.__setattr__(self, "interest", self._beyond_turnover)
        if self.interest:
            object.__setattr__(self, "interest", interest_of(self.interest, self.unknowns))
            _check_interest(self.experiment(0.0))

    @property
    def _beyond_turnover(self) -> tuple[str, ...]:
        """The unknowns, with the growth rate in place of the separate birth and death rates."""
        rates = separate_rates(self.model, self.unknowns)
        return (
            (*(name for name in self.unknowns if name not in rates), GROWTH_RATE) if rates else ()
        )

    @property
    def is_continued(self) -> bool:
        """Whether the populations are those of the earlier counts."""
        return self.earlier is not None and self.earlier.sizes is not None

    @property
    def structure(self) -> Structure:
        """What decides which methods apply. It is quicker to make than an experiment."""
        start = type(self.start) if self.earlier else INITIAL_SIZES[self.initial]
        counts = COUNT_DISTRIBUTIONS[self.observation]
        is_noisy = bool(self.environment or self.heterogeneity)
        return Structure(
            type(self.model), start, counts, self.estimate, bool(self.effects), is_noisy
        )

    @property
    def start(self) -> SizeDistribution:
        """That of the size at time 0."""
        present = self.earlier.sizes if self.earlier else None
        return present or super().start

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters to be estimated."""
        further = (*self.estimate, *self.coefficients)
        known = (*self.known, *(name for name in self.covariates if name in self.model.parameters))
        return unknowns_of(type(self.model), self.model.values, known, further)

    def without_errors(self, method: str, times: Floats) -> tuple[str, ...]:
        """The names that get no standard error, if this method computed the information."""
        if not (self.method == "auto" and self.interest and method in FALLBACKS):
            return ()
        return FALLBACKS[method]().error_bound(self.experiment(times[-1]), times)[1]

    def study(self, times: Floats, populations: float = 1) -> Study:
        """So many of these populations, counted at sorted times."""
        return replace(super().study(times, populations), unknowns=self.unknowns)

    def experiment(self, horizon: float) -> Experiment:
        """What a method needs, for counts up to this time."""
        own = self.unknowns, self.seed, self.interest, self.earlier, self.populations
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
    if stray := set(known).difference(given, further):
        raise InputError(
            f"{min(stray)} is to be known, but the model is given by {', '.join(given)}."
        )
    free = (q.name for q in model.form(given) if q.name not in known and q != CEILING)
    coefficients = (name for name in further if name not in (*ESTIMABLE, *known))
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
