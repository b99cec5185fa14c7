"""The commands that take a file of counts: fit and forecast."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import engine
from engine.design.schedules import equal_spacing
from engine.errors import spelling
from engine.inference.fitting import fit_for
from engine.inference.spec import FitSpec
from engine.observation.series import checked_data
from engine.options import Topic, select
from engine.quantities import Quantity
from pipeline.cli.fit import rows
from pipeline.cli.fit.source import CountsFile
from pipeline.cli.flags import Flags
from pipeline.cli.help import described, switch
from pipeline.cli.output import FAILED, OUTPUT, Json, interruptibly, print_json, print_rows
from pipeline.cli.population import ModelName, find_model
from pipeline.cli.values import read_priors

_UNCERTAINTY, _FORECAST = "Uncertainty", "Forecast"
_AHEAD = Quantity("ahead", "the length of a forecast", above_low=True)
_RESULTS = Path("results")

Out = Annotated[Path, described(OUTPUT, "The folder for the figures.", "DIR")]


@dataclass(frozen=True)
class FitFlags:
    """The flags that make the specification of a fit."""

    flags: Annotated[Flags[FitSpec], select(FitSpec, without=("first_exact",))]
    model: ModelName = engine.PureBirth.name
    first_count: Annotated[
        str,
        described(
            Topic.COUNTS,
            "Whether the first count is the true size, or one like the others.",
            "exact|seen",
        ),
    ] = "exact"

    def read(self) -> FitSpec:
        """The specification."""
        first = spelling(self.first_count, ("exact", "seen"), "--first-count")
        return self.flags.read(find_model(self.model), first_exact=first == "exact")


def fit(
    source: CountsFile,
    flags: FitFlags,
    intervals: Annotated[
        bool, switch("--intervals", _UNCERTAINTY, "Add profile-likelihood intervals.")
    ] = False,
    region: Annotated[
        bool, switch("--region", _UNCERTAINTY, "Add the likelihood-ratio region.")
    ] = False,
    bootstrap: Annotated[int, described(_UNCERTAINTY, "Add a bootstrap of N refits.", "N")] = 0,
    workers: Annotated[
        int | None,
        described(_UNCERTAINTY, "Processes for the refits.  [default: one for each core]", "K"),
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
    """
    from pipeline.report.figures import fits

    priors, counts, spec = read_priors(prior), source.read(), flags.read()
    result, seed = interruptibly(lambda: fit_for(spec, counts)), spec.seed
    figures = {"fit": fits.plot_fit(result, rows.time_label(counts))}
    more = rows.Uncertainty(level)
    # On a ridge a profile can take minutes, so there it waits to be asked for.
    errors = list(result.standard_errors.values())
    needs_one = errors.count(None) == 1 and len(errors) <= 2 and spec.estimator == "likelihood"
    if result.converged and (intervals or needs_one):
        more.intervals = interruptibly(lambda: engine.profile_intervals(result, level))
    if region and result.converged:
        more.region = interruptibly(lambda: engine.likelihood_region(result, level, seed=seed))
        figures["region"] = fits.plot_region(result, more.region)
    if priors:
        more.posterior = interruptibly(
            lambda: engine.sample_posterior(result, priors, steps=steps, level=level, seed=seed)
        )
        figures["posterior"] = fits.plot_posterior(more.posterior)
    if bootstrap:
        more.bootstrap = engine.bootstrap(result, bootstrap, seed=seed, parallel=_mapper(workers))
    files = rows.save(figures, source.stem(out, result))
    if as_json:
        print_json(rows.as_data(counts, result) | more.as_data() | {"figures": files})
    else:
        print_rows([*rows.as_rows(counts, result, more), *(("figure", f) for f in files)])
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
    from pipeline.report.figures.fits import plot_forecast

    counts, spec = source.read(), flags.read()
    names = [one.name for one in checked_data(counts)]
    if series is None and len(names) > 1:
        raise engine.InputError(
            f"{source.file} has several series. Add --series with one of {', '.join(names[:20])}."
        )
    index = names.index(spelling(series, names, "series")) if series else 0
    result = interruptibly(lambda: fit_for(spec, counts))
    span = float(np.ptp(result.data[index].times)) / 3 if ahead is None else ahead
    offsets = [0, *equal_spacing(n, _AHEAD.check(span))]
    future = interruptibly(lambda: engine.forecast(result, offsets, series=index, seed=spec.seed))
    figure = plot_forecast(result, future, index, rows.time_label(counts))
    files = rows.save({"forecast": figure}, source.stem(out, result))
    if as_json:
        print_json(rows.as_data(counts, result) | vars(future) | {"figures": files})
    else:
        print_rows([*rows.forecast_rows(counts, future), ("figure", files[0])])
    if not result.converged:
        raise typer.Exit(FAILED)


def _mapper(workers: int | None) -> Any:
    from pipeline.cluster.profiles import Local, choose_profile
    from pipeline.run.parallel import parallel_map

    profile = choose_profile(None, None, workers)
    assert isinstance(profile, Local)
    return functools.partial(parallel_map, profile) if profile.workers > 1 else map
