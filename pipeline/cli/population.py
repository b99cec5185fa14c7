"""The flags that give a model and its values."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from popdesign.engine.errors import InputError
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import Model
from popdesign.engine.models.logistic import PureBirth
from popdesign.engine.options import Topic, by_parameter, spell_parameter
from popdesign.pipeline.cli.flags import NO_DATES, Flags, SomeSpec
from popdesign.pipeline.cli.help import described
from popdesign.pipeline.cli.values import Clock, read_priors, read_values

_MODEL_HELP = f"One of {', '.join(MODELS)}; or a .py file."
_DEFAULT_HELP = f"{_MODEL_HELP}  [default: pure-birth, or linear for earlier counts]"


@dataclass(frozen=True)
class Population:
    """A model by name, and the text of its values."""

    model: Annotated[str | None, described(Topic.POPULATION, _DEFAULT_HELP, "NAME")] = None
    lam: Annotated[
        float | None, described(Topic.POPULATION, "The birth rate.", None, "--lam", "--lambda")
    ] = None
    param: Annotated[
        list[str] | None,
        described(
            Topic.POPULATION,
            "Such as mu=0.5 or mu:dose=0.2. Repeat the flag for each.",
            "NAME=VALUE",
        ),
    ] = None

    def read(self, flags: Flags[SomeSpec], clock: Clock = NO_DATES, **more: object) -> SomeSpec:
        """The specification. A coefficient's value is given as a parameter's is."""
        model, given = self.build(flags), [x for x in self._values(flags) if _is_coefficient(x)]
        coefficients = read_values(partial(spell_parameter, type(model)), "--param", given)
        return flags.read(model, clock, coefficients=coefficients, **more)

    def _values(self, flags: Flags[SomeSpec]) -> list[str]:
        return [
            *([] if self.lam is None else [f"lam={self.lam!r}"]),
            *(self.param or []),
            *(item for item in flags.given.get("known") or [] if "=" in item),
        ]

    def build(self, flags: Flags[SomeSpec]) -> Model:
        """A value may also come with --known. A parameter with only a prior takes its median."""
        model = find_model(self.model)
        given = [item for item in self._values(flags) if not _is_coefficient(item)]
        priors = by_parameter(model, read_priors(flags.given.get("priors")))
        own = {quantity.name for quantity in model.quantities + model.other_quantities}
        medians = {
            name: float(prior.quantile(0.5)) for name, prior in priors.items() if name in own
        }
        values = medians | read_values(model.spell, "--param", given)
        try:
            model.form(values)
        except InputError as error:
            raise InputError(f"{error} Add --lam VALUE, or --param NAME=VALUE.") from None
        return model(**values)


def _is_coefficient(item: str) -> bool:
    return ":" in item.partition("=")[0]


def find_model(name: str | None) -> type[Model]:
    """A built-in model, or the one in a file. Without a name it is pure birth."""
    from popdesign.sweeps.models import is_model_file, model_name, read_model

    if name is None:
        return PureBirth
    return read_model(name, Path())[0] if is_model_file(name) else MODELS[model_name(name)]
