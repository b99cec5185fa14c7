"""The options of the engine's specifications, as settings of a sweep file."""

import functools
import math
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, create_model

from popdesign.engine import options
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import Model
from popdesign.engine.models.base import CEILING
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.engine.options import Option
from popdesign.engine.priors import Prior, parse_prior
from popdesign.engine.quantities import Quantity
from popdesign.sweeps.schedules import TimeList
from popdesign.sweeps.schema import Section, Settings, listed, number, one_of, to_number

_BOUND = Quantity("a bound", "each bound")
_COEFFICIENT = Quantity("a coefficient", "each coefficient", -math.inf)
_parsed = functools.cache(parse_prior)


def with_options(
    declared: Iterable[Option], *, optional: bool = False
) -> Callable[[type[Section]], type[Section]]:
    """Give a section a setting for each option, unless it has one of that name with a default.

    A bare annotation in the class tells type checkers of a setting that the class itself reads.
    An `optional` setting is None unless it is given.
    """

    def decorate(section: type[Section]) -> type[Section]:
        own = {name for name, field in section.model_fields.items() if not field.is_required()}
        fields: dict[str, Any] = {
            option.name: (_annotation(option) | None, None)
            if optional or option.default is None
            else (_annotation(option), option.default)
            for option in declared
            if option.name not in own
        }
        name, module, doc = section.__name__, section.__module__, section.__doc__
        return create_model(name, __base__=section, __module__=module, __doc__=doc, **fields)

    return decorate


def normalised(settings: Section, model: type[Model]) -> Section:
    """The same settings with parameters spelt as the model spells them, and lists of them sorted.

    A name that the model lacks is left to be refused where a cell is checked.
    """
    changes: dict[str, object] = {}
    declared = {**options.options_of(FitSpec), **options.options_of(DesignSpec)}
    for name, value in settings:
        with suppress(InputError):
            match declared[name].check if name in declared and value else None:
                case options.Texts(are_parameters=True):
                    changes[name] = tuple(sorted({options.spell_known(model, x) for x in value}))
                case options.Texts() if name == "interest":
                    changes[name] = spelt_interest(value, model)
                case options.ByParameter():
                    changes[name] = options.by_parameter(model, value)
                case _ if name == "designs":
                    changes[name] = {key: normalised(item, model) for key, item in value.items()}
    return settings.model_copy(update=changes)


def spelt_interest(words: Collection[str], model: type[Model]) -> tuple[str, ...]:
    """The names of interest, in either parameterisation of the model, and in a fixed order."""
    own = (q.name for q in model.quantities + model.other_quantities if q != CEILING)
    coefficients = sorted(word for word in words if ":" in word)
    names = dict.fromkeys([*own, *options.ESTIMABLE, *coefficients, GROWTH_RATE])
    given = {spelling(word, names, "interest") for word in words}
    return tuple(name for name in names if name in given)


def argument(settings: Settings, option: Option) -> Any:
    """A setting as the engine takes it. Priors are kept as text, so that a store can hold them."""
    value = getattr(settings, option.name)
    if value and isinstance(option.check, options.ByParameter) and option.check.item is Prior:
        return {name: _parsed(text) for name, text in value.items()}
    return value


def _annotation(option: Option) -> Any:
    match option.check:
        case Quantity() as quantity:
            return Annotated[int if quantity.whole else float, number(quantity)]
        case options.OneOf(names, what):
            return Annotated[str, one_of(names, what)]
        case options.Switch():
            return bool
        case options.Times():
            return TimeList
        case options.SomeOf() as names:
            return Annotated[tuple[str, ...], BeforeValidator(lambda x: names.check(listed(x)))]
        case options.Texts():
            return Annotated[tuple[str, ...], BeforeValidator(listed)]
        case options.ByParameter() if option.check.item is Prior:
            return dict[str, Annotated[str, AfterValidator(_prior)]]
        case options.ByParameter() if option.check.item is float:
            return dict[str, Annotated[float, number(_COEFFICIENT)]]
        case options.Courses() as courses:
            return Annotated[
                dict[str, float | str], AfterValidator(functools.partial(_checked, courses))
            ]
        case options.ByParameter() if option.check.item is tuple:
            return dict[str, Annotated[tuple[float, float], BeforeValidator(_bounds)]]
    raise TypeError(f"a sweep file has no way to write the option {option.name}")


def _checked(check: options.Check, value: Any) -> Any:
    check.check(value)
    return value


def _prior(text: str) -> str:
    _parsed(text)
    return "".join(text.lower().split())


def _bounds(value: object) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"the bounds are {value!r}. Give the lowest and highest, as in [0, 10].")
    return to_number(_BOUND, value[0]), to_number(_BOUND, value[1])
