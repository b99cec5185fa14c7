"""The commands that take a file of counts: fit and forecast."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import engine
from engine.design.schedules import equal_spacing
from engine.errors import look_up, spelling
from engine.observation.series import checked_data
from engine.quantities import Quantity
from pipeline.cli import fit_output
from pipeline.cli.options import (
    EstimateP,
    P,
    Priors,
    Seed,
    find_model,
    pairs,
    read_numbers,
    read_priors,
    read_values,
    text_option,
)
from pipeline.cli.output import FAILED, Json, interruptibly, print_json, print_rows

if TYPE_CHECKING:
    from pipeline.counts.reading import Counts


File = Annotated[
    str, Argument(metavar="FILE", help="Counts as CSV, TSV or xlsx; or black-robin, the example.")
]
ModelName = Annotated[str, Option("--model", metavar="NAME", help="As for the design command.")]
Known = Annotated[
    list[str] | None, text_option("NAME=VALUE", "A parameter that is known; repeat for each.")
]
Bounds = Annotated[
    list[str] | None, Option("--bound", metavar="NAME=LOW,HIGH", help="Bounds of a parameter.")
]
Constraints = Annotated[
    list[str] | None, Option("--constraint", metavar="TEXT", help="Such as 'lam >= mu'.")
]
Start = Annotated[list[str] | None, text_option("NAME=VALUE", "A starting value. None is needed.")]
FirstCount = Annotated[
    str,
    text_option("exact|seen", "Whether the first count is the true size, or seen with chance p."),
]
Transition = Annotated[
    str,
    text_option(
        "NAME",
        "auto, uniformisation, matrix-exponential, laplace, diffusion, galton-watson or "
        "continuous.",
    ),
]
Sheet = Annotated[str | None, text_option("NAME", "The sheet of a workbook.")]
Column = Annotated[str | None, text_option("NAME", "A name, or a position from 1.")]
Decimal = Annotated[str | None, text_option("point|comma", "The decimal mark.")]
DateOrder = Annotated[str | None, text_option("dmy|mdy", "Of dates such as 03/04/2020.")]
TimeUnit = Annotated[
    str | None, text_option("UNIT", "For dates: years, months, weeks, days, hours or minutes.")
]
Out = Annotated[Path, text_option("DIR", "Folder for the figures.")]
_AHEAD = Quantity("ahead", "the length of a forecast", above_low=True)
_RESULTS = Path("results")
_READING = (
    "sheet",
    "time_column",
    "count_column",
    "series_column",
    "decimal",
    "date_order",
    "time_unit",
)
_FIRST_EXACT = {"exact": True, "seen": False}
_TUNING = ("estimator", "optimizer", "technique", "accelerator", "max_iterations", "mean")


def fit(
    context: typer.Context,
    file: File,
    model: ModelName = "pure-birth",
    known: Known = None,
    p: P = 1.0,
    estimate_p: EstimateP = False,
    first_count: FirstCount = "exact",
    bound: Bounds = None,
    constraint: Constraints = None,
    start: Start = None,
    estimator: Annotated[
        str, text_option("NAME", "likelihood, em, least-squares or abc.")
    ] = "likelihood",
    transition: Transition = "auto",
    optimizer: Annotated[
        str, text_option("NAME", "auto, differential-evolution, or one of scipy's.")
    ] = "auto",
    technique: Annotated[
        str, text_option("NAME", "EM: matrix-exponential, integration or laplace.")
    ] = "matrix-exponential",
    accelerator: Annotated[str, text_option("NAME", "EM: qn2, qn1, cg, lange or none.")] = "qn2",
    max_iterations: Annotated[int, Option(help="EM: the most iterations.")] = 1000,
    mean: Annotated[
        str, text_option("NAME", "Least squares: diffusion, matrix-exponential or galton-watson.")
    ] = "diffusion",
    intervals: Annotated[
        bool, Option("--intervals", help="Add profile-likelihood intervals.")
    ] = False,
    region: Annotated[
        bool, Option("--region", help="Add the likelihood-ratio region and its area.")
    ] = False,
    bootstrap: Annotated[int, text_option("N", "Add a bootstrap of this many refits.")] = 0,
    workers: Annotated[
        int | None, text_option("K", "Processes for the refits.  [default: one for each core]")
    ] = None,
    prior: Priors = None,
    steps: Annotated[
        int, Option(help="Of each walker, for the posterior that --prior asks for.")
    ] = 1500,
    level: Annotated[float, Option(help="Of intervals and regions.")] = 0.95,
    seed: Seed = 0,
    sheet: Sheet = None,
    time_column: Column = None,
    count_column: Column = None,
    series_column: Column = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    time_unit: TimeUnit = None,
    out: Out = _RESULTS,
    as_json: Json = False,
) -> None:
    """Estimate a model's rates from counts, with their uncertainty and a figure."""
    from pipeline.report.figures import fits

    priors = read_priors(prior)
    counts = _counts(context.params)
    result = _fitted(counts, context.params)
    extras: dict[str, Any] = {}
    figures = {"fit": fits.plot_fit(result, fit_output.time_label(counts))}
    # On a ridge a profile can take minutes, so there it waits to be asked for.
    errors = list(result.standard_errors.values())
    needs_one = errors.count(None) == 1 and len(errors) <= 2 and estimator == "likelihood"
    if result.converged and (intervals or needs_one):
        extras["intervals"] = interruptibly(lambda: engine.profile_intervals(result, level))
    if region and result.converged:
        extras["region"] = interruptibly(lambda: engine.likelihood_region(result, level, seed=seed))
        figures["region"] = fits.plot_region(result, extras["region"])
    if priors:
        extras["posterior"] = interruptibly(
            lambda: engine.sample_posterior(result, priors, steps=steps, level=level, seed=seed)
        )
        figures["posterior"] = fits.plot_posterior(extras["posterior"])
    if bootstrap:
        extras["bootstrap"] = engine.bootstrap(
            result, bootstrap, seed=seed, parallel=_mapper(workers)
        )
    files = fit_output.save(figures, out, f"{Path(file).stem}-{Path(result.model.name).stem}")
    if as_json:
        print_json(fit_output.as_data(counts, result, extras) | {"figures": files})
    else:
        print_rows(
            [
                *fit_output.as_rows(counts, result, extras, level),
                *(("figure", name) for name in files),
            ]
        )
    if not result.converged:
        raise typer.Exit(FAILED)


def forecast(
    context: typer.Context,
    file: File,
    ahead: Annotated[
        float | None,
        Option(help="How far beyond the last count.  [default: a third of the series]"),
    ] = None,
    n: Annotated[int, Option("--n", help="Number of times to forecast.")] = 10,
    series: Annotated[
        str | None, text_option("NAME", "The series to continue, if there are several.")
    ] = None,
    model: ModelName = "pure-birth",
    known: Known = None,
    p: P = 1.0,
    estimate_p: EstimateP = False,
    first_count: FirstCount = "exact",
    bound: Bounds = None,
    constraint: Constraints = None,
    start: Start = None,
    transition: Transition = "auto",
    seed: Seed = 0,
    sheet: Sheet = None,
    time_column: Column = None,
    count_column: Column = None,
    series_column: Column = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    time_unit: TimeUnit = None,
    out: Out = _RESULTS,
    as_json: Json = False,
) -> None:
    """Fit the counts, and forecast the population with a fan chart."""
    from pipeline.report.figures.fits import plot_forecast

    counts = _counts(context.params)
    names = [one.name for one in checked_data(counts)]
    if series is None and len(names) > 1:
        raise engine.InputError(
            f"{file} has several series. Add --series with one of {', '.join(names[:20])}."
        )
    index = names.index(spelling(series, names, "series")) if series else 0
    result = _fitted(counts, context.params)
    span = float(np.ptp(result.data[index].times)) / 3 if ahead is None else ahead
    offsets = [0, *equal_spacing(n, _AHEAD.check(span))]
    prediction = interruptibly(lambda: engine.forecast(result, offsets, series=index, seed=seed))
    figure = plot_forecast(result, prediction, index, fit_output.time_label(counts))
    files = fit_output.save(
        {"forecast": figure}, out, f"{Path(file).stem}-{Path(result.model.name).stem}"
    )
    if as_json:
        print_json(fit_output.as_data(counts, result, {}) | vars(prediction) | {"figures": files})
    else:
        print_rows([*fit_output.forecast_rows(counts, prediction), ("figure", files[0])])
    if not result.converged:
        raise typer.Exit(FAILED)


def _counts(given: dict[str, Any]) -> "Counts":
    """From the options that both commands have, by name."""
    from pipeline.counts.reading import read_counts

    counts = read_counts(given["file"], **{name: given[name] for name in _READING})
    if counts.missed and all(len(one.times) <= 1 for one in counts):
        raise engine.InputError(
            f"{given['file']}: no count is filled in after the start of any series. Type them into "
            "the column of counts, or make some up with popdesign simulate --sheet."
        )
    return counts


def _fitted(counts: "Counts", given: dict[str, Any]) -> engine.Fit:
    model = find_model(given["model"])
    bounds = {
        name: read_numbers(f"--bound {name}", text)
        for name, text in pairs("--bound", given["bound"])
    }
    if wrong := [name for name, ends in bounds.items() if len(ends) != 2]:
        raise engine.InputError(
            f"--bound {wrong[0]} needs two numbers. Write it like {wrong[0]}=0,10."
        )
    options = {
        "known": read_values(model, "--known", given["known"]),
        "bounds": bounds,
        "constraints": given["constraint"] or (),
        "start": read_values(model, "--start", given["start"]),
        "first_exact": look_up(given["first_count"], _FIRST_EXACT, "--first-count"),
        **{
            name: given[name]
            for name in ("p", "estimate_p", "transition", "seed", *_TUNING)
            if name in given
        },
    }
    return interruptibly(lambda: engine.fit(model, counts, **options))


def _mapper(workers: int | None) -> Any:
    from pipeline.cluster.profiles import Local, choose_profile
    from pipeline.run.parallel import parallel_map

    profile = choose_profile(None, None, workers)
    assert isinstance(profile, Local)
    return functools.partial(parallel_map, profile) if profile.workers > 1 else map
