"""A command's flags, made from the options of a specification and from dataclasses of flags."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, Generic, TypeVar, get_args, get_origin

from popdesign.engine import options
from popdesign.engine.errors import InputError
from popdesign.engine.models.base import Model
from popdesign.engine.options import Option, Spec
from popdesign.engine.priors import Prior
from popdesign.engine.quantities import Quantity
from popdesign.pipeline.cli.help import described
from popdesign.pipeline.cli.values import Clock, pairs, read_numbers, read_priors, read_values

SomeSpec = TypeVar("SomeSpec", bound=Spec)
Given = Mapping[str, Any]  # what typer found, by the name of each parameter

_METAVARS = {float: "NAME=VALUE", tuple: "NAME=LOW,HIGH", Prior: "NAME=PRIOR"}
NO_DATES = Clock(None, None)


@dataclass(frozen=True)
class Flags(Generic[SomeSpec]):
    """What a command line says of some options, still as it was typed.

    A parameter annotated `Annotated[Flags[S], options]` gets a flag for each of the options.
    """

    spec: type[SomeSpec]
    given: Given

    def read(self, model: Model | type[Model], clock: Clock = NO_DATES, **more: object) -> SomeSpec:
        """The specification. `more` holds the options that the command reads for itself."""
        return self.spec.from_arguments(self.arguments(model, clock, **more) | {"model": model})

    def arguments(self, model: Model | type[Model], clock: Clock, **more: object) -> dict[str, Any]:
        """The options as a specification takes them."""
        kind = model if isinstance(model, type) else type(model)
        declared = options.options_of(self.spec)
        values = {
            name: _parsed(declared[name], text, kind, clock)
            for name, text in self.given.items()
            if text is not None and name not in more
        }
        return values | more


def _flag(option: Option) -> Any:
    name, text, metavar = _name(option), option.help, None
    kind: Any = list[str] | None
    match option.check:
        case Quantity(whole=whole):
            kind = (int if whole else float) | None
        case options.OneOf():
            kind, metavar = str, "NAME"
        case options.Switch():
            kind, name = bool, f"{name}/--no-{name[2:]}" if option.default else name
        case options.Times():
            kind, metavar = str | None, "T1,T2,..."
        case options.Texts(are_parameters):
            metavar = "NAME[=VALUE]" if are_parameters else "TEXT"
        case options.SomeOf():
            metavar = "NAME"
        case options.Courses():
            metavar = "NAME=VALUES"
        case options.ByParameter(item):
            metavar = _METAVARS[item]
            text += " Write it like 'lam=uniform(2, 5)'." if item is Prior else ""
    text += " Repeat the flag for each." if kind == list[str] | None else ""
    return Annotated[kind, described(option.topic, text, metavar, name)]


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with a parameter for each flag of its groups."""
    parameters, call = _expanded(command)

    def expanded(**given: object) -> None:
        call(given)

    expanded.__name__, expanded.__doc__ = command.__name__, command.__doc__
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(expanded)["__signature__"] = inspect.Signature(parameters)
    return expanded


def _expanded(target: Callable[..., Any]) -> tuple[list[inspect.Parameter], Callable[[Given], Any]]:
    """The flags of a command or a dataclass, and a function that calls it with their values."""
    flat, makers = [], dict[str, Callable[[Given], Any]]()
    for name, parameter in inspect.signature(target).parameters.items():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        kind, declared, *_ = get_args(parameter.annotation) or (parameter.annotation, ())
        if get_origin(kind) is Flags:
            for option in declared:
                default = None if option.default in ((), {}) else option.default
                flat.append(
                    parameter.replace(name=option.name, default=default, annotation=_flag(option))
                )
            makers[name] = partial(_gathered, get_args(kind)[0], declared)
        elif isinstance(kind, type) and is_dataclass(kind):
            inner, makers[name] = _expanded(kind)
            flat += inner
        else:
            flat.append(parameter)
            makers[name] = itemgetter(name)
    return flat, lambda given: target(**{name: make(given) for name, make in makers.items()})


def _gathered(spec: type[SomeSpec], declared: tuple[Option, ...], given: Given) -> Flags[SomeSpec]:
    return Flags(spec, {option.name: given[option.name] for option in declared})


def _name(option: Option) -> str:
    """A flag that is repeated for each item is in the singular."""
    name = "--" + option.name.replace("_", "-")
    is_repeated = isinstance(option.check, options.Texts | options.ByParameter | options.Courses)
    return name.removesuffix("s") if is_repeated else name


def _parsed(option: Option, given: Any, model: type[Model], clock: Clock) -> object:
    name = _name(option)
    match option.check:
        case options.Times():
            return clock.times(name, given)
        case options.Courses():
            return dict(pairs(name, given))
        case options.Texts(are_parameters=True):
            return [item.partition("=")[0] for item in given]
        case options.ByParameter() if option.check.item is Prior:
            return read_priors(given)
        case options.ByParameter() if option.check.item is float:
            return read_values(partial(options.spell_parameter, model), name, given)
        case options.ByParameter():
            bounds = {key: read_numbers(f"{name} {key}", text) for key, text in pairs(name, given)}
            if wrong := [key for key, ends in bounds.items() if len(ends) != 2]:
                raise InputError(
                    f"{name} {wrong[0]} needs two numbers. Write it like {wrong[0]}=0,10."
                )
            return bounds
    return given
