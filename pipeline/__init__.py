"""How sweeps run: Dask, the Zarr store, clusters, reports and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.counts.field_sheet import write_sheet
    from pipeline.counts.reading import read_counts
    from pipeline.errors import RunError
    from pipeline.report.densities import plot_estimates
    from pipeline.report.fits import plot_fit, plot_forecast, plot_posterior, plot_region
    from pipeline.report.paths import plot_paths, plot_schedules, plot_summaries
    from pipeline.report.plan import plot_design
    from pipeline.report.plots import plot_drops, plot_heat_map, plot_information
    from pipeline.report.studies import plot_study
    from pipeline.report.times import plot_times
    from pipeline.run.sweep import run_sweep
    from pipeline.store.reading import open_results

__all__ = [
    "RunError",
    "open_results",
    "plot_design",
    "plot_drops",
    "plot_estimates",
    "plot_fit",
    "plot_forecast",
    "plot_heat_map",
    "plot_information",
    "plot_paths",
    "plot_posterior",
    "plot_region",
    "plot_schedules",
    "plot_study",
    "plot_summaries",
    "plot_times",
    "read_counts",
    "run_sweep",
    "write_sheet",
]

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "RunError": "errors",
    "open_results": "store.reading",
    "plot_design": "report.plan",
    "plot_drops": "report.plots",
    "plot_estimates": "report.densities",
    "plot_fit": "report.fits",
    "plot_forecast": "report.fits",
    "plot_heat_map": "report.plots",
    "plot_information": "report.plots",
    "plot_paths": "report.paths",
    "plot_posterior": "report.fits",
    "plot_region": "report.fits",
    "plot_schedules": "report.paths",
    "plot_study": "report.studies",
    "plot_summaries": "report.paths",
    "plot_times": "report.times",
    "read_counts": "counts.reading",
    "run_sweep": "run.sweep",
    "write_sheet": "counts.field_sheet",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
