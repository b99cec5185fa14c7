"""How a specification declares its options: each once, with its default, its check and its help.

The Python calls, the commands and the sweep files are all made from these declarations. A
specification checks its options and normalises their names when it is made, so the code behind it
compares names as they are.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.models import Model
from popdesign.engine.observation import COUNT_DISTRIBUTIONS, DISPERSION, INITIAL_SIZES, MEAN_X0
from popdesign.engine.priors import Prior
from popdesign.engine.priors.joint import JointPrior
from popdesign.engine.quantities import SEED, TIME, P, Quantity
from popdesign.engine.study.formulas import Formula
from popdesign.engine.study.noise import Noise

Function = TypeVar("Function", bound=Callable[..., Any])
# What can be estimated beside the parameters of a model, in the order of the unknowns.
ESTIMABLE = (P.name, MEAN_X0.name, DISPERSION.name)
NOISE = tuple(quantity.name for quantity in Noise.quantities)
_OFF, _ON = ("false", "no", "off", "0"), ("true", "yes", "on", "1")

NEEDS = {
    MEAN_X0.name: "the initial size is fixed. Set initial to poisson (--initial poisson).",
    DISPERSION.name: "these counts have none. Set observation to negative-binomial "
    "(--observation negative-binomial).",
}


class Topic(StrEnum):
    """The heading of an option in a command's help, in the order of the headings."""

    POPULATION = "Population"
    COUNTS = "Counts"
    UNKNOWNS = "Unknowns"
    VARIATION = "Covariates and noise"
    CONSTRAINTS = "Constraints on the times"
    CRITERION = "Criterion"
    PLAN = "Plan"
    ESTIMATOR = "Estimator"
    COMPUTATION = "Computation"


class Check(Protocol):
    """What an option may hold."""

    def check(self, value: Any) -> Any:
        """Return the value in its normal form, or raise an InputError that gives the fix."""


class OneOf(NamedTuple):
    """One of some names, in any letter case and with hyphens or underscores."""

    names: Collection[str]
    what: str

    def check(self, value: object) -> str:
        return spelling(value, self.names, self.what)


class Switch:
    """On or off. Text means what it does in a sweep file."""

    def check(self, value: object) -> bool:
        if isinstance(value, str):
            return spelling(value, _OFF + _ON, "switch") in _ON
        return bool(value)


class Times(NamedTuple):
    """Any number of times, which become a sorted tuple. One may stand for a list of one."""

    what: str

    def check(self, value: Any) -> tuple[float, ...]:
        listed = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
        try:
            return tuple(sorted(map(TIME.check, listed)))
        except InputError as error:
            raise InputError(f"{self.what}: {error}") from None


def is_mapping(value: Any) -> bool:
    """Whether this gives values by name, as a dictionary or a pandas Series may."""
    return hasattr(value, "keys") and any(isinstance(key, str) for key in value.keys())  # noqa: SIM118


class Texts(NamedTuple):
    """Pieces of text, which become a tuple. One may stand for a list of one."""

    are_parameters: bool = False

    def check(self, value: Any) -> tuple[str, ...]:
        if is_mapping(value):
            raise InputError(f"{value!r} has values, which would be ignored. List the names alone.")
        if not np.iterable(value):
            raise InputError(f"{value!r} is not a piece of text, or a list of them. Give one.")
        return (value,) if isinstance(value, str) else tuple(value)


class SomeOf(NamedTuple):
    """Any of some names, which become a tuple in the order of `names`."""

    names: Collection[str]
    what: str

    def check(self, value: Any) -> tuple[str, ...]:
        words = (word for item in Texts().check(value) for word in str(item).split(","))
        given = {spelling(word, self.names, self.what) for word in words}
        return tuple(name for name in self.names if name in given)


class ByParameter(NamedTuple):
    """A mapping from parameters' names to numbers (float), bounds (tuple) or priors (Prior)."""

    item: type
    example: str

    def check(self, value: Any) -> dict[str, Any]:
        if not hasattr(value, "items"):
            raise InputError(f"{value!r} is not a mapping. Give one such as {self.example}.")
        return {name: self._item(name, item) for name, item in value.items()}

    def _item(self, name: str, item: Any) -> Any:
        with suppress(TypeError, ValueError):
            if self.item is tuple:
                low, high = item
                least = -np.inf if ":" in name else 0
                return float(least if low is None else low), float(np.inf if high is None else high)
            if self.item is float or isinstance(item, Prior):
                return item  # The parameter's own range checks a number.
        raise InputError(f"{name} is given as {item!r}. Write it as in {self.example}.")


class Courses:
    """For each covariate, its values with the times from which they hold.

    One is given as a number, a word, a mapping from times, or text such as '0, 1 from 1.5'.
    """

    def check(self, value: Any) -> dict[str, tuple[tuple[float, float | str], ...]]:
        if not hasattr(value, "items"):
            raise InputError(f"{value!r} is not a mapping. Give one such as {{'dose': 2}}.")
        return {str(name): self._course(name, given) for name, given in value.items()}

    def _course(self, name: str, given: Any) -> tuple[tuple[float, float | str], ...]:
        def parsed(word: Any) -> float | str:
            with suppress(ValueError):
                return float(word)
            return str(word).strip()

        try:
            if isinstance(given, str):
                parts = (part.partition(" from ") for part in given.split(","))
                given = tuple((float(since or 0), value) for value, _, since in parts)
            elif not isinstance(given, tuple):
                given = given.items() if hasattr(given, "items") else [(0, given)]
            course = tuple((TIME.check(since), parsed(value)) for since, value in given)
        except (TypeError, ValueError):
            course = ()
        times = [since for since, _ in course]
        if times[:1] != [0] or times != sorted(set(times)):
            raise InputError(
                f"covariate {name} is given as {given!r}. Give one value, or values from time 0 "
                "and then from rising times, as in '0, 1 from 1.5'."
            )
        return course


class Option(NamedTuple):
    """A declared option. `is_time` if its value is in the unit of time, and so sets a scale."""

    name: str
    default: Any
    check: Check | None
    topic: Topic
    help: str
    is_time: bool

    def normalise(self, value: Any, model: type[Model]) -> Any:
        """Check a value. None stands for an empty default."""
        if isinstance(value, JointPrior):
            return value
        if self.check is None or (value is None and self.default in (None, (), {})):
            return self.default if value is None else value
        value = self.check.check(value)
        match self.check:
            case Quantity(whole=True):
                return int(value)
            case Texts(are_parameters=True):
                return tuple(spell_known(model, word) for word in value)
            case ByParameter():
                return by_parameter(model, value)
        return value


def option(
    default: Any, check: Check | None, topic: Topic, help_text: str, *, is_time: bool = False
) -> Any:
    """Declare a field of a `Spec`. One without a check is for Python alone."""
    if isinstance(check, OneOf | SomeOf):
        help_text += f" {'One' if isinstance(check, OneOf) else 'Any'} of {', '.join(check.names)}."
    metadata = {Option: Option("", default, check, topic, help_text, is_time)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def _options_of(spec: type) -> Mapping[str, Option]:
    """A specification's options, by name."""
    declared = (f for f in fields(spec) if Option in f.metadata)
    return {f.name: f.metadata[Option]._replace(name=f.name) for f in declared}


options_of: Callable[[type], Mapping[str, Option]] = functools.cache(_options_of)


def select(
    spec: type, only: Collection[str] | None = None, without: Collection[str] = ()
) -> tuple[Option, ...]:
    """Those of a specification's options that a command or a sweep file is to offer."""
    options = options_of(spec)
    chosen = (options[name] for name in only or options if name not in without)
    return tuple(option for option in chosen if option.check is not None)


def spell_parameter(model: type[Model], word: object) -> str:
    """The name that a word spells: of the model, its counts or its noise, or a coefficient."""
    head, colon, term = str(word).partition(":")
    plain = head.strip().lower()
    own = {quantity.name.lower() for quantity in model.quantities + model.other_quantities}
    is_further = plain == P.name or plain in {*ESTIMABLE, *NOISE} - own
    return (plain if is_further else model.spell(head)) + colon + term.strip()


def spell_known(model: type[Model], word: str) -> str:
    """The name of a parameter of the model, or of a coefficient."""
    return spell_parameter(model, word) if ":" in str(word) else model.spell(word)


def by_parameter(model: type[Model], given: Mapping[str, Any]) -> dict[str, Any]:
    """The mapping, with each key spelt by `spell_parameter`."""
    named = {spell_parameter(model, key): given[key] for key in given}
    if len(named) < len(given):
        raise InputError(
            f"a parameter is given twice among {', '.join(map(str, given))}. Keep one."
        )
    return named


def documents(spec: type) -> Callable[[Function], Function]:
    """In a function's docstring, replace `{options}` by the help of the options that it takes."""

    def decorate(function: Function) -> Function:
        options, indent = options_of(spec), " " * 4
        entries = (
            textwrap.fill(f"{name}: {options[name].help}", 88, subsequent_indent=2 * indent)
            for name in inspect.signature(function).parameters
            if name in options
        )
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("{options}", f"\n{indent}".join(entries))
        return function

    return decorate


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The options that every specification has. A subclass adds its `model`.

    `estimate_p` is short for p in `estimate`, which is all that the code behind reads.
    """

    p: float = option(
        1.0,
        P,
        Topic.COUNTS,
        "The detection probability: the chance that a count sees an individual.",
    )
    initial: str = option(
        "fixed",
        OneOf(INITIAL_SIZES, "initial size"),
        Topic.POPULATION,
        "Whether the size at time 0 is fixed, or is Poisson with the mean x0.",
    )
    observation: str = option(
        "binomial",
        OneOf(COUNT_DISTRIBUTIONS, "observation model"),
        Topic.COUNTS,
        "The distribution of a count, whose mean is p times the size.",
    )
    estimate_p: bool = option(False, Switch(), Topic.UNKNOWNS, "Make p one of the unknowns.")
    estimate: tuple[str, ...] = option(
        (), SomeOf(ESTIMABLE, "name to estimate"), Topic.UNKNOWNS, "Further unknowns."
    )
    formula: tuple[str, ...] = option(
        (),
        Texts(),
        Topic.VARIATION,
        "How a rate, p or x0 depends on covariates, such as 'mu ~ dose'.",
    )
    seed: int = option(
        0, SEED, Topic.COMPUTATION, "The seed, for methods that draw random numbers."
    )

    def __post_init__(self) -> None:
        model = self.model_class()
        own = vars(self)
        for name, declared in options_of(type(self)).items():
            if (value := own[name]) is not declared.default and (type(value) is not dict or value):
                object.__setattr__(self, name, declared.normalise(value, model))
        if self.estimate_p and P.name not in self.estimate:
            object.__setattr__(self, "estimate", (P.name, *self.estimate))
        object.__setattr__(self, "estimate_p", P.name in self.estimate)
        if self.estimate or (self.initial, self.observation) != (Spec.initial, Spec.observation):
            self._check_distributions(model)
        if self.formula:
            _ = self.formulas

    @functools.cached_property
    def formulas(self) -> list[Formula]:
        """The formulas, with their parameters spelt as the model spells them."""
        parsed = map(Formula.parse, self.formula)
        own = [
            x._replace(parameter=spell_parameter(self.model_class(), x.parameter)) for x in parsed
        ]
        for i, one in enumerate(own):
            if one.parameter in (other.parameter for other in own[:i]):
                raise InputError(f"{one.parameter} has two formulas. Join their terms with +.")
        return own

    def _check_distributions(self, model: type[Model]) -> None:
        kinds = INITIAL_SIZES[self.initial], COUNT_DISTRIBUTIONS[self.observation]
        names = {quantity.name for kind in kinds for quantity in kind.quantities}
        if lacking := [name for name in self.estimate if name not in names]:
            raise InputError(f"{lacking[0]} is to be estimated, but {NEEDS[lacking[0]]}")
        if both := names.intersection(q.name for q in model.quantities) - {P.name}:
            raise InputError(
                f"model {model.name} has a parameter {min(both)}, and so do its counts. Rename it."
            )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Take the arguments of a public call, such as its `locals()`, that are fields here."""
        return cls(**{name: x for name, x in arguments.items() if name in cls.__dataclass_fields__})

    def model_class(self) -> type[Model]:
        """The kind of model, which spells the parameters. Refuses a `model` that is none."""
        raise NotImplementedError
