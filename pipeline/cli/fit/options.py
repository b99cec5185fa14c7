"""The flags that make the specification of a fit."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import typer

from popdesign.engine.errors import InputError, look_up, spelling
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import Model
from popdesign.engine.models.logistic import Linear
from popdesign.engine.observation import COUNT_DISTRIBUTIONS
from popdesign.engine.options import Topic, select, spell_parameter
from popdesign.engine.study.formulas import Formula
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

    @property
    def needs(self) -> dict[str, Any]:
        """What the reader of the counts must know of the fit, before any field sheet is seen."""
        models = [*map(find_model, self.model or [Linear.name])]
        formula = self.flags.given["formula"] or ()
        names = [name for text in formula for name in Formula.parse(text).variables]
        names += [name for model in models for name in FitSpec(model=model).covariates]
        law = look_up(self.flags.given["observation"], COUNT_DISTRIBUTIONS, "observation model")
        return {"covariates": names, "fractional": not law.is_whole}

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
