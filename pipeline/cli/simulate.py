"""The command that simulates counts."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np

from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.options import NOISE, Topic, select
from popdesign.engine.quantities import PATHS, checked_times, generator
from popdesign.engine.simulation.paths import (
    SIMULATORS,
    Simulation,
    simulate_events,
    simulate_study,
)
from popdesign.pipeline.cli.flags import Flags
from popdesign.pipeline.cli.help import described, switch
from popdesign.pipeline.cli.output import OUTPUT, Json, print_result
from popdesign.pipeline.cli.population import Population
from popdesign.pipeline.cli.values import read_numbers
from popdesign.pipeline.outputs import check_outputs, saving

_PATHS = "Paths"
_OPTIONS: tuple[str, ...] = ("x0", "initial", "p", "observation", "dispersion", "t_max", "seed")
_OPTIONS += (*NOISE, "formula", "covariates")
_USUAL_N = 20
_USUAL_METHOD = "exact"
_BAND_PATHS = 400  # with so many, the width of the band is known to about 4%
_BAND_TIMES = 100  # enough for its edges to look smooth
_METHOD_HELP = (
    "exact; for large populations tau-leaping, or branching, which is exact for pure-birth, "
    "linear and pure-death."
)


def simulate(
    population: Population,
    flags: Annotated[Flags[DesignSpec], select(DesignSpec, only=_OPTIONS)],
    n: Annotated[int, described(Topic.COUNTS, "The number of counts, at equal steps.")] = _USUAL_N,
    times: Annotated[
        str | None, described(Topic.COUNTS, "Count at these times instead.", "T1,T2,...")
    ] = None,
    sheet: Annotated[
        Path | None,
        described(Topic.COUNTS, "A design's sheet, for the times, x0 and number of paths.", "FILE"),
    ] = None,
    paths: Annotated[int, described(_PATHS, "The number of paths.")] = 1,
    events: Annotated[bool, switch("--events", _PATHS, "Write one path, event by event.")] = False,
    survive: Annotated[
        bool, switch("--survive", _PATHS, "Keep only paths that are alive at the end.")
    ] = False,
    method: Annotated[str, described(Topic.COMPUTATION, _METHOD_HELP, "NAME")] = _USUAL_METHOD,
    out: Annotated[
        Path, described(OUTPUT, "The CSV file. The plot goes beside it.", "FILE")
    ] = Path("simulation.csv"),
    as_json: Json = False,
) -> None:
    """Simulate counts, and plot them with their mean ± 2 standard deviations.

    Examples:
        popdesign simulate --model linear --lam 1 --param mu=0.5 --x0 5 --t-max 4 --paths 10
    """
    from popdesign.pipeline.report.figures.sweep.paths import plot_paths

    spec, method = population.read(flags), spelling(method, SIMULATORS, "method")
    model, x0, t_max, random = spec.model, spec.x0, spec.t_max, generator(spec.seed)
    out = out if out.suffix.lower() == ".csv" else out / "simulation.csv"
    check_outputs([out, plot := out.with_suffix(".png")], "simulation")
    schedule = read_numbers("--times", times) if times else equal_spacing(n, t_max)
    is_fixed = spec.initial == DesignSpec.initial
    if sheet and (
        times or events or (is_fixed and x0 != 1) or (paths, n, t_max) != (1, _USUAL_N, 1)
    ):
        raise InputError(
            "--sheet gives the times, x0 and the number of paths. Leave out --times, --n, --t-max, "
            "--x0, --paths and --events."
        )
    is_seen = spec.counts.is_perfect and is_fixed
    if events and (spec.noise or spec.effects):
        raise InputError("--events is for constant rates. Leave out the noise and the formulas.")
    if events and not (is_seen and (paths, method, times) == (1, _USUAL_METHOD, None)):
        raise InputError(
            "--events gives one exact path, fully seen. Leave out --paths, --p, --method, --times, "
            "--initial and --observation."
        )
    unit = None
    if sheet:
        schedule, first, paths, unit = _planned(sheet, is_fixed)
        spec = replace(spec, x0=(x0 := x0 if first is None else first))
    if events:
        moments, sizes = simulate_events(model, t_max, x0=int(x0), seed=random, survive=survive)
        drawn = Simulation(moments, sizes[None], sizes[None])
    else:
        schedule, paths = np.sort(checked_times(schedule)), int(PATHS.check(paths))
        [drawn] = simulate_study(spec.study(schedule, paths), random, method, survive)
    band = drawn
    if paths < _BAND_PATHS:  # the band needs more paths than were asked for
        grid = np.linspace(0, drawn.times[-1], _BAND_TIMES)
        apart = replace(spec, synchrony=0.0)
        [band] = simulate_study(apart.study(grid, _BAND_PATHS), random, survive=survive)
    # A fit takes a fixed start as known, and needs the time of a random one.
    has_start = drawn.times[0] == 0 and (not is_fixed or (is_seen and not sheet))
    start = [] if has_start else [int(x0) if is_fixed else None]
    with saving(out.parent, "simulation") as drafts:
        with (drafts / out.name).open("w", encoding="utf-8") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(["series", f"time ({unit})" if unit else "time", "count", "size"])
            for i, (counts, sizes) in enumerate(zip(drawn.counts, drawn.sizes, strict=True), 1):
                writer.writerows([i, 0.0, size, size] for size in start)
                rows = zip(drawn.times.tolist(), counts.tolist(), sizes.tolist(), strict=True)
                writer.writerows([i, *row] for row in rows)
        plot_paths(drawn, band, steps=events).savefig(drafts / plot.name, dpi=160)
    files = {"table": str(out), "plot": str(plot), "rows": drawn.sizes.size + paths * len(start)}
    print_result(files, files.items(), as_json)


def _planned(sheet: Path, is_fixed: bool) -> tuple[list[float], int | None, int, str | None]:
    """The times after the start, a fixed x0, the number of series, and the unit of time."""
    from popdesign.pipeline.counts.reading import read_counts

    counts = read_counts(sheet, missing="none")
    plans = {
        (*one.counts[one.times == times[0]][:1], *(time - times[0] for time in times))
        for one, times in zip(counts, counts.visits, strict=True)
    }
    start, *times = counts.visits[0]
    if len(plans) > 1 or not times or is_fixed != (start in counts.series[0].times):
        raise InputError(
            f"{sheet}: its series must all begin with the same count, or with none for --initial "
            "poisson, and go on to the same times. Give a sheet from popdesign design, or use "
            "--times."
        )
    x0 = int(counts.series[0].counts[0]) if is_fixed else None
    return [time - start for time in times], x0, len(counts.series), counts.time_unit
