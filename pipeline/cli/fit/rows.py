"""Fits as rows for people, as data for programs, and as files."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from popdesign.engine.dates import SECONDS_IN
from popdesign.engine.inference.effects import GROWTH, TermTest, responses
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.reading import KNOWN_START
from popdesign.engine.inference.uncertainty.bootstrap import Bootstrap
from popdesign.engine.inference.uncertainty.forecasts import Forecast
from popdesign.engine.inference.uncertainty.posterior import Posterior
from popdesign.engine.inference.uncertainty.regions import Region
from popdesign.engine.observation.series import EFFORT
from popdesign.engine.options import NOISE
from popdesign.pipeline.cli.output import Rows, aligned
from popdesign.pipeline.outputs import check_outputs, saving
from popdesign.pipeline.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popdesign.pipeline.counts.reading import Counts

_FIELDS = ["estimates", "standard_errors", "covariance", "log_likelihood", "aic", "converged"]
_FIELDS += ["capacity", "growth_rate", "notes", "estimator", "transition", "p", "first_exact"]
_FIELDS += ["growth_rate_error", "growth_rate_interval", "lifetime", "residuals"]
_FIELDS += ["noise", "undetermined"]
UNDETERMINED = "not determined"
_RATES = {"lam": "births", "mu": "deaths", "p": "detection", "x0": "the initial size"}
_ENDLESS = 1e4  # A lifetime of so many times the length of the study means a death rate of 0.
_BULKY = {"samples", "points", "in_region"}
_Column = Mapping[str, float | tuple[float, float] | str | None]

LEVEL = 0.05  # at which groups are said to differ, and terms to have an effect


@dataclass
class Uncertainty:
    """What was computed beside the standard errors, if it was asked for."""

    level: float
    intervals: dict[str, tuple[float, float]] | None = None
    region: Region | None = None
    posterior: Posterior | None = None
    bootstrap: Bootstrap | None = None

    def as_data(self) -> dict[str, object]:
        """Each part that there is, without its samples, for --json."""
        data: dict[str, object] = {}
        if self.intervals:
            # JSON has one word, null, for an end that is infinite and one that is not known.
            costly = {name: list(map(math.isnan, ends)) for name, ends in self.intervals.items()}
            data = {"intervals": self.intervals, "too_costly": costly}
        for name in ("region", "posterior", "bootstrap"):
            if part := getattr(self, name):
                data[name] = {key: value for key, value in vars(part).items() if key not in _BULKY}
        return data


def time_label(counts: "Counts") -> str:
    """The label of the time axis."""
    if counts.origin:
        return f"{counts.time_unit} since {counts.origin:%Y-%m-%d}"
    return f"time ({counts.time_unit})" if counts.time_unit else "time"


def figures(counts: "Counts", result: Fit, more: Uncertainty) -> dict[str, "Figure"]:
    """The figure of the fit, and one for a region or a posterior."""
    from popdesign.pipeline.report.figures import fits, regions

    drawn = {"fit": fits.plot_fit(result, time_label(counts))}
    if more.region:
        drawn["region"] = regions.plot_region(result, more.region)
    if more.posterior:
        drawn["posterior"] = regions.plot_posterior(more.posterior)
    return drawn


def check_figures(names: Iterable[str], stem: Path) -> None:
    """Refuse, before a fit, if one of its figures could not be saved."""
    files = (f"{stem}-{name}.{suffix}" for name in names for suffix in ("png", "pdf"))
    check_outputs(map(Path, files), "figure")


def save(figures: "Mapping[str, Figure]", stem: Path) -> list[str]:
    """Write the figures as PNG and PDF, and return the paths of the PNG files."""
    from popdesign.pipeline.report.figures.style import save_figure

    with saving(stem.parent, "figure") as drafts:
        for name, figure in figures.items():
            save_figure(figure, drafts / f"{stem.name}-{name}")
    return [f"{stem}-{name}.png" for name in figures]


def as_data(counts: "Counts", result: Fit) -> dict[str, object]:
    """The fit, for --json."""
    return {
        "model": result.model.name,
        **{name: getattr(result, name) for name in _FIELDS},
        "tests": [test._asdict() for test in result.tests],
        "initial": result.internals.spec.initial,
        "observation": result.internals.spec.observation,
        "series": [one.name for one in result.data],
        "missed": counts.missed,
        "time_unit": counts.time_unit,
        "time_origin": counts.origin.isoformat() if counts.origin else None,
    }


def opening_rows(counts: "Counts", result: Fit) -> Rows:
    """What was fitted, as rows for people."""
    names = [one.name for one in result.data]
    data = counted(number_of_counts(result), "count")
    data += f" in {len(names):,} series: " if len(names) > 1 else " in the series "
    data += ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
    data += f"; {counted(counts.missed, 'missed visit')}" if counts.missed else ""
    rows = [("data", data), model_row(counts, result), *_counting_rows(result)]
    return rows + [("noise", text) for text in [result.noise] if text]


def estimate_rows(result: Fit) -> Rows:
    """The estimates with their standard errors."""
    columns: dict[str, _Column] = {
        "estimate": result.estimates,
        "standard error": result.standard_errors,
    }
    return _by_unknown(result, columns)


def growth_rows(counts: "Counts", result: Fit) -> Rows:
    """The growth rate with its interval."""
    per_unit = f" per {counts.time_unit[:-1]}" if counts.time_unit else ""
    if not result.model.is_branching:
        per_unit += ", when there are few"
        per_unit += "" if result.model.is_stuck_at(0) else ", and not counting arrivals"
    if any(x.parameter in result.model.values for x in result.internals.parameters.effects):
        per_unit += ", at the baseline"
    if interval := result.growth_rate_interval:
        per_unit += f"; 95% interval {shown(interval)}"
    elif result.growth_rate_error is None:
        per_unit += _remark(result)
    return [("growth rate", with_error(result.growth_rate, result.growth_rate_error, 5) + per_unit)]


def summary_rows(counts: "Counts", result: Fit) -> Rows:
    """What follows from the estimates, and how they were found."""
    rows = [("capacity", f"{result.capacity:.5g}{_remark(result)}")] if result.capacity else []
    ending = "converged" if result.converged else "DID NOT CONVERGE"
    return [
        *rows,
        *([] if result.undetermined else growth_rows(counts, result)),
        *_lifetime_rows(result, counts.time_unit),
        ("log-likelihood", f"{result.log_likelihood:.6f} (AIC {result.aic:.2f})"),
        ("method", f"{result.estimator}, by {result.internals.likelihood.description}; {ending}"),
    ]


def term_rows(result: Fit) -> Rows:
    """The test of each term, with what it means."""
    if not (tests := result.tests):
        return []
    labels = [
        f"  {x.term} on {'all rates' if x.parameter == GROWTH else x.parameter}" for x in tests
    ]
    chances = ["p-value", *(f"{x.p_value:.2g}" if x.p_value > 1e-6 else "< 1e-6" for x in tests)]
    rows = aligned(["terms", *labels], [chances, ["", *(_finding(result, x) for x in tests)]])
    for parameter, term, at, values, errors in responses(*result.internals.cautious):
        if parameter == GROWTH and result.undetermined:
            points = range(len(at)) if isinstance(at[0], str) else (0, -1)
            each = (f"{with_error(values[i], errors[i], 3)} at {shown(at[i])}" for i in points)
            rows.append((f"growth by {term}", "; ".join(each)))
    return rows


def _finding(result: Fit, test: TermTest) -> str:
    alike = [x for x in result.tests if x.term == test.term and x.parameter in result.model.values]
    is_clear = [x.p_value < LEVEL for x in alike]
    if test.p_value >= LEVEL:
        joint = (x for x in result.tests if (x.parameter, x.term) == (GROWTH, test.term))
        is_open = test in alike and not any(is_clear) and any(x.p_value < LEVEL for x in joint)
        return "the counts cannot say" if is_open else "no clear effect"
    if test.parameter == GROWTH:
        return "changes growth" + ("" if any(is_clear) else ", but the counts cannot say how")
    effects = result.internals.parameters.effects
    own = [x for x in effects if (x.parameter, x.term) == test[:2] and x.name in result.estimates]
    signs = {effect.coefficient > 0 for effect in own}
    verb = "changes" if len(signs) > 1 else "raises" if True in signs else "lowers"
    if test in alike and len(alike) == 1 and test.parameter in result.undetermined:
        return f"{verb} {_RATES.get(test.parameter, test.parameter)}, if it acts on nothing else"
    return f"{verb} {_RATES.get(test.parameter, test.parameter)}"


def _remark(result: Fit) -> str:
    lacking = {name for name, error in result.standard_errors.items() if error is None}
    return " (from estimates in doubt)" if lacking - {*NOISE} else ""


def uncertainty_rows(result: Fit, more: Uncertainty) -> Rows:
    """The further measures of uncertainty, if there are any."""
    columns: dict[str, _Column] = {}
    if more.intervals:
        columns[f"{more.level:.0%} profile"] = more.intervals
    if more.bootstrap:
        columns["bootstrap error"] = more.bootstrap.standard_errors
        columns["95% bootstrap"] = more.bootstrap.intervals
    if more.posterior:
        columns["posterior mode"] = more.posterior.mode
        columns[f"{more.level:.0%} credible"] = more.posterior.intervals
    rows = _by_unknown(result, columns) if columns else []
    if region := more.region:
        size = f"size {region.area:.4g} ± {region.area_error:.2g}"
        rows.append((f"{more.level:.0%} region", size))
    if posterior := more.posterior:
        mixing = f"R-hat {posterior.r_hat:.3f}, {posterior.effective_size:.0f} effective samples"
        rows.append(("sampler", mixing))
    return rows


def number_of_counts(result: Fit) -> int:
    """A start that was given as known is no count."""
    return sum(place != KNOWN_START for one in result.data for place in one.places)


def model_row(counts: "Counts", result: Fit) -> tuple[str, str]:
    """The model, with the unit of its rates."""
    unit = counts.time_unit or "the unit of the file"
    return "model", f"{result.model.name}, with time in {unit}"


def with_error(value: float, error: float | None, digits: int = 4) -> str:
    """The value, and its standard error if it has one."""
    return f"{value:.{digits}g}" + ("" if error is None else f" ± {error:.2g}")


def shown(value: float | tuple[float, float] | str | None) -> str:
    """A number, an interval or a word, as a cell of a table."""
    if isinstance(value, str):
        return value
    if isinstance(value, tuple):
        return " to ".join("(too costly)" if math.isnan(end) else f"{end:.4g}" for end in value)
    return "none" if value is None else f"{value:.6g}"


def forecast_rows(counts: "Counts", result: Fit, prediction: Forecast) -> Rows:
    """The forecast, with a row for each time."""
    columns = {
        "mean": prediction.mean,
        "median": prediction.quantiles[0.5],
        "2.5%": prediction.quantiles[0.025],
        "97.5%": prediction.quantiles[0.975],
        "extinct": prediction.extinct,
    }
    if prediction.risk is not None:
        columns[f"< {prediction.below:g}"] = prediction.risk
    if not result.internals.likelihood.space.is_perfect:
        columns |= {f"count {x:.1%}": prediction.count_quantiles[x] for x in (0.025, 0.975)}
    widths = {name: max(len(name) + 2, 10) for name in columns}
    body = [
        (f"{time:.6g}", "".join(f"{c[i]:>{widths[name]}.4g}" for name, c in columns.items()))
        for i, time in enumerate(prediction.times)
    ]
    return [(time_label(counts), "".join(f"{name:>{widths[name]}}" for name in columns)), *body]


def _counting_rows(result: Fit) -> Rows:
    spec, likelihood, *_ = result.internals
    if likelihood.space.is_perfect and not likelihood.space.has_common_start:
        return []
    law = "" if spec.observation == "binomial" else f"{spec.observation} counts, "
    per_effort = " for one unit of effort" * (EFFORT.name in result.data[0].visits.columns)
    taken = "taken as exact" if result.first_exact else "seen like the others"
    first = f"the first count is {taken}"
    if not result.first_exact and (stated := sum(one.first_exact for one in result.data)):
        first += f", but is the known start of {stated:,} series"
    if likelihood.space.is_pooled:
        first += ", and the sizes then come from one estimated distribution"
    if likelihood.space.has_common_start:
        first = f"the size at time {result.data[0].start:g} is Poisson with the mean x0"
    elif spec.known_x0 is not None or KNOWN_START in result.data[0].places:
        first = f"each series starts from {result.data[0].counts[0]:,}"
    if spec.is_relative:
        return [("detection", f"{law}so sizes are in the unit of the counts{per_effort}; {first}")]
    return [("detection", f"{law}p = {result.p:.4g}{per_effort}; {first}")]


def _lifetime_rows(result: Fit, unit: str | None) -> Rows:
    """A short lifetime is also given in a unit that makes it plain."""
    if result.undetermined:
        return [("lifetime", f"{UNDETERMINED}: the counts cannot tell turnover from other noise")]
    if (lifetime := result.lifetime) is None:
        return []
    if lifetime > _ENDLESS * max(one.times[-1] - one.start for one in result.data):
        return [("lifetime", "none, as the death rate is estimated to be 0")]
    text = f"{lifetime:.3g} {unit or 'units of time'}"
    if unit in SECONDS_IN and lifetime < 1:
        seconds = lifetime * SECONDS_IN[unit]
        plain = next((u for u in ("days", "hours") if seconds >= SECONDS_IN[u]), "minutes")
        text += f", or {seconds / SECONDS_IN[plain]:.3g} {plain}" if plain != unit else ""
    return [("lifetime", f"{text}, on average")]


def _by_unknown(result: Fit, columns: Mapping[str, _Column]) -> Rows:
    texts: list[list[str]] = []
    for title, values in columns.items():
        hidden = dict.fromkeys(result.undetermined, "" if texts else UNDETERMINED)
        texts.append([title, *map(shown, {**values, **hidden}.values())])
    return aligned(["", *(f"  {name}" for name in result.estimates)], texts)
