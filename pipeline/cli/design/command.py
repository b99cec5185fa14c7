"""The command that says when to count."""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from popdesign.engine.cautions import warn_of
from popdesign.engine.dates import SECONDS_IN, Calendar
from popdesign.engine.design.diagnostics.sample_size import fewest_visits
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.result import Design
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit, fit_for
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.observation import DISPERSION
from popdesign.engine.options import NOISE, Topic, select, spell_parameter
from popdesign.engine.sequential.next_design import next_spec
from popdesign.pipeline.cli.design import rows
from popdesign.pipeline.cli.design.plan import Plan, PlanOptions
from popdesign.pipeline.cli.fit.options import FirstCountFlag, is_first_exact
from popdesign.pipeline.cli.fit.sheet import with_sheet
from popdesign.pipeline.cli.fit.source import Reading
from popdesign.pipeline.cli.flags import Flags
from popdesign.pipeline.cli.help import described, switch
from popdesign.pipeline.cli.output import Json, interruptibly, print_json, print_rows
from popdesign.pipeline.cli.population import Population, find_model
from popdesign.pipeline.cli.values import Clock, read_priors, read_values

if TYPE_CHECKING:
    from popdesign.pipeline.counts.reading import Counts

_EARLIER = "Earlier counts"
# The options of a design that describe its counts, and so also those that were made.
_SHARED = ("p", "estimate_p", "estimate", "initial", "observation", "seed", "formula")
logger = logging.getLogger(__name__)

_DATES = "Dates"
# A pilot study gives x0 another default, so the command must know whether it was given.
_OPTIONS = tuple(
    o._replace(default=None, help=f"{o.help}  [default: 1, or as in the --pilot]")
    if o.name == "x0"
    else o
    for o in select(DesignSpec, without=("n", "t_max", "coefficients", "populations"))
)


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
    noise: Annotated[
        list[str] | None, described(_EARLIER, "The noise that is fitted, as for fit.", "NAME")
    ] = None

    def __post_init__(self) -> None:
        if self.after and self.pilot:
            raise InputError("--after is for the same populations, --pilot for new ones. Keep one.")
        if self.after and self.reading.destructive:
            raise InputError(
                "populations that were destroyed cannot be visited again. Use --pilot."
            )
        own = {"robust": self.robust, "worksheet": self.worksheet, "first_count": self.first_count}
        own["noise"] = bool(self.noise)
        if not self.file and (given := [k for k, v in (own | vars(self.reading)).items() if v]):
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} is for earlier counts. Give them as --after or --pilot.")

    @property
    def file(self) -> str | None:
        """The file, if there is one."""
        return self.after or self.pilot

    def fit(self, counts: "Counts", population: Population, flags: Flags[DesignSpec]) -> Fit:
        """Values are for known parameters alone, since the fit gives the others."""
        own = {"model": population.model, "first_count": self.first_count}
        given = with_sheet({**flags.given, **own}, counts.fit_options, self.context)
        model = find_model(given["model"])
        items = [] if population.lam is None else [f"lam={population.lam!r}"]
        marked = given["known"] or []
        items += [*(population.param or []), *(x for x in marked if "=" in x)]
        known = read_values(lambda word: spell_parameter(model, word), "--known", items)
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
        options: dict[str, Any] = {name: given[name] for name in _SHARED} | {"noise": self.noise}
        known |= {name: given[name] for name in NOISE if given[name] != getattr(DesignSpec, name)}
        spec = FitSpec(model=model, first_exact=is_first_exact(given["first_count"]), **options)
        if given["dispersion"] is not None and DISPERSION.name not in spec.estimate:
            known[DISPERSION.name] = given["dispersion"]
        return fit_for(replace(spec, known=known), counts)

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


@dataclass(frozen=True)
class Timing:
    """The flags that this command reads for itself, because they may be left out or hold dates."""

    n: Annotated[
        int | None, described(Topic.COUNTS, "The number of counts. Without it, --target finds it.")
    ] = None
    t_max: Annotated[
        str | None,
        described(
            Topic.COUNTS, "The end of the study.  [default: 1, or the last --allowed]", "TIME"
        ),
    ] = None
    whole_days: Annotated[
        bool, switch("--whole-days", Topic.CONSTRAINTS, "Count on whole days only.")
    ] = False
    start_date: Annotated[
        str | None,
        described(_DATES, "Time 0, such as 2027-03-01. Times may then be dates.", "DATE"),
    ] = None
    time_unit: Annotated[
        str | None,
        described(
            _DATES,
            "The unit of times and rates: minutes, hours, days, weeks, months or years.  "
            "[default for dates: days]",
            "UNIT",
            "--time-unit",
            "--unit",
        ),
    ] = None


def design(
    population: Population,
    timing: Timing,
    flags: Annotated[Flags[DesignSpec], _OPTIONS],
    options: PlanOptions,
    earlier: Earlier,
    as_json: Json = False,
) -> None:
    """When to count: the best times, their windows, and the precision to expect.

    Examples:
        popdesign design --lam 2 --p 0.9 --n 3 --t-max 1 --replicates 10
        popdesign design --lam 0.1 --x0 5 --n 4 --t-max 30 --whole-days --start-date 2027-03-01
        popdesign design --n 3 --p 0.8 --criterion ElogD --prior 'lam=uniform(1, 3)'
        popdesign design --model linear --lam 1 --param mu=0.5 --x0 5 --n 2 --interest growth-rate
        popdesign design --after black-robin --model linear --n 3 --t-max 10
    """
    result, seeks_n = None, timing.n is None
    if earlier.file:
        counts = earlier.reading.read(earlier.file, earlier.worksheet, timing.time_unit)
        result = interruptibly(lambda: earlier.fit(counts, population, flags))
        clock = earlier.clock(counts, result, timing.start_date, timing.whole_days)
        given = flags.arguments(result.model, clock, known=None, **_times(timing, flags, clock))
        new = (options.replicates or 1) if earlier.pilot else None
        spec = interruptibly(lambda: next_spec(result, new, given.get("x0"), earlier.robust, given))
    else:
        clock = Clock.read(timing.start_date, timing.time_unit, timing.whole_days)
        more = _times(timing, flags, clock) | _medians(flags)
        spec = population.read(flags, clock, populations=options.replicates or 1, **more)
    best = interruptibly(lambda: _with_fewest(spec, options) if seeks_n else _with_n(spec, options))
    warn_of(best.accuracy_cautions)
    plan = interruptibly(lambda: Plan(best, options, clock, result))
    plan.save()
    if as_json:
        print_json(plan.as_data())
    else:
        print_rows(rows.as_rows(plan, is_fewest=seeks_n))
    for caution in plan.cautions:
        logger.warning("%s", caution)


def _times(timing: Timing, flags: Flags[DesignSpec], clock: Clock) -> dict[str, Any]:
    step = flags.given["step"]
    if timing.whole_days and step is not None:
        raise InputError(f"--whole-days is a step of its own, but --step is {step:g}. Keep one.")
    allowed, fixed = (clock.times(f"--{key}", flags.given[key]) for key in ("allowed", "fixed"))
    if clock.unit and timing.t_max is None and not allowed:
        raise InputError(
            f"times are in {clock.unit}, but the study has no end. Give it as --t-max, such as "
            "--t-max 30."
        )
    end = max([*allowed, *(fixed or [])]) if allowed else DesignSpec.t_max
    return {
        "n": DesignSpec.n if timing.n is None else timing.n,
        "t_max": end if timing.t_max is None else clock.time("--t-max", timing.t_max),
        "step": clock.day if timing.whole_days else step,
        "compare": clock.times("--compare", flags.given["compare"] or None),
    }


def _medians(flags: Flags[DesignSpec]) -> dict[str, float]:
    """The mean of a Poisson start, or a dispersion, needs no value beside its prior."""
    priors = {name.lower(): prior for name, prior in read_priors(flags.given["priors"]).items()}
    kinds = {"x0": "initial", "dispersion": "observation"}
    return {
        name: float(priors[name].quantile(0.5))
        for name, kind in kinds.items()
        if name in priors
        and flags.given[name] is None
        and flags.given[kind] != getattr(DesignSpec, kind)
    }


def _with_n(spec: DesignSpec, options: PlanOptions) -> Design:
    """Beside a pilot or with noise, the best times depend on the replicates that a target needs."""
    found, earlier = design_for(spec), spec.earlier
    is_open = options.target and not (options.replicates or spec.is_continued)
    if options.target and is_open and (earlier or spec.noise):
        fewest = found.fewest_replicates(options.target, options.target_of)
        earlier = earlier and replace(earlier, replicates=fewest)
        return design_for(replace(spec, earlier=earlier, populations=fewest))
    return found


def _with_fewest(spec: DesignSpec, options: PlanOptions) -> Design:
    if options.target is None:
        raise InputError("--n is missing. Give the number of counts, or a --target to find it.")
    optimum = fewest_visits(spec, options.target, options.replicates or 1, options.target_of)
    return Design.of(optimum, spec.compare)
