"""The plan of the design command, as rows for people."""

import math
import shlex

from engine import Design
from engine.design.criteria import CRITERIA
from engine.design.diagnostics.precision import Gain
from engine.information.spec import in_words
from engine.models import PureBirth
from engine.models.growth import GROWTH_RATE
from engine.models.logistic import Linear, Logistic
from pipeline.cli.design.plan import Plan
from pipeline.cli.fit.rows import number_of_counts
from pipeline.cli.information import error_text, information_rows, listed
from pipeline.cli.output import Rows, aligned
from pipeline.wording import counted, duration

_OTHERS = {"equal": "equal spacing", "compared": "compared"}
# Choices of policy: a relative error that is only a rough guide, and an efficiency worth a remark.
_ROUGH_ABOVE, _BETTER_ABOVE = 0.3, 1.01


def as_rows(plan: Plan, is_fewest: bool) -> Rows:
    """The plan as rows. `is_fewest` says that the number of visits was found from the target."""
    design, unit = plan.design, plan.clock.unit
    since = " after the last count" if design.request.is_continued else ""
    return [
        ("times", listed(design.times) + (f" {unit}" if unit else "") + since),
        *_earlier_rows(plan),
        *_interest_rows(design),
        *_visit_rows(plan),
        *_precision_rows(plan),
        *_target_rows(plan, is_fewest),
        *_gain_rows(plan),
        *_guess_rows(plan),
        *_method_rows(design),
        *_closing_rows(plan),
    ]


def _earlier_rows(plan: Plan) -> Rows:
    if (fit := plan.fit) is None:
        return []
    counts = counted(number_of_counts(fit), "count")
    text = f"{counts} of {counted(len(fit.data), 'population')}; the standard errors include them"
    return [("counted so far", text)]


def _interest_rows(design: Design) -> Rows:
    if not (interest := design.request.interest):
        return []
    these = "this" if len(interest) == 1 else "these"
    return [("interest", f"{in_words(interest)}: the times and efficiencies are for {these} alone")]


def _visit_rows(plan: Plan) -> Rows:
    visits = plan.visits
    columns = [["date" if plan.clock.calendar else "time", *(visit.when for visit in visits)]]
    if plan.windows is not None:
        fixed = plan.design.request.constraints.fixed
        spans = (
            f"{low} to {high}" if low != high else "fixed" if time in fixed else "no leeway"
            for time, (_, low, high) in zip(plan.design.times, visits, strict=True)
        )
        columns.append([f"window for {100 * plan.options.efficiency:g}% efficiency", *spans])
    if plan.missed_visits is not None:
        columns.append(["efficiency if missed", *map(_percent, plan.missed_visits)])
    return aligned(["visit", *(f"  {i}" for i in range(1, len(visits) + 1))], columns)


def _precision_rows(plan: Plan) -> Rows:
    precision, model = plan.precision, plan.design.request.model
    names = list(precision.values)
    meaning = "lam - mu" if isinstance(model, Linear) else "births less deaths per head, when few"
    meanings = {GROWTH_RATE: meaning}
    if isinstance(model, PureBirth) or (isinstance(model, Logistic) and "alpha" in names):
        names = [name for name in names if name != GROWTH_RATE]
        meanings = dict.fromkeys(("lam", "alpha"), "also the growth rate")
    errors = {name: precision.relative_errors[name] for name in names}
    absolute = {name: precision.standard_errors[name] for name in names}
    now = plan.errors_so_far
    is_rough = any(_ROUGH_ABOVE < error < math.inf for error in errors.values())
    remark = f"(only a rough guide above {_ROUGH_ABOVE:.0%})" if is_rough else ""
    columns = [
        ["fitted" if plan.fit else "guess", *(f"{precision.values[name]:.4g}" for name in names)],
        *([["error so far", *(error_text(now[name], 3) for name in names)]] if plan.fit else []),
        ["standard error", *(error_text(x, 3) for x in absolute.values())],
        [
            "relative",
            *("" if math.isinf(absolute[name]) else _error(errors[name]) for name in names),
        ],
        [remark, *(meanings.get(name, "") for name in names)],
    ]
    labels = (f"  {name.replace(GROWTH_RATE, 'growth rate')}" for name in names)
    title = (
        "after these visits"
        if plan.design.request.is_continued
        else counted(precision.replicates, "replicate")
    )
    return aligned([title, *labels], columns)


def _target_rows(plan: Plan, is_fewest: bool) -> Rows:
    options, fewest = plan.options, plan.fewest_replicates
    if options.target is None:
        return []
    name, error = plan.precision.worst(options.target_of)
    aims = [name] if options.target_of else plan.precision.interest
    goal = f"{100 * options.target:g}% for {in_words(aims) if aims else 'every unknown'}"
    visits, replicates = counted(len(plan.design.times), "visit"), plan.precision.replicates
    if fewest is None:
        outcome = "is reached" if error <= options.target else "is not reached"
        return [("target", f"{goal} {f'needs {visits}' if is_fewest else outcome}")]
    if is_fewest:
        return [("target", f"{goal} needs {visits}, with {counted(replicates, 'replicate')}")]
    shortfall = "; it is not reached" if fewest > replicates else ""
    return [("target", f"{goal} needs {counted(fewest, 'replicate')}, with {visits}{shortfall}")]


def _gain_rows(plan: Plan) -> Rows:
    replicates, rows = plan.precision.replicates, []
    constraints = plan.design.request.constraints
    is_constrained = constraints.is_discrete or bool(constraints.fixed)
    for name, gain in plan.design.gains(replicates).items():
        label = "most even allowed" if name == "equal" and is_constrained else _OTHERS[name]
        text = f"{gain.efficiency:.2%} as efficient"
        # With earlier counts, the information is not in proportion to the replicates.
        text += f": {_consequence(gain, replicates)}" if gain.negligible or not plan.fit else ""
        rows.append((label, text))
    return rows


def _consequence(gain: Gain, replicates: int) -> str:
    """A fraction of the only replicate would mean nothing, so that is given as a share."""
    saved, is_better = gain.replicates_saved, gain.efficiency > _BETTER_ABOVE
    if gain.negligible and not is_better:
        return "the gain is negligible"
    if gain.efficiency < 1e-4:
        return "it tells next to nothing"
    if replicates == 1:
        needs = f"{abs(saved):,.0%} {'fewer' if is_better else 'more'} replicates"
    else:
        needs = f"{replicates + saved:,.1f} replicates"
        needs += "" if is_better else f"; you save {saved:,.1f}"
    return f"yours is better, and needs {needs}" if is_better else f"it needs {needs}"


def _guess_rows(plan: Plan) -> Rows:
    if not plan.wrong_guesses:
        return []
    lower, higher = plan.wrong_guesses[::2], plan.wrong_guesses[1::2]
    factor = plan.options.wrong_by
    columns = [
        [f"efficiency if it is guess / {factor:g}", *(_percent(g.efficiency) for g in lower)],
        [f"guess * {factor:g}", *(_percent(g.efficiency) for g in higher)],
    ]
    return aligned(["wrong guess", *(f"  {guess.parameter}" for guess in lower)], columns)


def _method_rows(design: Design) -> Rows:
    rows, interest = information_rows(design), design.request.interest
    if not math.isclose(design.value, design.matrix[0, 0], rel_tol=1e-14) or (
        interest and design.matrix.size > 1
    ):
        meaning = CRITERIA[design.criterion].meaning_for(interest)
        rows.insert(0, (f"criterion {design.criterion}", f"{design.value:.8g} ({meaning})"))
    return [*rows, ("search", _search_row(design))]


def _search_row(design: Design) -> str:
    if not design.exhaustive:
        return "not exhaustive: these are the best times that were found"
    constraints = design.request.constraints
    if constraints.is_discrete or constraints.fixed:
        return "exhaustive: every allowed schedule was tried"
    return "exhaustive: every pattern of repeated times is covered"


def _closing_rows(plan: Plan) -> Rows:
    options, rows = plan.options, []
    if plan.left_out:
        parts = ", ".join(plan.left_out).replace("_", " ")
        wait = duration(sum(plan.left_out.values()))
        rows.append(("left out", f"{parts}; add --full, and wait roughly {wait}"))
    if options.plot:
        rows.append(("plot", str(options.plot)))
    if options.sheet:
        from pipeline.counts.field_sheet import fit_options

        command = f"popdesign fit {shlex.quote(str(options.sheet))} {fit_options(plan.design)}"
        rows.append(("sheet", f"fill it in, then: {command}"))
    return rows


def _percent(efficiency: float) -> str:
    if math.isnan(efficiency):
        return "not known"
    return f"{efficiency:.0%}" if efficiency == 0 or efficiency >= 0.01 else "under 1%"


def _error(relative: float) -> str:
    if math.isinf(relative):
        return "none"
    if relative > 10:
        return "over 1,000%"
    return f"{100 * relative:.2g}%" if relative < 0.1 else f"{relative:,.0%}"
