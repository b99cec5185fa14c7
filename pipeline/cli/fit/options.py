"""The flags that make the specification of a fit."""

from dataclasses import dataclass, replace
from typing import Annotated

import typer

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import Model
from popdesign.engine.models.logistic import Linear
from popdesign.engine.options import Topic, select, spell_parameter
from popdesign.pipeline.cli.fit.sheet import with_sheet
from popdesign.pipeline.cli.flags import Flags
from popdesign.pipeline.cli.help import described
from popdesign.pipeline.cli.population import find_model

_BY_PARAMETER = ("known", "bounds", "start")

FirstCountFlag = Annotated[
    str | None,
    described(
        Topic.COUNTS,
        "Whether the first count is the true size, or one like the others.  [default: seen, "
        "unless p is 1, the file states the start, or three or more series begin alike]",
        "exact|seen",
    ),
]


def is_first_exact(flag: str | None) -> bool | None:
    """Read --first-count."""
    return spelling(flag, ("exact", "seen"), "--first-count") == "exact" if flag else None


@dataclass(frozen=True)
class FitFlags:
    """One model or several, and how to fit them."""

    context: typer.Context
    flags: Annotated[Flags[FitSpec], select(FitSpec, without=("first_exact",))]
    model: Annotated[
        list[str] | None,
        described(
            Topic.POPULATION,
            f"One of {', '.join(MODELS)}; or a .py file. Repeat the flag to compare models by "
            f"AIC.  [default: {Linear.name}, or a field sheet's]",
            "NAME",
        ),
    ] = None
    first_count: FirstCountFlag = None

    def read(self, note: str | None) -> dict[str, FitSpec]:
        """A specification for each model. A value is given to every model that has its name."""
        own = {"model": self.model, "first_count": self.first_count}
        shared = with_sheet({**self.flags.given, **own}, note, self.context)
        default, first = shared.pop("model"), is_first_exact(shared.pop("first_count"))
        models = {model.name: model for model in map(find_model, self.model or [default])}
        specs = {}
        for name, model in models.items():
            given = dict(shared)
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
