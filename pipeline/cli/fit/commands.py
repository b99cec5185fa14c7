"""The commands that take a file of counts: fit and forecast."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.inference.comparisons import fit_groups, fit_models, only_fitted
from popdesign.engine.inference.fitting import Fit, fit_for
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.uncertainty import forecasts
from popdesign.engine.inference.uncertainty.bootstrap import Map
from popdesign.engine.inference.uncertainty.bootstrap import bootstrap as resample
from popdesign.engine.inference.uncertainty.posterior import sample_posterior
from popdesign.engine.inference.uncertainty.regions import likelihood_region, profile_intervals
from popdesign.engine.options import Topic
from popdesign.engine.quantities import Quantity
from popdesign.pipeline.cli import output
from popdesign.pipeline.cli.fit import comparisons, rows
from popdesign.pipeline.cli.fit.options import FitFlags
from popdesign.pipeline.cli.fit.source import CountsFile
from popdesign.pipeline.cli.help import described, switch
from popdesign.pipeline.cli.output import OUTPUT, Json, Rows, interruptibly
from popdesign.pipeline.cli.values import read_priors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popdesign.pipeline.counts.reading import Counts

_FEW_COUNTS = 100  # A profile of more is too slow to give unasked.
_LOAD_SECONDS = 2.0  # to load the kernels. Workers pay if the fits take four times as long.
_UNCERTAINTY = "Uncertainty"
_FORECAST = "Forecast"
_AHEAD = Quantity("ahead", "the length of a forecast", above_low=True)
_RESULTS = Path("results")
_READING = "Reading the counts"
_GROWTH = "Finding the growth rate's interval"

Out = Annotated[Path, described(OUTPUT, "The folder for the figures.", "DIR")]


@dataclass
class _Report:
    """Rows are printed as soon as they are known, and JSON at the end."""

    as_json: bool
    width: int = len("log-likelihood")

    def show(self, listed: Rows) -> None:
        if not self.as_json:
            output.print_rows(listed, self.width)

    def finish(
        self, figures: "Mapping[str, Figure]", stem: Path, data: dict[str, object], is_fine: bool
    ) -> None:
        files = rows.save(figures, stem)
        self.show([("figure", file) for file in files])
        if self.as_json:
            output.print_json(data | {"figures": files})
        if not is_fine:
            raise typer.Exit(output.FAILED)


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
    priors, counts = (
        read_priors(prior),
        interruptibly(partial(source.read, **flags.needs), _READING),
    )
    specs, parallel = flags.read(counts.fit_options), partial(_map, workers)
    if by:
        if len(specs) > 1 or intervals or region or bootstrap or priors:
            raise InputError(
                "--by takes one --model, and gives standard errors only. For more on one group, "
                "choose it with --only COLUMN=VALUE."
            )
        [spec] = specs.values()
        _fit_groups(counts, spec, by, parallel, source.stem(out), _Report(as_json, 0))
        return
    figures = ["fit", *["region"] * region, *["posterior"] * bool(priors)]
    for name in specs:
        rows.check_figures(figures, source.stem(out, name))
    result, compared = _best_fit(specs, counts, report := _Report(as_json), parallel)
    seed, more = result.internals.spec.seed, rows.Uncertainty(level)
    if result.converged and (intervals or _needs_interval(result)):
        profiles = partial(profile_intervals, result, level)
        more.intervals = interruptibly(profiles, "Finding profile intervals")
    if region and result.converged:
        outline = partial(likelihood_region, result, level, seed=seed)
        more.region = interruptibly(outline, "Measuring the region")
    if priors:
        sample = partial(sample_posterior, steps=steps, level=level, seed=seed)
        more.posterior = interruptibly(partial(sample, result, priors), "Sampling the posterior")
    if bootstrap:
        more.bootstrap = resample(result, bootstrap, seed=seed, parallel=parallel)
    report.show(rows.uncertainty_rows(result, more))
    data = rows.as_data(counts, result) | more.as_data() | compared
    stem = source.stem(out, result.model.name)
    report.finish(rows.figures(counts, result, more), stem, data, result.converged)


def forecast(
    source: CountsFile,
    flags: FitFlags,
    ahead: Annotated[
        float | None,
        described(_FORECAST, "How far beyond the last count.  [default: a third of the series]"),
    ] = None,
    n: Annotated[int, described(_FORECAST, "The number of times to forecast.")] = 10,
    below: Annotated[
        float | None, described(_FORECAST, "Give the risk of falling below this size.", "SIZE")
    ] = None,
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
    _ = below is None or forecasts.BELOW.check(below)
    counts = interruptibly(partial(source.read, **flags.needs), _READING)
    specs = flags.read(counts.fit_options)
    names = [one.name for one in counts if len(one.times)]
    if series is None and len(names) > 1:
        raise InputError(
            f"{source.file} has several series. Add --series with one of {', '.join(names[:20])}."
        )
    name = spelling(series, names, "series") if series else None
    for model in specs:
        rows.check_figures(["forecast"], source.stem(out, model))
    result, compared = _best_fit(specs, counts, report := _Report(as_json), map)
    fitted = [one.name for one in result.data]
    index = fitted.index(spelling(name, fitted, "series with a later count:")) if name else 0
    history, seed = result.data[index], result.internals.spec.seed
    is_common = result.internals.likelihood.space.has_common_start
    first = history.start if is_common else history.times[0]
    span = float(history.times[-1] - first) / 3 if ahead is None else ahead
    offsets = [0, *equal_spacing(n, _AHEAD.check(span))]
    predict = partial(forecasts.forecast, result, offsets, series=index, seed=seed, below=below)
    future = interruptibly(predict, "Forecasting")
    report.show(rows.forecast_rows(counts, result, future))
    from popdesign.pipeline.report.figures.fits import plot_forecast

    figure = plot_forecast(result, future, index, rows.time_label(counts))
    data = rows.as_data(counts, result) | vars(future) | compared
    report.finish({"forecast": figure}, source.stem(out, result.model.name), data, is_fine=True)


def _best_fit(
    specs: dict[str, FitSpec], counts: "Counts", report: _Report, parallel: Map
) -> tuple[Fit, dict[str, object]]:
    """The fit with the lowest AIC, which is printed, and for --json the table of several."""
    compared: dict[str, object] = {}
    if len(specs) == 1:
        [spec] = specs.values()
        best: Fit | str = interruptibly(lambda: fit_for(spec, counts), "Fitting")
    else:
        fits = fit_models(specs, counts.series, parallel)
        best = next(iter(fits.values()))
        if report.as_json:
            compared["models"] = interruptibly(
                lambda: comparisons.each_as_data(counts, fits), _GROWTH
            )
        report.show(comparisons.model_rows(fits))
        comparisons.warn_of(fits)
    assert isinstance(best, Fit)
    report.show(rows.opening_rows(counts, best))
    if interruptibly(lambda: best.undetermined, "Checking the lifetime"):
        report.show(interruptibly(lambda: rows.growth_rows(counts, best), _GROWTH))
    report.show(rows.estimate_rows(best))
    report.show(interruptibly(lambda: rows.summary_rows(counts, best), _GROWTH))
    report.show(interruptibly(lambda: rows.term_rows(best), "Testing the terms"))
    return best, compared


def _fit_groups(
    counts: "Counts", spec: FitSpec, by: list[str], parallel: Map, stem: Path, report: _Report
) -> None:
    rows.check_figures([title := f"{Path(spec.model.name).stem}-groups"], stem)
    groups = fit_groups(spec, counts.series, by, parallel)
    fitted = only_fitted(groups.fits)
    interruptibly(
        lambda: [(one.growth_rate_interval, one.undetermined) for one in fitted.values()], _GROWTH
    )
    report.show(comparisons.group_rows(counts, groups))
    comparisons.warn_of(groups.fits)
    from popdesign.pipeline.report.figures.fits import plot_groups

    figure, data = plot_groups(fitted, groups.column), comparisons.group_data(counts, groups)
    is_fine = sum(one.converged for one in fitted.values()) == len(groups.fits)
    report.finish({title: figure}, stem, data, is_fine)


def _needs_interval(result: Fit) -> bool:
    """An estimate without a standard error gets one unasked, unless that could be slow."""
    _, likelihood, theta, *_ = result.internals
    space, pairs = likelihood.space, likelihood.data.pairs
    errors = list(result.standard_errors.values())
    if errors.count(None) != 1 or result.estimator != FitSpec.estimator:
        return False
    if result.undetermined or likelihood.takes_noise:
        return False
    rates = [name for name in result.estimates if name in result.model.values]
    if len(rates) > 2 or len(errors) > 2 + space.is_noisy or len(pairs.gaps) > _FEW_COUNTS:
        return False
    return not likelihood.has_cost_limit or space.work_at(theta, pairs).is_slight


def _map(workers: int | None, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Like `map`. Unless a number of workers is given, they start only if that saves time."""
    left, done, each = list(items), list[Any](), 0.0
    while left and workers is None and (len(left) == 1 or each * len(left) < 4 * _LOAD_SECONDS):
        began = time.perf_counter()
        doing = f"Fit {len(done) + 1:,} of {len(done) + len(left):,}"
        done.append(interruptibly(lambda: function(left.pop(0)), doing))
        each = time.perf_counter() - began - _LOAD_SECONDS * (len(done) == 1)
    if not left:
        return done
    from popdesign.pipeline.cluster.pool import parallel_map
    from popdesign.pipeline.cluster.profiles import Local, choose_profile

    profile = choose_profile(None, None, workers)
    assert isinstance(profile, Local)
    rest = parallel_map(profile, function, left) if profile.workers > 1 else map(function, left)
    return [*done, *rest]
