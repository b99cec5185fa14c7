"""The named designs of a study, as a sweep file spells them."""

import re
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.models.base import Model
from popdesign.engine.options import options_of, select
from popdesign.sweeps.options import with_options
from popdesign.sweeps.schedules import NAMED_SCHEDULES, Schedule, TimeList, times_of
from popdesign.sweeps.schema import LONGEST_LABEL, Settings, is_label

_MOST_DESIGNS = 24  # which keeps a report legible
_WORDS = ("optimal", "robust", *NAMED_SCHEDULES)

# What a study may say of the search for its designs' times, and each design for itself.
SEARCH_OPTIONS = select(
    DesignSpec,
    without={*options_of(InformationSpec), "n", "t_max", "compare"} - {"method", "interest"},
)


@with_options(SEARCH_OPTIONS, optional=True)
class NamedDesign(Settings):
    """Given `times`, a `schedule`, or else an optimum. What it leaves unsaid is the study's."""

    times: TimeList | None = None
    schedule: Schedule | None = None
    robust: bool = False
    criterion: str | None
    priors: dict[str, str] | None
    interest: tuple[str, ...] | None

    @property
    def is_sought(self) -> bool:
        """Whether its times come from a search."""
        return self.times is None and self.schedule is None

    @property
    def is_robust(self) -> bool:
        """Whether that search is under priors."""
        return self.robust or bool(self.priors) or CRITERIA[self.criterion or "D"].robust

    def given_times(self, model: Model, n: int, t_max: float) -> Floats:
        """The times of a design that is not sought."""
        times = times_of(self.schedule, model, n, t_max) if self.schedule else np.array(self.times)
        if len(times) != n or not 0 < times[-1] <= t_max:
            raise InputError(
                f"it has {len(times)} times, up to {times.max(initial=0):g}. Give n = {n} of "
                f"them, the last after 0 and by t_max = {t_max:g}."
            )
        return times


def _spelt_out(value: object) -> object:
    """A word, a list of fractions of t_max, or a mapping."""
    if isinstance(value, str):
        word = spelling(value, _WORDS, "design")
        return {"optimal": {}, "robust": {"robust": True}}.get(word, {"schedule": word})
    if isinstance(value, dict):
        if value and all(setting is None for setting in value.values()):
            raise InputError(f"{next(iter(value))} has no value. Give it one, or remove it.")
        return {spelling(key, NamedDesign.model_fields, "key"): v for key, v in value.items()}
    return {"schedule": value} if isinstance(value, list) else value


def _of_one_sort(design: NamedDesign) -> NamedDesign:
    said = list(design.model_dump(exclude_defaults=True))
    if len(said) > 1 and not design.is_sought:
        raise InputError(f"both {said[0]} and {said[1]} say when to count. Remove one of them.")
    return design


def _by_name(value: object) -> dict[str, Any]:
    """A design without a definition is the one that its name means."""
    designs: dict[str, Any] = {}
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, dict | str) or re.fullmatch(r"[\d.]+", str(item)):
            raise InputError(f"{item!r} is no design. Give times a name, as in 'mine: [0.5, 1]'.")
        entries = item if isinstance(item, dict) else {spelling(item, _WORDS, "design"): None}
        for name, definition in entries.items():
            if name in designs:
                raise InputError(f"the design {name!r} is given twice. Keep one, or rename one.")
            if not is_label(name):
                raise InputError(
                    f"{name!r} cannot name a design. Use 1 to {LONGEST_LABEL} characters on a line."
                )
            designs[name] = name if definition is None else definition
    if not 0 < len(designs) <= _MOST_DESIGNS:
        raise InputError(f"there are {len(designs)} designs. Give from 1 to {_MOST_DESIGNS}.")
    return designs


Designs = Annotated[
    dict[str, Annotated[NamedDesign, BeforeValidator(_spelt_out), AfterValidator(_of_one_sort)]],
    BeforeValidator(_by_name),
]
USUAL_DESIGNS = {
    name: NamedDesign.model_validate(_spelt_out(name)) for name in ("optimal", "equal")
}
