"""A fit as rows for people, as data for programs, and as files."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from engine import Fit, Forecast
from pipeline.cli.output import Rows, aligned
from pipeline.errors import disk_errors, make_folder
from pipeline.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pipeline.counts.reading import Counts

_BULKY = {"samples", "points", "in_region"}


def time_label(counts: "Counts") -> str:
    """For an axis."""
    if counts.origin:
        return f"{counts.time_unit} since {counts.origin:%Y-%m-%d}"
    return f"time ({counts.time_unit})" if counts.time_unit else "time"


def save(figures: "Mapping[str, Figure]", out: Path, stem: str) -> list[str]:
    """As PNG and PDF. Returns the paths of the first."""
    from pipeline.report.figures.panels import save_figure

    make_folder(out)
    with disk_errors(out):
        return [
            str(save_figure(figure, out / f"{stem}-{name}")[0]) for name, figure in figures.items()
        ]


def as_data(counts: "Counts", result: Fit, extras: Mapping[str, Any]) -> dict[str, Any]:
    """For --json."""
    fields = (
        "estimates",
        "standard_errors",
        "covariance",
        "log_likelihood",
        "aic",
        "converged",
        "capacity",
        "growth_rate",
        "notes",
        "estimator",
        "transition",
        "p",
        "first_exact",
    )
    summaries = {
        name: extra
        if isinstance(extra, dict)
        else {k: v for k, v in vars(extra).items() if k not in _BULKY}
        for name, extra in extras.items()
    }
    data = {
        "series": [one.name for one in result.data],
        "missed": counts.missed,
        "time_unit": counts.time_unit,
    }
    data["time_origin"] = counts.origin.isoformat() if counts.origin else None
    return (
        {"model": result.model.name}
        | {name: getattr(result, name) for name in fields}
        | data
        | summaries
    )


def as_rows(counts: "Counts", result: Fit, extras: Mapping[str, Any], level: float) -> Rows:
    """For people."""
    names = [one.name for one in result.data]
    data = counted(sum(len(one.times) for one in result.data), "count")
    data += f" in {len(names):,} series: " if len(names) > 1 else " in the series "
    data += ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
    data += f"; {counted(counts.missed, 'missed visit')}" if counts.missed else ""
    unit = counts.time_unit or "the unit of the file"
    rows = [("data", data), ("model", f"{result.model.name}, with time in {unit}")]
    if result.p < 1:
        first = "taken as exact" if result.first_exact else "seen like the others"
        rows.append(("detection", f"p = {result.p:.4g}; the first count is {first}"))
    rows += _estimate_rows(result, extras, level)
    doubt = " (from estimates in doubt)" if None in result.standard_errors.values() else ""
    rows += [("capacity", f"{result.capacity:.5g}{doubt}")] if result.capacity else []
    rows += [
        ("growth rate", f"{result.growth_rate:.5g}{doubt}"),
        ("log-likelihood", f"{result.log_likelihood:.6f} (AIC {result.aic:.2f})"),
        (
            "method",
            f"{result.estimator}, by {result.transition}; "
            f"{'converged' if result.converged else 'DID NOT CONVERGE'}",
        ),
    ]
    if region := extras.get("region"):
        rows.append((f"{level:.0%} region", f"size {region.area:.4g} ± {region.area_error:.2g}"))
    if posterior := extras.get("posterior"):
        rows.append(
            (
                "sampler",
                f"R-hat {posterior.r_hat:.3f}, {posterior.effective_size:.0f} effective samples",
            )
        )
    return rows


def forecast_rows(counts: "Counts", prediction: Forecast) -> Rows:
    """One for each time."""
    columns = {
        "mean": prediction.mean,
        "median": prediction.quantiles[0.5],
        "2.5%": prediction.quantiles[0.025],
        "97.5%": prediction.quantiles[0.975],
        "extinct": prediction.extinct,
    }
    body = [
        (f"{time:.6g}", "".join(f"{c[i]:>10.4g}" for c in columns.values()))
        for i, time in enumerate(prediction.times)
    ]
    return [(time_label(counts), "".join(f"{name:>10}" for name in columns)), *body]


def _estimate_rows(result: Fit, extras: Mapping[str, Any], level: float) -> Rows:
    columns: dict[str, Mapping[str, Any]] = {
        "estimate": result.estimates,
        "standard error": result.standard_errors,
    }
    if "intervals" in extras:
        columns[f"{level:.0%} profile"] = extras["intervals"]
    if "bootstrap" in extras:
        columns["bootstrap error"] = extras["bootstrap"].standard_errors
        columns["95% bootstrap"] = extras["bootstrap"].intervals
    if posterior := extras.get("posterior"):
        columns |= {"posterior mode": posterior.mode, f"{level:.0%} credible": posterior.intervals}
    texts = [[title, *map(_shown, values.values())] for title, values in columns.items()]
    return aligned(["", *(f"  {name}" for name in result.estimates)], texts)


def _shown(value: float | tuple[float, float] | None) -> str:
    if isinstance(value, tuple):
        return "{:.4g} to {:.4g}".format(*value)
    return "none" if value is None else f"{value:.6g}"
