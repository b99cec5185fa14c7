"""The plan of the design command, as rows for people."""

import math
import shlex

from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.diagnostics.precision import Gain
from popdesign.engine.design.result import Design
from popdesign.engine.information.spec import in_words
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.engine.study.noise import SYNCHRONY
from popdesign.pipeline.cli.design.plan import Plan
from popdesign.pipeline.cli.fit.rows import number_of_counts
from popdesign.pipeline.cli.information import error_text, information_rows, listed
from popdesign.pipeline.cli.output import Rows, aligned
from popdesign.pipeline.wording import counted, duration

_OTHERS = {"equal": "equal spacing", "compared": "compared"}
_ROUGH_ABOVE = 0.3  # a larger relative error is only a rough guide
_BETTER_ABOVE = 1.01  # an efficiency that is worth a remark


def as_rows(plan: Plan, is_fewest: bool) -> Rows:
    """The plan as rows. `is_fewest` says that the number of visits was found from the target."""
    return [
        *_opening_rows(plan),
        *_visit_rows(plan),
        *_precision_rows(plan),
        *_target_rows(plan, is_fewest),
        ("noise", _noise(plan)),
        *_gain_rows(plan),
        *_guess_rows(plan),
        *_method_rows(plan.design),
        *_closing_rows(plan),
    ]


def _opening_rows(plan: Plan) -> Rows:
    design, unit, fit = plan.design, plan.clock.unit, plan.fit
    since = " after the last count" if design.request.is_continued else ""
    rows = [("times", listed(design.times) + (f" {unit}" if unit else "") + since)]
    if fit is not None:
        counts, series = number_of_counts(fit), len(fit.data)
        text = f"{counted(counts, 'count')} of {counted(series, 'population')}"
        rows.append(("counted so far", f"{text}; the standard errors include them"))
    if interest := design.request.interest:
        scope = f"the times and efficiencies are for {'these' if interest[1:] else 'this'} alone"
        rows.append(("interest", f"{in_words(interest)}: {scope}"))
    return rows


def _visit_rows(plan: Plan) -> Rows:
    visits = plan.visits
    columns = [["date" if plan.clock.calendar else "time", *(visit.when for visit in visits)]]
    if plan.windows is not None:
        fixed = plan.design.request.fixed
        spans = (
            f"{low} to {high}" if low != high else "fixed" if time in fixed else "no leeway"
            for time, (_, low, high) in zip(plan.design.times, visits, strict=True)
        )
        columns.append([f"window for {100 * plan.options.efficiency:g}% efficiency", *spans])
    if plan.missed_visits is not None:
        columns.append(["efficiency if missed", *map(_percent, plan.missed_visits)])
    return aligned(["visit", *(f"  {i}" for i in range(1, len(visits) + 1))], columns)


def _precision_rows(plan: Plan) -> Rows:
    precision, spec = plan.precision, plan.design.request
    names, model = list(precision.values), spec.model
    is_linear = model.is_branching and model.is_logistic
    meaning = "lam - mu" if is_linear else "births less deaths per head, when few"
    meanings = {GROWTH_RATE: meaning}
    if model.is_pure_birth or (model.is_logistic and "alpha" in names):
        names = [name for name in names if name != GROWTH_RATE]
        meanings = dict.fromkeys(("lam", "alpha"), "also the growth rate")
    absolute = [precision.standard_errors[name] for name in names]
    relative, now = [precision.relative_errors[name] for name in names], plan.errors_so_far
    is_rough = any(_ROUGH_ABOVE < error < math.inf for error in relative)
    remark = f"(only a rough guide above {_ROUGH_ABOVE:.0%})" if is_rough else ""
    columns = [
        ["fitted" if plan.fit else "guess", *(f"{precision.values[name]:.4g}" for name in names)],
        *([["error so far", *(error_text(now[name], 3) for name in names)]] if plan.fit else []),
        ["standard error", *(error_text(x, 3) for x in absolute)],
        ["relative", *map(_relative_error, relative, absolute)],
        [remark, *(meanings.get(name, "") for name in names)],
    ]
    labels = (f"  {name.replace(GROWTH_RATE, 'growth rate')}" for name in names)
    title = counted(precision.replicates, "replicate")
    return aligned(["after these visits" if spec.is_continued else title, *labels], columns)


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


def _noise(plan: Plan) -> str:
    if noise := plan.design.request.noise:
        names = [name for name, x in noise.parameters.items() if x and name != SYNCHRONY.name]
        names[1:1] = [SYNCHRONY.name] * bool(noise.environment)
        listed = ", ".join(f"{name} {noise.parameters[name]:.2g}" for name in names)
        return f"{listed}; the standard errors include it"
    if not (found := plan.under_noise):
        return "none is assumed; see --environment"
    return (
        f"none is assumed; with --environment {found.environment:g}, the error of "
        f"{in_words([found.name])} is {found.factor:,.1f} times as large"
    )


def _gain_rows(plan: Plan) -> Rows:
    replicates, rows = plan.precision.replicates, []
    is_proportional = not (plan.fit or plan.design.request.noise)
    is_constrained = plan.design.request.constraints.is_discrete or plan.design.request.fixed
    for name, gain in plan.design.gains(replicates).items():
        label = "most even allowed" if name == "equal" and is_constrained else _OTHERS[name]
        text = f"{gain.efficiency:.2%} as efficient"
        # With earlier counts or noise, the information is not in proportion to the replicates.
        text += f": {_consequence(gain, replicates)}" if gain.negligible or is_proportional else ""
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
    is_information = math.isclose(design.value, design.matrix[0, 0], rel_tol=1e-14)
    if not is_information or (interest and design.matrix.size > 1):
        meaning = CRITERIA[design.criterion].meaning_for(interest)
        rows.insert(0, (f"criterion {design.criterion}", f"{design.value:.8g} ({meaning})"))
    if not design.exhaustive:
        return [*rows, ("search", "not exhaustive: these are the best times that were found")]
    if design.request.constraints.is_discrete or design.request.fixed:
        return [*rows, ("search", "exhaustive: every allowed schedule was tried")]
    return [*rows, ("search", "exhaustive: every pattern of repeated times is covered")]


def _closing_rows(plan: Plan) -> Rows:
    options, rows = plan.options, []
    if plan.left_out:
        parts = ", ".join(plan.left_out).replace("_", " ")
        wait = duration(sum(plan.left_out.values()))
        rows.append(("left out", f"{parts}; add --full, and wait roughly {wait}"))
    if options.plot:
        rows.append(("plot", str(options.plot)))
    if options.sheet:
        from popdesign.pipeline.counts.field_sheet import fit_options

        command = f"popdesign fit {shlex.quote(str(options.sheet))} {fit_options(plan.design)}"
        rows.append(("sheet", f"fill it in, then: {command}"))
    return rows


def _percent(efficiency: float) -> str:
    if math.isnan(efficiency):
        return "not known"
    return f"{efficiency:.0%}" if efficiency == 0 or efficiency >= 0.01 else "under 1%"


def _relative_error(relative: float, absolute: float) -> str:
    if math.isinf(relative):
        return "" if math.isinf(absolute) else "none"
    if relative > 10:
        return "over 1,000%"
    return f"{100 * relative:.2g}%" if relative < 0.1 else f"{relative:,.0%}"
