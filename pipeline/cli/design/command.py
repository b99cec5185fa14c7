"""The command that says when to count."""

import logging
from dataclasses import dataclass
from typing import Annotated

from engine import Design, InputError
from engine.design.diagnostics.sample_size import fewest_visits
from engine.design.optimal import design_for
from engine.design.spec import DesignSpec
from engine.options import Topic, select
from pipeline.cli.design import rows
from pipeline.cli.design.plan import Plan, PlanOptions
from pipeline.cli.flags import Flags
from pipeline.cli.help import described, switch
from pipeline.cli.output import Json, interruptibly, print_json, print_rows
from pipeline.cli.population import Population
from pipeline.cli.values import Clock

logger = logging.getLogger(__name__)

_DATES = "Dates"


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
    flags: Annotated[Flags[DesignSpec], select(DesignSpec, without=("n", "t_max"))],
    options: PlanOptions,
    as_json: Json = False,
) -> None:
    """When to count: the best times, their windows, and the precision to expect.

    Examples:
        popdesign design --lam 2 --p 0.9 --n 3 --t-max 1 --replicates 10
        popdesign design --lam 0.1 --x0 5 --n 4 --t-max 30 --whole-days --start-date 2027-03-01
        popdesign design --n 3 --p 0.8 --criterion ElogD --prior 'lam=uniform(1, 3)'
        popdesign design --model linear --lam 1 --param mu=0.5 --x0 5 --n 2 --interest growth-rate
    """
    clock = Clock.read(timing.start_date, timing.time_unit, timing.whole_days)
    spec, seeks_n = _read(population, timing, flags, clock), timing.n is None
    best = interruptibly(lambda: _with_fewest(spec, options) if seeks_n else design_for(spec))
    plan = interruptibly(lambda: Plan.of(best, options, clock))
    plan.save()
    if as_json:
        print_json(plan.as_data())
    else:
        print_rows(rows.as_rows(plan, is_fewest=seeks_n))
    for caution in plan.cautions:
        logger.warning("%s", caution)
    if clock.unit and timing.t_max is None and not spec.allowed:
        logger.warning("the study ends after one %s. Give its end as --t-max.", clock.unit[:-1])


def _read(
    population: Population, timing: Timing, flags: Flags[DesignSpec], clock: Clock
) -> DesignSpec:
    step = flags.given["step"]
    if timing.whole_days and step is not None:
        raise InputError(f"--whole-days is a step of its own, but --step is {step:g}. Keep one.")
    allowed, fixed = (clock.times(f"--{key}", flags.given[key]) for key in ("allowed", "fixed"))
    end = max([*allowed, *(fixed or [])]) if allowed else DesignSpec.t_max
    return flags.read(
        population.build(flags),
        clock,
        n=DesignSpec.n if timing.n is None else timing.n,
        t_max=end if timing.t_max is None else clock.time("--t-max", timing.t_max),
        step=clock.day if timing.whole_days else step,
        compare=clock.times("--compare", flags.given["compare"] or None),
    )


def _with_fewest(spec: DesignSpec, options: PlanOptions) -> Design:
    if options.target is None:
        raise InputError("--n is missing. Give the number of counts, or a --target to find it.")
    optimum = fewest_visits(spec, options.target, options.replicates or 1, options.target_of)
    return Design.of(optimum, spec.compare)
