"""The command that simulates counts."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np

import engine
from engine.design.schedules import equal_spacing
from engine.design.spec import DesignSpec
from engine.errors import spelling
from engine.options import Topic, select
from engine.quantities import PATHS, checked_times, generator
from engine.simulation.paths import SIMULATORS, draw_paths
from pipeline.cli.flags import Flags
from pipeline.cli.help import described, switch
from pipeline.cli.output import OUTPUT, Json, print_json, print_rows
from pipeline.cli.population import Population
from pipeline.cli.values import read_numbers
from pipeline.outputs import check_outputs, saving

if TYPE_CHECKING:
    import pandas as pd

_PATHS = "Paths"
_OPTIONS = ("x0", "initial", "p", "observation", "dispersion", "t_max", "seed")
# With so many paths, the width of the band is known to about 4%.
_USUAL_N, _BAND_PATHS, _BAND_TIMES = 20, 400, 100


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
    method: Annotated[
        str,
        described(
            Topic.COMPUTATION,
            "exact; for large populations tau-leaping, or branching, which is exact for "
            "pure-birth, linear and pure-death.",
            "NAME",
        ),
    ] = "exact",
    out: Annotated[
        Path, described(OUTPUT, "The CSV file. The plot goes beside it.", "FILE")
    ] = Path("simulation.csv"),
    as_json: Json = False,
) -> None:
    """Simulate counts, and plot them with their mean ± 2 standard deviations.

    Examples:
        popdesign simulate --model linear --lam 1 --param mu=0.5 --x0 5 --t-max 4 --paths 10
    """
    from pipeline.report.figures.sweep.paths import plot_paths

    spec, method = flags.read(population.build(flags)), spelling(method, SIMULATORS, "method")
    model, x0, t_max, random = spec.model, spec.x0, spec.t_max, generator(spec.seed)
    out = out if out.suffix.lower() == ".csv" else out / "simulation.csv"
    check_outputs([out, plot := out.with_suffix(".png")], "simulation")
    schedule = read_numbers("--times", times) if times else equal_spacing(n, t_max)
    is_fixed = spec.initial == DesignSpec.initial
    if sheet and (
        times or events or (is_fixed and x0 != 1) or (paths, n, t_max) != (1, _USUAL_N, 1)
    ):
        raise engine.InputError(
            "--sheet gives the times, x0 and the number of paths. Leave out --times, --n, --t-max, "
            "--x0, --paths and --events."
        )
    is_seen = spec.counts.is_perfect and is_fixed
    if events and not (is_seen and (paths, method, times) == (1, "exact", None)):
        raise engine.InputError(
            "--events gives one exact path, fully seen. Leave out --paths, --p, --method, --times, "
            "--initial and --observation."
        )
    unit = None
    if sheet:
        schedule, first, paths, unit = _planned(sheet, is_fixed)
        spec = replace(spec, x0=(x0 := x0 if first is None else first))
    counted = spec.observation_model
    if events:
        moments, sizes = engine.simulate_events(
            model, t_max, x0=int(x0), seed=random, survive=survive
        )
        drawn = engine.Simulation(moments, sizes[None], sizes[None])
    else:
        schedule, paths = np.sort(checked_times(schedule)), int(PATHS.check(paths))
        drawn = draw_paths(model, counted, schedule, paths, random, method, survive)
    band = drawn
    if paths < _BAND_PATHS:  # the band needs more paths than were asked for
        grid = np.linspace(0, drawn.times[-1], _BAND_TIMES)
        band = draw_paths(model, counted, grid, _BAND_PATHS, random, survive=survive)
    has_start = drawn.times[0] == 0 and (not is_fixed or (is_seen and not sheet))
    table = _as_table(drawn, int(x0) if is_fixed else None, bool(has_start))
    table = table.rename(columns={"time": f"time ({unit})"}) if unit else table
    with saving(out.parent, "simulation") as drafts:
        table.to_csv(drafts / out.name, index=False)
        plot_paths(drawn, band, steps=events).savefig(drafts / plot.name, dpi=160)
    files = {"table": str(out), "plot": str(plot), "rows": len(table)}
    print_json(files) if as_json else print_rows(files.items())


def _planned(sheet: Path, is_fixed: bool) -> tuple[list[float], int | None, int, str | None]:
    """The times after the start, a fixed x0, the number of series, and the unit of time."""
    from pipeline.counts.reading import read_counts

    counts = read_counts(sheet, missing="none")
    plans = {
        (*one.counts[one.times == times[0]][:1], *(time - times[0] for time in times))
        for one, times in zip(counts, counts.visits, strict=True)
    }
    start, *times = counts.visits[0]
    if len(plans) > 1 or not times or is_fixed != (start in counts.series[0].times):
        raise engine.InputError(
            f"{sheet}: its series must all begin with the same count, or with none for --initial "
            "poisson, and go on to the same times. Give a sheet from popdesign design, or use "
            "--times."
        )
    x0 = int(counts.series[0].counts[0]) if is_fixed else None
    return [time - start for time in times], x0, len(counts.series), counts.time_unit


def _as_table(drawn: engine.Simulation, x0: int | None, has_start: bool) -> "pd.DataFrame":
    import pandas as pd

    paths = len(drawn.sizes)
    table = pd.DataFrame(
        {
            "series": np.repeat(np.arange(1, paths + 1), len(drawn.times)),
            "time": np.tile(drawn.times, paths),
            "count": drawn.counts.ravel(),
            "size": drawn.sizes.ravel(),
        }
    )
    if not has_start:  # a fit takes a fixed start as known, and needs the time of a random one
        starts = pd.DataFrame({"series": range(1, paths + 1), "time": 0.0, "count": x0, "size": x0})
        starts = starts.astype({"count": "Int64", "size": "Int64"})
        table = pd.concat([starts, table]).sort_values("series", kind="stable")
    return table
