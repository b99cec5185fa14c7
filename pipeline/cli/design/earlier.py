"""The flags that base a design on earlier counts."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import typer

from engine import Calendar, Fit, InputError
from engine.dates import SECONDS_IN
from engine.design.spec import DesignSpec
from engine.inference.fitting import fit_for
from engine.inference.spec import FitSpec
from engine.observation import DISPERSION
from engine.options import spell_parameter
from pipeline.cli.fit.options import FirstCountFlag, is_first_exact
from pipeline.cli.fit.sheet import with_sheet
from pipeline.cli.fit.source import Reading
from pipeline.cli.flags import Flags
from pipeline.cli.help import described, switch
from pipeline.cli.population import Population, find_model
from pipeline.cli.values import Clock, read_values

if TYPE_CHECKING:
    from pipeline.counts.reading import Counts

_EARLIER = "Earlier counts"
# The options of a design that describe its counts, and so also those that were made.
_SHARED = ("p", "estimate_p", "estimate", "initial", "observation", "seed")


@dataclass(frozen=True)
class Earlier:
    """A file of counts to fit first, whose estimates replace the guesses."""

    context: typer.Context
    reading: Reading
    after: Annotated[
        str | None,
        described(
            _EARLIER,
            "Fit these counts, and plan further visits to the same populations. Times then run "
            "from the last count.",
            "FILE",
        ),
    ] = None
    pilot: Annotated[
        str | None, described(_EARLIER, "Fit these counts, and plan for new populations.", "FILE")
    ] = None
    robust: Annotated[
        bool, switch("--robust", _EARLIER, "Allow for the uncertainty of that fit.")
    ] = False
    worksheet: Annotated[str | None, described(_EARLIER, "The sheet of a workbook.", "NAME")] = None
    first_count: FirstCountFlag = None

    def __post_init__(self) -> None:
        if self.after and self.pilot:
            raise InputError("--after is for the same populations, --pilot for new ones. Keep one.")
        if self.after and self.reading.destructive:
            raise InputError(
                "populations that were destroyed cannot be visited again. Use --pilot."
            )
        own = {"robust": self.robust, "worksheet": self.worksheet, "first_count": self.first_count}
        if not self.file and (given := [k for k, v in (own | vars(self.reading)).items() if v]):
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} is for earlier counts. Give them as --after or --pilot.")

    @property
    def file(self) -> str | None:
        """The file, if there is one."""
        return self.after or self.pilot

    def read(self, time_unit: str | None) -> "Counts":
        """The counts."""
        return self.reading.read(str(self.file), self.worksheet, time_unit)

    def fit(self, counts: "Counts", population: Population, flags: Flags[DesignSpec]) -> Fit:
        """Values are for known parameters alone, since the fit gives the others."""
        own = {"model": population.model, "first_count": self.first_count}
        given = with_sheet({**flags.given, **own}, counts.fit_options, self.context)
        model = find_model(given["model"])
        items = [
            *([] if population.lam is None else [f"lam={population.lam!r}"]),
            *(population.param or []),
        ]
        marked = given["known"] or []
        known = read_values(
            lambda word: spell_parameter(model, word),
            "--known",
            items + [x for x in marked if "=" in x],
        )
        names = {spell_parameter(model, item.partition("=")[0]) for item in marked}
        if lacking := names - known.keys():
            raise InputError(
                f"{min(lacking)} is known, but has no value. Write {min(lacking)}=VALUE."
            )
        if guessed := known.keys() - names - {"ceiling"}:
            name = min(guessed)
            raise InputError(
                f"{name} is given a guess, but it is to be estimated from {self.file}. Leave it "
                f"out, or write --known {name}={known[name]:g}."
            )
        options = {name: given[name] for name in _SHARED}
        spec = FitSpec(model=model, first_exact=is_first_exact(given["first_count"]), **options)
        if given["dispersion"] is not None and DISPERSION.name not in spec.estimate:
            known[DISPERSION.name] = given["dispersion"]
        spec = replace(spec, known=known)
        return fit_for(spec, counts)

    def clock(
        self, counts: "Counts", result: Fit, start_date: str | None, needs_unit: bool
    ) -> Clock:
        """The unit is that of the counts. After dated counts, time 0 is the date of the last."""
        unit = counts.time_unit if counts.time_unit in SECONDS_IN else None
        if not (self.after and counts.origin):
            return Clock.read(start_date, unit, needs_unit)
        if start_date:
            raise InputError(
                "with --after, time 0 is the last count's date. Leave out --start-date."
            )
        last = max(one.times[-1] for one in result.data)
        start = Calendar(counts.origin, str(unit)).dates([last])[0]
        return Clock(Calendar(start, str(unit)), unit)
