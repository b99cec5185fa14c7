"""The flags that make the specification of a fit."""

from dataclasses import dataclass, replace
from typing import Annotated

from engine import InputError, Model, PureBirth
from engine.errors import spelling
from engine.inference.spec import FitSpec
from engine.models import MODELS
from engine.options import Topic, select, spell_parameter
from pipeline.cli.flags import Flags
from pipeline.cli.help import described
from pipeline.cli.population import find_model

_BY_PARAMETER = ("known", "bounds", "start")

FirstCountFlag = Annotated[
    str | None,
    described(
        Topic.COUNTS,
        "Whether the first count is the true size, or one like the others.  [default: exact for "
        "binomial counts]",
        "exact|seen",
    ),
]


def is_first_exact(flag: str | None) -> bool | None:
    """Read --first-count."""
    return spelling(flag, ("exact", "seen"), "--first-count") == "exact" if flag else None


@dataclass(frozen=True)
class FitFlags:
    """One model or several, and how to fit them."""

    flags: Annotated[Flags[FitSpec], select(FitSpec, without=("first_exact",))]
    model: Annotated[
        list[str] | None,
        described(
            Topic.POPULATION,
            f"One of {', '.join(MODELS)}; or a .py file. Repeat the flag to compare models by "
            f"AIC.  [default: {PureBirth.name}]",
            "NAME",
        ),
    ] = None
    first_count: FirstCountFlag = None

    def read(self) -> dict[str, FitSpec]:
        """A specification for each model. A value is given to every model that has its name."""
        found = map(find_model, self.model or [PureBirth.name])
        models, first = {model.name: model for model in found}, is_first_exact(self.first_count)
        specs = {}
        for name, model in models.items():
            given = dict(self.flags.given)
            for key in _BY_PARAMETER:
                given[key] = [
                    item
                    for item in given[key] or ()
                    if _has(model, item) or not any(_has(other, item) for other in models.values())
                ]
            specs[name] = replace(self.flags, given=given).read(model, first_exact=first)
        return specs


def _has(model: type[Model], item: str) -> bool:
    try:
        return bool(spell_parameter(model, item.partition("=")[0]))
    except InputError:
        return False
