"""The commands that take a file of counts: fit and forecast."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import engine
from engine.design.schedules import equal_spacing
from engine.errors import spelling
from engine.inference.comparisons import fit_groups, fit_models
from engine.inference.fitting import fit_for
from engine.inference.likelihoods.likelihood import work_at
from engine.inference.spec import FitSpec
from engine.inference.uncertainty.bootstrap import Map
from engine.options import Topic
from engine.quantities import Quantity
from pipeline.cli.fit import rows, tables
from pipeline.cli.fit.options import FitFlags
from pipeline.cli.fit.source import CountsFile
from pipeline.cli.fit.workers import mapper
from pipeline.cli.help import described, switch
from pipeline.cli.output import FAILED, OUTPUT, Json, interruptibly, print_json, print_rows
from pipeline.cli.values import read_priors

if TYPE_CHECKING:
    from pipeline.counts.reading import Counts

_FEW_COUNTS = 100
_UNCERTAINTY, _FORECAST = "Uncertainty", "Forecast"
_AHEAD = Quantity("ahead", "the length of a forecast", above_low=True)
_RESULTS = Path("results")
_READING, _GROWTH = "Reading the counts", "Finding the growth rate's interval"

Out = Annotated[Path, described(OUTPUT, "The folder for the figures.", "DIR")]


def fit(
    source: CountsFile,
    flags: FitFlags,
    by: Annotated[
        list[str] | None,
        described(
            Topic.POPULATION,
            "Fit each value of this column apart, or each series, and test whether they differ. "
            "Separate several columns by commas.",
            "COLUMN|series",
        ),
    ] = None,
    intervals: Annotated[
        bool, switch("--intervals", _UNCERTAINTY, "Add profile-likelihood intervals.")
    ] = False,
    region: Annotated[
        bool, switch("--region", _UNCERTAINTY, "Add the likelihood-ratio region.")
    ] = False,
    bootstrap: Annotated[int, described(_UNCERTAINTY, "Add a bootstrap of N refits.", "N")] = 0,
    workers: Annotated[
        int | None,
        described(
            _UNCERTAINTY, "Processes for refits and groups.  [default: one for each core]", "K"
        ),
    ] = None,
    prior: Annotated[
        list[str] | None,
        described(
            _UNCERTAINTY,
            "Add the posterior under priors such as 'lam=uniform(2, 5)'. Repeat the flag for each "
            "unknown.",
            "NAME=PRIOR",
        ),
    ] = None,
    steps: Annotated[int, described(_UNCERTAINTY, "The sampler's steps for each walker.")] = 1500,
    level: Annotated[float, described(_UNCERTAINTY, "The level of intervals and regions.")] = 0.95,
    out: Out = _RESULTS,
    as_json: Json = False,
) -> None:
    """Estimate a model's rates from counts, with their uncertainty and a figure.

    Examples:
        popdesign fit black-robin --model ricker
        popdesign fit black-robin --model ricker --known mu=0.25 --known c=1 --intervals
        popdesign fit black-robin --model linear --model ricker --known c=1
    """
    priors, counts = read_priors(prior), interruptibly(source.read, _READING)
    specs = flags.read(counts.fit_options)
    if by:
        if len(specs) > 1 or intervals or region or bootstrap or priors:
            raise engine.InputError(
                "--by takes one --model, and gives standard errors only. For more on one group, "
                "choose it with --only COLUMN=VALUE."
            )
        [spec] = specs.values()
        _fit_groups(counts, spec, by, mapper(workers), source.stem(out), as_json)
        return
    figures = ["fit", *["region"] * region, *["posterior"] * bool(priors)]
    for name in specs:
        rows.check_figures(figures, source.stem(out, name))
    result, compared = _best_fit(specs, counts, as_json, mapper(workers))
    seed, more = result.internals.spec.seed, rows.Uncertainty(level)
    if result.converged and (intervals or _needs_interval(result)):
        profiles = partial(engine.profile_intervals, result, level)
        more.intervals = interruptibly(profiles, "Finding profile intervals")
    if region and result.converged:
        outline = partial(engine.likelihood_region, result, level, seed=seed)
        more.region = interruptibly(outline, "Measuring the region")
    if priors:
        sample = partial(engine.sample_posterior, steps=steps, level=level, seed=seed)
        more.posterior = interruptibly(partial(sample, result, priors), "Sampling the posterior")
    if bootstrap:
        more.bootstrap = engine.bootstrap(result, bootstrap, seed=seed, parallel=mapper(workers))
    if not as_json:
        print_rows(rows.uncertainty_rows(result, more), rows.LABEL_WIDTH)
    files = rows.save(rows.figures(counts, result, more), source.stem(out, result.model.name))
    if as_json:
        print_json(rows.as_data(counts, result) | more.as_data() | compared | {"figures": files})
    else:
        print_rows([("figure", file) for file in files], rows.LABEL_WIDTH)
    if not result.converged:
        raise typer.Exit(FAILED)


def forecast(
    source: CountsFile,
    flags: FitFlags,
    ahead: Annotated[
        float | None,
        described(_FORECAST, "How far beyond the last count.  [default: a third of the series]"),
    ] = None,
    n: Annotated[int, described(_FORECAST, "The number of times to forecast.")] = 10,
    series: Annotated[
        str | None, described(_FORECAST, "The series to continue, if there are several.", "NAME")
    ] = None,
    out: Out = _RESULTS,
    as_json: Json = False,
) -> None:
    """Fit the counts, and forecast the population with a fan chart.

    Examples:
        popdesign forecast black-robin --model ricker --known mu=0.25 --known c=1 --ahead 10
    """
    counts = interruptibly(source.read, _READING)
    specs = flags.read(counts.fit_options)
    names = [one.name for one in counts if len(one.times)]
    if series is None and len(names) > 1:
        raise engine.InputError(
            f"{source.file} has several series. Add --series with one of {', '.join(names[:20])}."
        )
    name = spelling(series, names, "series") if series else None
    for model in specs:
        rows.check_figures(["forecast"], source.stem(out, model))
    result, compared = _best_fit(specs, counts, as_json, map)
    fitted = [one.name for one in result.data]
    index = fitted.index(spelling(name, fitted, "series with a later count:")) if name else 0
    history, seed = result.data[index], result.internals.spec.seed
    first = (
        history.start if result.internals.likelihood.space.has_common_start else history.times[0]
    )
    span = float(history.times[-1] - first) / 3 if ahead is None else ahead
    offsets = [0, *equal_spacing(n, _AHEAD.check(span))]
    predict = partial(engine.forecast, result, offsets, series=index, seed=seed)
    future = interruptibly(predict, "Forecasting")
    if not as_json:
        print_rows(rows.forecast_rows(counts, future), rows.LABEL_WIDTH)
    from pipeline.report.figures.fits import plot_forecast

    figure = plot_forecast(result, future, index, rows.time_label(counts))
    files = rows.save({"forecast": figure}, source.stem(out, result.model.name))
    if as_json:
        print_json(rows.as_data(counts, result) | vars(future) | compared | {"figures": files})
    else:
        print_rows([("figure", files[0])], rows.LABEL_WIDTH)
    if not result.converged:
        raise typer.Exit(FAILED)


def _best_fit(
    specs: dict[str, FitSpec], counts: "Counts", as_json: bool, parallel: Map
) -> tuple[engine.Fit, dict[str, object]]:
    """The fit with the lowest AIC, which is printed, and for --json the table of several."""
    compared: dict[str, object] = {}
    if len(specs) == 1:
        [spec] = specs.values()
        best: engine.Fit | str = interruptibly(lambda: fit_for(spec, counts), "Fitting")
    else:
        fits = fit_models(specs, counts.series, parallel)
        best = next(iter(fits.values()))
        if as_json:
            compared = interruptibly(lambda: tables.model_data(counts, fits), _GROWTH)
        else:
            print_rows(tables.model_rows(fits), rows.LABEL_WIDTH)
        tables.warn_of(fits)
    assert isinstance(best, engine.Fit)
    if not as_json:
        print_rows(rows.estimate_rows(counts, best), rows.LABEL_WIDTH)
    interruptibly(lambda: best.growth_rate_interval, _GROWTH)
    if not as_json:
        print_rows(rows.summary_rows(counts, best), rows.LABEL_WIDTH)
    return best, compared


def _fit_groups(
    counts: "Counts", spec: FitSpec, by: list[str], parallel: Map, stem: Path, as_json: bool
) -> None:
    rows.check_figures([title := f"{Path(spec.model.name).stem}-groups"], stem)
    groups = fit_groups(spec, counts.series, by, parallel)
    fitted = {name: one for name, one in groups.fits.items() if isinstance(one, engine.Fit)}
    interruptibly(lambda: [one.growth_rate_interval for one in fitted.values()], _GROWTH)
    if not as_json:
        print_rows(tables.group_rows(counts, groups))
    tables.warn_of(groups.fits)
    from pipeline.report.figures.groups import plot_groups

    figure = plot_groups(fitted, groups.column)
    files = rows.save({title: figure}, stem)
    if as_json:
        print_json(tables.group_data(counts, groups) | {"figures": files})
    else:
        print_rows([("figure", files[0])])
    if len(fitted) < len(groups.fits) or not all(one.converged for one in fitted.values()):
        raise typer.Exit(FAILED)


def _needs_interval(result: engine.Fit) -> bool:
    """An estimate without a standard error gets one unasked, unless that could be slow."""
    errors, (spec, likelihood, theta, *_) = list(result.standard_errors.values()), result.internals
    is_quick = (
        not likelihood.has_cost_limit
        or work_at(likelihood.space, likelihood.pairs, theta).is_slight
    )
    rates = [name for name in result.estimates if name in result.model.values]
    is_small = (
        len(rates) <= 2
        and len(errors) <= 2 + likelihood.space.is_noisy
        and len(likelihood.pairs.gaps) <= _FEW_COUNTS
    )
    return errors.count(None) == 1 and spec.estimator == "likelihood" and is_small and is_quick
