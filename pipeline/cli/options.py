"""The options that several commands share, and reading a model from them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from engine import Calendar, InputError, Model, Prior
from engine.dates import SECONDS_IN, time_unit
from engine.models import MODELS
from engine.priors import parse_prior

ModelName = Annotated[
    str, Option("--model", metavar="NAME", help=f"One of {', '.join(MODELS)}; or a .py file.")
]
Lam = Annotated[float | None, Option("--lam", "--lambda", help="Birth rate of each individual.")]
Params = Annotated[
    list[str] | None,
    Option("--param", metavar="NAME=VALUE", help="A parameter, such as mu=0.5; repeat for each."),
]
N = Annotated[int, Option("--n", help="Number of counts.")]
P = Annotated[float, Option("--p", help="Chance that an individual is seen in a count.")]
TMax = Annotated[float, Option(help="End of the study.")]
X0 = Annotated[int, Option("--x0", help="Population at time 0.")]
Rtol = Annotated[float, Option(help="Relative accuracy of the information.")]
Method = Annotated[
    str,
    Option(
        metavar="NAME",
        help="auto, exact or diffusion; for pure birth also monte-carlo, recurrence or "
        "approximation.",
    ),
]
Known = Annotated[
    list[str] | None,
    Option(metavar="NAME[=VALUE]", help="A parameter that need not be estimated; repeat for each."),
]
EstimateP = Annotated[bool, Option("--estimate-p", help="Count p among the unknowns.")]
Priors = Annotated[
    list[str] | None,
    Option("--prior", metavar="NAME=PRIOR", help="Such as 'alpha=uniform(2, 5)'; repeat for each."),
]
Seed = Annotated[int, Option(help="Seed of the random numbers.")]


def text_option(metavar: str, help_text: str) -> Any:
    """An option whose value is shown as `metavar`."""
    return Option(metavar=metavar, help=help_text)


class Clock(NamedTuple):
    """How times are written: as numbers, perhaps of a unit, or with a calendar also as dates."""

    calendar: Calendar | None
    unit: str | None

    @classmethod
    def read(cls, start: str | None, unit: str | None, needs_unit: bool) -> "Clock":
        """Where a unit is needed and none is given, it is days."""
        unit = time_unit(unit or "days") if unit or start or needs_unit else None
        try:
            return cls(None if start is None else Calendar(start, unit or "days"), unit)
        except InputError as error:
            raise InputError(f"--start-date: {error}") from None

    @property
    def day(self) -> float:
        """In the unit."""
        return SECONDS_IN["days"] / SECONDS_IN[self.unit or "days"]

    def times(self, option: str, text: str | None) -> list[float] | None:
        """Numbers or dates between commas."""
        return None if text is None else [self.time(option, item) for item in text.split(",")]

    def time(self, option: str, text: str) -> float:
        """One number or date."""
        if not re.match(r"\s*\d+[-/.]\d+[-/.]\d", text):
            return read_number(option, text)
        if self.calendar is None:
            raise InputError(f"{option} has the date {text}. Add --start-date, which is time 0.")
        try:
            return float(self.calendar.times([text])[0])
        except InputError as error:
            raise InputError(f"{option}: {error}") from None


def find_model(name: str) -> type[Model]:
    """A built-in model, or the one in a file."""
    from sweeps.models import is_model_file, model_class, model_name

    if not is_model_file(name):
        return model_class(model_name(name), None)
    from sweeps.document import read_text

    return model_class(name, read_text(Path(name)))


def build_model(
    name: str,
    lam: float | None,
    params: list[str] | None,
    known: list[str] | None = None,
    priors: dict[str, Prior] | None = None,
) -> Model:
    """A parameter with a prior and no value takes the prior's median."""
    model = find_model(name)
    given = [
        *([] if lam is None else [f"lam={lam!r}"]),
        *(params or []),
        *(k for k in known or [] if "=" in k),
    ]
    medians = {
        model.spell(key): float(prior.quantile(0.5))
        for key, prior in (priors or {}).items()
        if key != "p"
    }
    values = medians | read_values(model, "--param", given)
    try:
        model.form(values)
    except InputError as error:
        raise InputError(f"{error} Add --lam VALUE, or --param NAME=VALUE.") from None
    return model(**values)


def read_values(model: type[Model], option: str, given: Iterable[str] | None) -> dict[str, float]:
    """Numbers by parameter."""
    values: dict[str, float] = {}
    for word, text in pairs(option, given):
        if (name := model.spell(word)) in values:
            raise InputError(f"{name} is given twice. Keep one of the two.")
        values[name] = read_number(f"{option} {name}", text)
    return values


def read_priors(given: list[str] | None) -> dict[str, Prior]:
    """Priors by parameter."""
    return {name: parse_prior(text) for name, text in pairs("--prior", given)}


def names(known: list[str] | None) -> list[str]:
    """The names in NAME or NAME=VALUE."""
    return [item.partition("=")[0] for item in known or []]


def pairs(option: str, given: Iterable[str] | None) -> Iterable[tuple[str, str]]:
    """Each NAME=VALUE, split."""
    for item in given or []:
        name, equals, text = item.partition("=")
        if not equals:
            raise InputError(f"{option} is {item!r}. Write it as NAME=VALUE, such as lam=2.")
        yield name.strip(), text


def read_numbers(option: str, text: str) -> list[float]:
    """Numbers between commas."""
    return [read_number(option, item) for item in text.split(",")]


def read_number(option: str, text: str) -> float:
    """One number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} has {text!r}, which is no number. Write it like 0.4.") from None
