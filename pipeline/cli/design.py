"""The command that says when to count."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from engine import Design, InputError
from engine.design.constraints import Constraints
from engine.design.criteria import CRITERIA
from engine.design.diagnostics.sample_size import fewest_visits
from engine.design.optimal import checked_rival, design_for
from engine.design.spec import Request
from engine.quantities import DEFAULT_RTOL
from pipeline.cli import design_output
from pipeline.cli.design_answer import Answer, Questions
from pipeline.cli.options import (
    X0,
    Clock,
    EstimateP,
    Known,
    Lam,
    Method,
    ModelName,
    P,
    Params,
    Priors,
    Rtol,
    Seed,
    build_model,
    names,
    read_priors,
    text_option,
)
from pipeline.cli.output import Json, interruptibly, print_json, print_rows

logger = logging.getLogger(__name__)

_TIMES = "T1,T2,..."


def design(
    n: Annotated[
        int | None, Option("--n", help="Number of counts. Leave it out to have --target find it.")
    ] = None,
    model: ModelName = "pure-birth",
    lam: Lam = None,
    param: Params = None,
    known: Known = None,
    p: P = 1.0,
    estimate_p: EstimateP = False,
    t_max: Annotated[
        str | None, text_option("TIME", "End of the study.  [default: 1, or the last --allowed]")
    ] = None,
    x0: X0 = 1,
    replicates: Annotated[
        int | None, Option(help="Number of populations.  [default: 1, or as --target needs]")
    ] = None,
    target: Annotated[
        float | None, Option(help="Relative standard error to reach, such as 0.1.")
    ] = None,
    target_of: Annotated[
        str | None, text_option("NAME", "One unknown, or growth-rate.  [default: every unknown]")
    ] = None,
    compare: Annotated[str | None, text_option(_TIMES, "Your own schedule, of any length.")] = None,
    step: Annotated[float | None, Option(help="Count only at multiples of this time.")] = None,
    whole_days: Annotated[bool, Option("--whole-days", help="A step of one day.")] = False,
    allowed: Annotated[str | None, text_option(_TIMES, "Count only at these times.")] = None,
    fixed: Annotated[str | None, text_option(_TIMES, "Visits, among the n, already set.")] = None,
    no_repeats: Annotated[bool, Option("--no-repeats", help="No two counts at one time.")] = False,
    min_gap: Annotated[
        float | None, Option(help="Least time between counts, and before the first.")
    ] = None,
    start_date: Annotated[
        str | None, text_option("DATE", "Time 0, such as 2027-03-01. Times may then be dates.")
    ] = None,
    time_unit: Annotated[
        str | None,
        Option(
            "--time-unit",
            "--unit",
            metavar="UNIT",
            help="Of times and rates: minutes, hours, days, weeks, months or years.  "
            "[default for dates: days]",
        ),
    ] = None,
    efficiency: Annotated[float, Option(help="What any choice in the windows keeps.")] = 0.95,
    wrong_by: Annotated[float, Option(help="Factor by which a guess may be wrong.")] = 2.0,
    full: Annotated[bool, Option("--full", help="Leave nothing out, however slow.")] = False,
    sheet: Annotated[Path | None, text_option("FILE", "Write a CSV sheet to fill in.")] = None,
    plot: Annotated[Path | None, text_option("FILE", "Draw the plan: PNG, PDF or SVG.")] = None,
    criterion: Annotated[str, text_option("NAME", f"One of {', '.join(CRITERIA)}.")] = "D",
    prior: Priors = None,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "auto",
    optimizer: Annotated[str, text_option("NAME", "gradient or cross-entropy.")] = "gradient",
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """When to count: the best times, their windows, and the precision to expect."""
    priors, clock = read_priors(prior), Clock.read(start_date, time_unit, whole_days)
    questions = Questions(replicates, target, target_of, efficiency, wrong_by, full, sheet, plot)
    if whole_days and step is not None:
        raise InputError(f"--whole-days is a step of its own, but --step is {step:g}. Keep one.")
    open_times = clock.times("--allowed", allowed)
    constraints = Constraints.checked(
        clock.day if whole_days else step, open_times, clock.times("--fixed", fixed), not no_repeats
    )
    end = max(open_times or [1.0]) if t_max is None else clock.time("--t-max", t_max)
    if t_max is None and open_times:
        end = max([end, *constraints.fixed])
    request = Request(
        build_model(model, lam, param, known, priors), 1 if n is None else n, end, p=p, x0=x0,
        known=tuple(names(known)), estimate_p=estimate_p, rtol=rtol, method=method,
        criterion=criterion, priors=priors, min_gap=min_gap, optimizer=optimizer, seed=seed,
        constraints=constraints,
    )  # fmt: skip
    rival = clock.times("--compare", compare or None)
    best = interruptibly(
        lambda: _with_fewest(request, questions, rival) if n is None else design_for(request, rival)
    )
    answer = interruptibly(lambda: Answer.of(best, questions, clock))
    answer.save()
    if as_json:
        print_json(answer.as_data())
    else:
        print_rows(design_output.as_rows(answer, is_fewest=n is None))
    for caution in answer.cautions:
        logger.warning("%s", caution)
    if clock.unit and t_max is None and not open_times:
        logger.warning("the study ends after one %s. Give its end as --t-max.", clock.unit[:-1])


def _with_fewest(request: Request, questions: Questions, rival: list[float] | None) -> Design:
    if questions.target is None:
        raise InputError("--n is missing. Give the number of counts, or a --target to find it.")
    compared = None if rival is None else checked_rival(rival, request.t_max)
    optimum = fewest_visits(
        request, questions.target, questions.replicates or 1, questions.target_of
    )
    return Design.of(optimum, compared)
